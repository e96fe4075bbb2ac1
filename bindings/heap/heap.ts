// `SharedHeap`, the package's starting point: creating, joining and leaving a heap, and opening its named objects.

import { HeapStat, Kind, Layout, Status } from '../../assembly/abi.js';
import { Type } from '../codec/field.js';
import type {
  CopyOf,
  FrozenOption,
  Key,
  KeyType,
  KeyTypeFor,
  TypeOf,
  ValueType,
  ValueTypeFor,
} from '../codec/types.js';
import { Core } from '../core/core.js';
import { detachedError } from '../core/failures.js';
import { frozenLimits } from '../core/map/frozen.js';
import { Table } from '../core/map/table.js';
import { labelFor, OpenObjects } from '../core/objects/objects.js';
import { random64 } from '../core/wasm/host.js';
import { reserveMemory } from '../core/wasm/module.js';
import { checkFunction, checkInteger, checkMilliseconds, checkOptions, isThenable } from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';
import { FrozenMap } from '../map/frozen-map.js';
import { MAX_CAPACITY, SharedMap } from '../map/map.js';
import { NarrowMap } from '../map/narrow-map.js';
import { TextMap } from '../map/text-map.js';
import { hostId, Membership, watch } from '../recovery/membership.js';
import { RefMap, type RefMapOptions } from '../refmap/refmap.js';
import { type AtomicType, type AtomicValue, SharedAtomic } from '../sync/atomic.js';
import { SharedCell } from '../sync/cell.js';
import { SharedFlag } from '../sync/flag.js';
import { SharedMutex } from '../sync/mutex.js';
import { Rcu } from '../sync/rcu.js';
import { SharedRefCount } from '../sync/refcount.js';
import { checkCanShare, checkHandle, type FileHandle, type HeapHandle, linkerFor } from './handle.js';
import { internals } from './internals.js';
import { type HeapOptions, settingsOf } from './options.js';

/** What `heap.stats()` returns. The figures are exact when no other thread is writing. */
export interface HeapStats {
  /** The heap's limit, from the `maxBytes` option. */
  maxBytes: number;
  /** The bytes that are allocated, for tables and records, including what rounding their sizes adds. */
  usedBytes: number;
  /** The part of `usedBytes` that has been removed, and will be freed once no reader can still see it. */
  retiredBytes: number;
  /** The number of attached threads. */
  threads: number;
}

/** The options of `heap.map`. The key and value types must be the same in every thread. */
export interface MapOptions<KT, VT> extends FrozenOption {
  /** The type of the keys: `'u32'`, `'i32'`, `'f64'`, `'u64'`, `'i64'`, `'string'` or `'bytes'` (up to 64 KiB). */
  key: KT;
  /** The type of the values: any key type, `'json'`, or a codec. A stored value may have up to 256 MiB. */
  value: VT;
  /**
   * Makes room for at least this many keys, as `reserve` does, but never lowers an earlier reservation. By default 0.
   */
  capacity?: number;
}

/** How often `detach` runs the postponed callbacks at most, in case one of them postpones itself for ever. */
const MAX_DETACH_ROUNDS = 100;

/** @internal The heaps that this thread shares with others, by id. They stay attached until `detach`. */
export const shared = new Map<string, SharedHeap>();

/**
 * Memory that several threads share, and the named objects in it. One thread calls `SharedHeap.create` and sends
 * `heap.handle` to the others, which call `SharedHeap.attach`. Each thread has its own `SharedHeap` object.
 */
export class SharedHeap implements Disposable {
  /** Read sections and grace periods (read-copy-update), for protecting resources of your own. */
  readonly rcu: Rcu;
  readonly #core: Core;
  readonly #objects: OpenObjects;
  readonly #membership: Membership;
  readonly #handle: HeapHandle;

