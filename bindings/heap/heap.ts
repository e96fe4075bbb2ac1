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

/** Exact when no other thread is writing. */
export interface HeapStats {
  maxBytes: number;
  /** Tables and records, with their rounding. */
  usedBytes: number;
  /** The part of `usedBytes` that is waiting for readers to leave before it is freed. */
  retiredBytes: number;
  /** Attached threads. */
  threads: number;
}

/** A map's types, which must be the same in every thread. */
export interface MapOptions<KT, VT> extends FrozenOption {
  key: KT;
  value: VT;
  /** Makes room for at least this many keys, as `reserve` does. */
  capacity?: number;
}

/** Stops a callback that postpones itself for ever. */
const MAX_DETACH_ROUNDS = 100;

/** @internal The heaps that this thread shares with others, by id. They stay attached until `detach`. */
export const shared = new Map<string, SharedHeap>();

/** Memory that several threads share, and the named objects in it. Each thread has its own `SharedHeap` for it. */
export class SharedHeap implements Disposable {
  /** Read-copy-update, for resources of your own. */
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

  /** Makes a new heap, with this thread attached. */
  static create(options: HeapOptions = {}): SharedHeap {
    const { maxBytes, maxThreads, lockTimeout, module } = settingsOf('SharedHeap.create', options);
    const core = new Core(module, reserveMemory(maxBytes, maxThreads));
    core.wasm.heapFormat(maxBytes, maxThreads, lockTimeout);
    return new SharedHeap(core, random64().toString(36));
  }

  /** Joins a heap from this thread. Attaching again is cheap, and returns the same object. */
  static attach(handle: HeapHandle): SharedHeap {
    let heap = shared.get(handle?.id);
    if (heap && handle.version === Layout.Version) return heap;
    checkHandle(handle);
    const { module, memory, id, file } = handle;
    heap = new SharedHeap(new Core(module, memory, file && linkerFor(file)), id, file);
    heap.#share();
    return heap;
  }

  /** What another thread needs for `SharedHeap.attach`. Send it by `postMessage` or `workerData`. */
  get handle(): HeapHandle {
    if (this.#core.detached) throw detachedError();
    checkCanShare();
    this.#share();
    return this.#handle;
  }

  #share(): void {
    if (shared.has(this.#handle.id)) return;
    shared.set(this.#handle.id, this);
    this.#membership.begin();
  }

  /** This thread's number in the heap, as errors give it. The next thread in the same slot gets another. */
  get threadId(): number {
    return this.#core.threadId;
  }

  /** Opens or creates a map of `'bytes'` values. It takes any `Uint8Array`, and returns ones that own their buffers. */
  map<KT extends KeyType, VT extends ValueType>(
    name: string,
    options: MapOptions<KT, VT> & { value: 'bytes' },
  ): SharedMap<TypeOf<KT>, CopyOf<VT>>;
  /** Opens the map with this name, or creates it. */
  map<KT extends KeyType, VT extends ValueType>(
    name: string,
    options: MapOptions<KT, VT>,
  ): SharedMap<TypeOf<KT>, TypeOf<VT>>;
  /** Opens or creates a map whose types you name, as in `heap.map<string, User>('users', { key: 'string', value: 'json' })`. */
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

  /** Opens or creates a RefMap of `'bytes'` values. Each thread passes its own callbacks. */
  refMap<KT extends KeyType, VT extends Exclude<ValueType, 'json'>, A = unknown>(
    name: string,
    options: RefMapOptions<KT, VT, TypeOf<KT>, TypeOf<VT>, A> & { value: 'bytes' },
  ): RefMap<TypeOf<KT>, CopyOf<VT>, A>;
  /** Opens the RefMap with this name, or creates it. Each thread passes its own callbacks. */
  refMap<KT extends KeyType, VT extends Exclude<ValueType, 'json'>, A = unknown>(
    name: string,
    options: RefMapOptions<KT, VT, TypeOf<KT>, TypeOf<VT>, A>,
  ): RefMap<TypeOf<KT>, TypeOf<VT>, A>;
  /** Opens or creates a RefMap of JSON values, whose type follows from `init`. */
  refMap<KT extends KeyType, V, A = unknown>(
    name: string,
    options: RefMapOptions<KT, 'json', TypeOf<KT>, V, A>,
  ): RefMap<TypeOf<KT>, V, A>;
  /** Opens or creates a RefMap whose types you name. */
  refMap<K extends Key, V, A = unknown>(
    name: string,
    options: RefMapOptions<KeyTypeFor<K>, ValueTypeFor<V>, K, V, A>,
  ): RefMap<K, V, A>;
  refMap(name: string, options: RefMapOptions<unknown, unknown, unknown, unknown>): RefMap<unknown, unknown> {
    return new RefMap(this.#objects, name, options);
  }

  /** Opens the atomic with this name, or creates it with the value `initial`, by default zero. */
  atomic<T extends AtomicType>(name: string, type: T, initial?: AtomicValue<T>): SharedAtomic<T> {
    return SharedAtomic.open(this.#objects, name, type, initial);
  }

  /** Opens the flag with this name, or creates it, clear. */
  flag(name: string): SharedFlag {
    return new SharedFlag(this.#objects, name);
  }

  /** Opens the reference count with this name, or creates it at `initial`. */
  refCount(name: string, initial = 1): SharedRefCount {
    return new SharedRefCount(this.#objects, name, initial);
  }

  /** Opens the mutex with this name, or creates it, unlocked. */
  mutex(name: string): SharedMutex {
    return new SharedMutex(this.#objects, name);
  }

  /** Opens or creates a cell of `'bytes'`. It takes any `Uint8Array`, and returns ones that own their buffers. */
  cell<VT extends ValueType>(
    name: string,
    options: { value: VT } & FrozenOption & { value: 'bytes' },
  ): SharedCell<CopyOf<VT>>;
  /** Opens the cell with this name, or creates it, empty. */
  cell<VT extends ValueType>(name: string, options: { value: VT } & FrozenOption): SharedCell<TypeOf<VT>>;
  /** Opens or creates a cell whose type you name, as in `heap.cell<Config>('config', { value: 'json' })`. */
  cell<V>(name: string, options: { value: ValueTypeFor<V> } & FrozenOption): SharedCell<V>;
  cell(name: string, options: { value: unknown } & FrozenOption): SharedCell<unknown> {
    return new SharedCell(this.#objects, name, options);
  }

  /** The heap's memory use and attached threads. */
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
   * returns its result. It is for timers and other work that should rather come back later than wait: only a
   * thread's event loop can hear that a lock's holder has died.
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
   * Recovers the worker's threads when it stops. Only needed for a worker that was started before
   * this package was imported. Throws `ERR_UNSUPPORTED` where the runtime gives no safe notice.
   */
  watch(worker: object): void {
    if (this.#core.detached) throw detachedError();
    watch(worker);
  }

  /**
   * Releases all that a stopped thread held. **It must never run again**: if it does, it corrupts the
   * heap. Returns false if it had already left or been recovered.
   */
  recover(threadId: number): boolean {
    return this.#membership.recover(threadId);
  }

  /**
   * Leaves the heap and frees this thread's slot. First runs its postponed callbacks and releases its
   * references and mutexes. The objects that it opened then throw `ERR_CLOSED`; other threads go on.
   * Detaching again does nothing.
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

  /** The same as `detach`. */
  [Symbol.dispose](): void {
    this.detach();
  }
}
