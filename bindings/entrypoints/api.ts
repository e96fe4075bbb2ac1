/// <reference lib="esnext.disposable" preserve="true" />

// The public API of `shared-cuckoo`. index.ts, workerd.ts and edge-light.ts each supply a core and re-export this.

export type {
  Codec,
  FrozenOption,
  Key,
  KeyType,
  TypeOf,
  ValueType,
  WaitOptions,
  WatchOptions,
} from '../codec/types.js';
export type { WaitResult } from '../core/threads/waiting.js';
export { HeapError, type HeapErrorCode } from '../errors/heap-error.js';
export type { HeapHandle } from '../heap/handle.js';
export { type HeapStats, type MapOptions, SharedHeap } from '../heap/heap.js';
export type { HeapOptions } from '../heap/options.js';
export { type MapStats, type ScanResult, SharedMap } from '../map/map.js';
export { Ref } from '../refmap/ref.js';
export { RefMap, type RefMapOptions } from '../refmap/refmap.js';
export { type AtomicType, type AtomicValue, SharedAtomic } from '../sync/atomic.js';
export { SharedCell } from '../sync/cell.js';
export { SharedFlag } from '../sync/flag.js';
export { MutexGuard, SharedMutex } from '../sync/mutex.js';
export type { LoadOrder, MemoryOrder, StoreOrder } from '../sync/order.js';
export { Rcu } from '../sync/rcu.js';
export { SharedRefCount } from '../sync/refcount.js';