  private constructor(core: Core, id: string, file?: FileHandle) {
    const status = core.attach(hostId);
    if (status === Status.TypeMismatch) {
      throw new HeapError('ERR_BAD_HANDLE', "The handle's memory is not a heap. Pass heap.handle as it is.");
    }
    if (status === Status.ThreadLimit) {
      throw new HeapError(
        'ERR_THREAD_LIMIT',
        `All ${core.link?.maxThreads ?? core.wasm.heapMaxThreads()} of the heap's thread slots are taken. Call heap.detach() in threads ` +
          'that are done with it, or create it with a larger maxThreads.',
      );
    }
    this.#core = core;
    this.#objects = new OpenObjects(core, this);
    this.rcu = new Rcu(this.#objects);
    this.#membership = new Membership(this.#objects, () => shared.delete(id));
    internals.set(this, this.#objects);
    this.#handle = Object.freeze({
      version: Layout.Version,
      id,
      memory: core.memory,
      module: core.module,
      ...(file && { file }),
    });
  }

  /**
   * Makes a new heap, with this thread attached. By default it has 256 MiB and room for 128 threads. Never blocks.
   *
   * @throws `TypeError` or `RangeError` for a bad or unknown option.
   * @throws `ERR_UNSUPPORTED` if the runtime cannot compile the core or reserve the memory.
   */
  static create(options: HeapOptions = {}): SharedHeap {
    const { maxBytes, maxThreads, lockTimeout, module } = settingsOf('SharedHeap.create', options);
    const core = new Core(module, reserveMemory(maxBytes, maxThreads));
    core.wasm.heapFormat(maxBytes, maxThreads, lockTimeout);
    return new SharedHeap(core, random64().toString(36));
  }

  /**
   * Joins the heap from this thread, given another thread's `heap.handle`. Attaching again is cheap and returns the
   * same object, so a pool can send the handle with every task. The thread stays attached until `detach`. May block
   * while another thread recovers a dead one.
   *
   * @throws `ERR_BAD_HANDLE` if `handle` is no heap's handle, or comes from a version with another memory layout.
   * @throws `ERR_THREAD_LIMIT` if all `maxThreads` thread slots are taken.
   * @throws For a heap that processes share: `ERR_CLOSED` if the heap is gone, `ERR_BAD_FILE` if its file cannot be
   *   used, and `ERR_UNSUPPORTED` if `shared-cuckoo/processes` cannot be loaded.
   */
  static attach(handle: HeapHandle): SharedHeap {
    let heap = shared.get(handle?.id);
    if (heap && handle.version === Layout.Version) return heap;
    checkHandle(handle);
    const { module, memory, id, file } = handle;
    heap = new SharedHeap(new Core(module, memory, file && linkerFor(file)), id, file);
    heap.#share();
    return heap;
  }

  /**
   * What another thread needs for `SharedHeap.attach`. Send it by `postMessage` or `workerData`. Once it has been read,
   * the heap is no longer garbage-collected: this thread stays attached until `detach`.
   *
   * @throws `ERR_UNSUPPORTED` on a page that is not cross-origin isolated.
   * @throws `ERR_CLOSED` after `detach`.
   */
  get handle(): HeapHandle {
    if (this.#core.detached) throw detachedError();
    checkCanShare();
    this.#share();
    return this.#handle;
  }

  /** Keeps the heap attached, and starts listening for other threads' deaths. Does nothing the second time. */
  #share(): void {
    if (shared.has(this.#handle.id)) return;
    shared.set(this.#handle.id, this);
    this.#membership.begin();
  }

  /**
   * This thread's number in the heap, as errors give it in `holder` and as `recover` takes it. A later thread that
   * reuses the same thread slot gets another number.
   */
  get threadId(): number {
    return this.#core.threadId;
  }

  /**
   * Opens the map with this name, or creates it empty, atomically. Its `'bytes'` values go in as any `Uint8Array`, and
   * come out as copies with buffers of their own. May block while another thread opens an object or makes room in the
   * heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument. The name must be 1 to 1,024 bytes long.
   * @throws `ERR_TYPE_MISMATCH` if the name belongs to another kind of object, or to other types.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `detach`.
   */
  map<KT extends KeyType, VT extends ValueType>(
    name: string,
    options: MapOptions<KT, VT> & { value: 'bytes' },
  ): SharedMap<TypeOf<KT>, CopyOf<VT>>;
  /**
   * Opens the map with this name, or creates it empty, atomically. May block while another thread opens an object or
   * makes room in the heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument. The name must be 1 to 1,024 bytes long.
   * @throws `ERR_TYPE_MISMATCH` if the name belongs to another kind of object, or to other types.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `detach`.
   */
  map<KT extends KeyType, VT extends ValueType>(
    name: string,
    options: MapOptions<KT, VT>,
  ): SharedMap<TypeOf<KT>, TypeOf<VT>>;
  /**
   * Opens the map with this name, or creates it empty, atomically. This form names the JavaScript types, as in
   * `heap.map<string, User>('users', { key: 'string', value: 'json' })`. May block while another thread opens an object
   * or makes room in the heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument. The name must be 1 to 1,024 bytes long.
   * @throws `ERR_TYPE_MISMATCH` if the name belongs to another kind of object, or to other types.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `detach`.
   */
  map<K extends Key, V>(name: string, options: MapOptions<KeyTypeFor<K>, ValueTypeFor<V>>): SharedMap<K, V>;
  map(name: string, options: MapOptions<unknown, unknown>): SharedMap<unknown, unknown> {
    const label = labelFor('map', name);
    checkOptions(label, options, ['key', 'value', 'capacity', 'frozen']);
    const frozen = frozenLimits(label, options.frozen, options.value);
    const { capacity = 0 } = options;
    checkInteger(`${label}: the capacity`, capacity, 0, MAX_CAPACITY);
    const table = Table.open(this.#objects, Kind.Map, name, label, options.key, options.value);
    if (capacity) table.handle.check(this.#core.wasm.mapReserve(table.handle.address, capacity, true));
    if (frozen) return new FrozenMap(table, options.value, frozen);
    const isText = table.key.type === Type.String && table.value.type <= Type.F64;
    const Class: new (table: Table) => unknown = table.isNarrow ? NarrowMap : isText ? TextMap : SharedMap;
    return new Class(table) as SharedMap<unknown, unknown>;
  }

  /**
   * Opens the RefMap with this name, or creates it empty, atomically. Each thread passes its own callbacks, and opening
   * runs `uninit` for entries that dead threads have left. Its `'bytes'` values are read as copies with buffers of
   * their own. May block while another thread opens an object or makes room in the heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument. The name must be 1 to 1,024 bytes long.
   * @throws `ERR_TYPE_MISMATCH` if the name belongs to another kind of object, or to other types.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `detach`.
   */
  refMap<KT extends KeyType, VT extends Exclude<ValueType, 'json'>, A = unknown>(
    name: string,
    options: RefMapOptions<KT, VT, TypeOf<KT>, TypeOf<VT>, A> & { value: 'bytes' },
  ): RefMap<TypeOf<KT>, CopyOf<VT>, A>;
  /**
   * Opens the RefMap with this name, or creates it empty, atomically. Each thread passes its own callbacks, and opening
   * runs `uninit` for entries that dead threads have left. May block while another thread opens an object or makes room
   * in the heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument. The name must be 1 to 1,024 bytes long.
   * @throws `ERR_TYPE_MISMATCH` if the name belongs to another kind of object, or to other types.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `detach`.
   */
  refMap<KT extends KeyType, VT extends Exclude<ValueType, 'json'>, A = unknown>(
    name: string,
    options: RefMapOptions<KT, VT, TypeOf<KT>, TypeOf<VT>, A>,
  ): RefMap<TypeOf<KT>, TypeOf<VT>, A>;
  /**
   * Opens the RefMap with this name, or creates it empty, atomically. Each thread passes its own callbacks, and opening
   * runs `uninit` for entries that dead threads have left. The type of its JSON values is inferred from `init`. May
   * block while another thread opens an object or makes room in the heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument. The name must be 1 to 1,024 bytes long.
   * @throws `ERR_TYPE_MISMATCH` if the name belongs to another kind of object, or to other types.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `detach`.
   */
  refMap<KT extends KeyType, V, A = unknown>(
    name: string,
    options: RefMapOptions<KT, 'json', TypeOf<KT>, V, A>,
  ): RefMap<TypeOf<KT>, V, A>;
  /**
   * Opens the RefMap with this name, or creates it empty, atomically. Each thread passes its own callbacks, and opening
   * runs `uninit` for entries that dead threads have left. This form names the JavaScript types of the key, the value
   * and `init`'s argument. May block while another thread opens an object or makes room in the heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument. The name must be 1 to 1,024 bytes long.
   * @throws `ERR_TYPE_MISMATCH` if the name belongs to another kind of object, or to other types.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `detach`.
   */
  refMap<K extends Key, V, A = unknown>(
    name: string,
    options: RefMapOptions<KeyTypeFor<K>, ValueTypeFor<V>, K, V, A>,
  ): RefMap<K, V, A>;
  refMap(name: string, options: RefMapOptions<unknown, unknown, unknown, unknown>): RefMap<unknown, unknown> {
    return new RefMap(this.#objects, name, options);
  }

  /**
   * Opens the atomic with this name, or creates it with the value `initial`, by default zero or `false`. Only the
   * creator's `initial` counts. May block while another thread opens an object or makes room in the heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument. The name must be 1 to 1,024 bytes long.
   * @throws `ERR_TYPE_MISMATCH` if the name belongs to another kind of object, or to other types.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `detach`.
   */
  atomic<T extends AtomicType>(name: string, type: T, initial?: AtomicValue<T>): SharedAtomic<T> {
    return SharedAtomic.open(this.#objects, name, type, initial);
  }

  /**
   * Opens the flag with this name, or creates it clear. May block while another thread opens an object or makes room in
   * the heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument. The name must be 1 to 1,024 bytes long.
   * @throws `ERR_TYPE_MISMATCH` if the name belongs to another kind of object, or to other types.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `detach`.
   */
  flag(name: string): SharedFlag {
    return new SharedFlag(this.#objects, name);
  }

  /**
   * Opens the reference count with this name, or creates it at `initial`: 1 to 2^32 - 1, by default 1. Only the
   * creator's `initial` counts. May block while another thread opens an object or makes room in the heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument. The name must be 1 to 1,024 bytes long.
   * @throws `ERR_TYPE_MISMATCH` if the name belongs to another kind of object, or to other types.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `detach`.
   */
  refCount(name: string, initial = 1): SharedRefCount {
    return new SharedRefCount(this.#objects, name, initial);
  }

  /**
   * Opens the mutex with this name, or creates it unlocked. May block while another thread opens an object or makes
   * room in the heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument. The name must be 1 to 1,024 bytes long.
   * @throws `ERR_TYPE_MISMATCH` if the name belongs to another kind of object, or to other types.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `detach`.
   */
  mutex(name: string): SharedMutex {
    return new SharedMutex(this.#objects, name);
  }

  /**
   * Opens the cell with this name, or creates it empty. Its `'bytes'` value goes in as any `Uint8Array`, and comes out
   * as a copy with a buffer of its own. May block while another thread opens an object or makes room in the heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument. The name must be 1 to 1,024 bytes long.
   * @throws `ERR_TYPE_MISMATCH` if the name belongs to another kind of object, or to other types.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `detach`.
   */
  cell<VT extends ValueType>(
    name: string,
    options: { value: VT } & FrozenOption & { value: 'bytes' },
  ): SharedCell<CopyOf<VT>>;
  /**
   * Opens the cell with this name, or creates it empty. `options.value` is any of a map's value types. May block while
   * another thread opens an object or makes room in the heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument. The name must be 1 to 1,024 bytes long.
   * @throws `ERR_TYPE_MISMATCH` if the name belongs to another kind of object, or to other types.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `detach`.
   */
  cell<VT extends ValueType>(name: string, options: { value: VT } & FrozenOption): SharedCell<TypeOf<VT>>;
  /**
   * Opens the cell with this name, or creates it empty. This form names the JavaScript type, as in
   * `heap.cell<Config>('config', { value: 'json' })`. May block while another thread opens an object or makes room in
   * the heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument. The name must be 1 to 1,024 bytes long.
   * @throws `ERR_TYPE_MISMATCH` if the name belongs to another kind of object, or to other types.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `detach`.
   */
  cell<V>(name: string, options: { value: ValueTypeFor<V> } & FrozenOption): SharedCell<V>;
  cell(name: string, options: { value: unknown } & FrozenOption): SharedCell<unknown> {
    return new SharedCell(this.#objects, name, options);
  }

  /**
   * The heap's memory use and its number of attached threads, exact when no other thread is writing.
   *
   * @throws `ERR_CLOSED` after `detach`.
   */
  stats(): HeapStats {
    const core = this.#core;
    this.#objects.letGoOfDestroyed();
    core.wasm.heapStats();
    return {
      maxBytes: core.report(HeapStat.MaxBytes),
      usedBytes: core.report(HeapStat.UsedBytes),
      retiredBytes: core.report(HeapStat.RetiredBytes),
      threads: core.report(HeapStat.Threads),
    };
  }

  /**
   * Runs the synchronous `action` with `milliseconds` in place of the heap's `lockTimeout`, on this thread only, and
   * returns its result. Use it in timers and other work that can try again later: a thread hears that a lock's holder
   * has died only through its event loop, which a long wait would block.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `TypeError` if `action` returns a promise. An error from `action` is passed on.
   * @throws `ERR_CLOSED` after `detach`.
   */
  withLockTimeout<R>(milliseconds: number, action: () => R): R {
    checkMilliseconds('heap.withLockTimeout: the timeout', milliseconds);
    checkFunction('heap.withLockTimeout: the callback', action);
    if (this.#core.detached) throw detachedError();
    const result = this.#core.withLockTimeout(milliseconds, action);
    if (!isThenable(result)) return result;
    throw new TypeError('heap.withLockTimeout: the callback returned a promise, and the timeout ends with the call');
  }

  /**
   * Arranges for `worker`, and its own workers, to be recovered when it stops. This is needed only for a worker that
   * was started before this package was imported. Never blocks.
   *
   * @throws `TypeError` if `worker` is not a `Worker`.
   * @throws `ERR_UNSUPPORTED` in a runtime that gives no safe notice of a worker's end, such as Deno.
   * @throws `ERR_CLOSED` after `detach`.
   */
  watch(worker: object): void {
    if (this.#core.detached) throw detachedError();
    watch(worker);
  }

  /**
   * Releases the locks, references and thread slot of a thread that has stopped. **That thread must never run again**:
   * if it does, it corrupts the heap. Returns false if it had already detached or been recovered. May block, for up to
   * `lockTimeout`, while another thread is recovering one.
   *
   * @throws `TypeError` or `RangeError` if `threadId` cannot be a thread's id, or is this thread's.
   * @throws `ERR_IN_USE` if the thread is alive in another process.
   * @throws `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `detach`.
   */
  recover(threadId: number): boolean {
    return this.#membership.recover(threadId);
  }

  /**
   * Leaves the heap and frees this thread's slot. It first runs the thread's postponed RCU callbacks, which may block
   * until readers have left, and releases its `Ref`s and mutexes; a mutex's next holder sees `ownerDied`. The objects
   * that this thread opened then throw `ERR_CLOSED`, and other threads go on. Detaching again does nothing.
   *
   * @throws The first error from a postponed callback, or from the wait for readers. The thread has still detached.
   */
  detach(): void {
    if (this.#core.detached) return;
    const errors: unknown[] = [];
    try {
      // An `uninit` may postpone, and a postponed callback may postpone again or release references.
      for (let round = 0; round < MAX_DETACH_ROUNDS && (round === 0 || this.rcu.hasPostponed); round++) {
        this.rcu.flush(errors);
        this.#objects.releaseReferences();
      }
    } finally {
      this.#membership.leave();
    }
    if (errors.length > 0) throw errors[0];
  }

  /** Calls `detach`, for `using`: leaves the heap and frees this thread's slot, unless it has left already. */
  [Symbol.dispose](): void {
    this.detach();
  }
}
