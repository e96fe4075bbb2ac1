import { Status } from '../../assembly/abi.js';
import { Look, Store } from '../../assembly/cache/abi.js';
import { Field, isolate, type Plain } from '../codec/field.js';
import type { Numeric, Settled, Storable } from '../codec/types.js';
import { type CacheStats, CacheTable } from '../core/cache.js';
import { FrozenValues, frozenMax } from '../core/frozen.js';
import { Columns } from '../core/listing.js';
import { labelFor, type OpenObjects } from '../core/objects.js';
import { checkFunction, checkMilliseconds, checkOptions, checkSignal } from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';
import { display, INSPECT, type InspectArguments } from '../errors/inspect.js';
import { iterate } from '../map/iterator.js';
import { type Load, Loader } from './loader.js';
import {
  type CacheOptions,
  checkLimits,
  checkSameLimits,
  checkTtl,
  type FetchOptions,
  type SetOptions,
} from './options.js';
import { startSweeping } from './sweeper.js';

/** The count after an `increment`, and the milliseconds until it starts again. */
export interface Incremented<V> {
  value: V;
  remainingTTL: number;
}

/** @internal How the package's other entries get at a cache's insides. */
export const cacheTables = new WeakMap<object, CacheTable>();

/**
 * A cache that every thread of a heap shares. Get one from `cache`. Each operation on one key is atomic,
 * and reads take no lock. An entry that has expired is absent.
 */
export class SharedCache<K, V> implements Iterable<[K, V]> {
  /** The name under which every thread opens this cache. */
  readonly name: string;
  /** The most entries, or `Infinity`. */
  readonly max: number;
  /** The most bytes, or `Infinity`. */
  readonly maxBytes: number;
  /** Milliseconds for which an entry lives unless its write says otherwise, or `Infinity`. */
  readonly ttl: number;
  /** Milliseconds after expiry for which `fetch` answers with the old value. */
  readonly staleTtl: number;
  readonly #cache: CacheTable;
  readonly #key: Field;
  readonly #value: Field;
  readonly #frozen: FrozenValues | undefined;
  readonly #loader: Loader;

  /** @internal */
  constructor(objects: OpenObjects, name: string, options: CacheOptions<unknown, unknown>) {
    const label = labelFor('cache', name);
    const limits = checkLimits(label, options);
    const frozen = frozenMax(label, options.frozen, options.value);
    this.#key = new Field(label, 'key', options.key);
    this.#value = new Field(label, 'value', options.value, objects.heap);
    let cache: CacheTable;
    try {
      cache = new CacheTable(objects, name, label, this.#key, this.#value, limits);
    } catch (error) {
      if (limits || objects.core.detached || !(error instanceof HeapError) || error.code !== 'ERR_CLOSED') throw error;
      throw new TypeError(`${label} does not exist yet, and a new cache needs max or maxBytes`);
    }
    checkSameLimits(label, options, cache.limits);
    this.name = name;
    this.max = cache.limits.max;
    this.maxBytes = cache.limits.maxBytes;
    this.ttl = cache.limits.ttl;
    this.staleTtl = cache.limits.staleTtl;
    this.#cache = cache;
    const records = {
      identify: (key: Plain) => cache.find(key, Look.Only),
      read: (key: Plain) => cache.read(key, Look.Only),
    };
    this.#frozen = frozen ? new FrozenValues(cache.table, records, options.value, frozen) : undefined;
    this.#loader = new Loader(objects, cache);
    cacheTables.set(this, cache);
    startSweeping(cache);
  }

  /** The number of entries; exact when no write is under way. It waits for no lock. */
  get size(): number {
    return this.#cache.stats().size;
  }

  #look(key: Plain, look: Look): V | undefined {
    const cache = this.#cache;
    const frozen = this.#frozen;
    if (frozen !== undefined) {
      const status = cache.find(key, look);
      return status === Status.Absent ? undefined : (frozen.identified(key, status) as V | undefined);
    }
    const { bound } = this.#value;
    const plain = cache.read(key, look, bound !== undefined);
    if (plain === undefined) return undefined;
    return (bound ? bound.decode(plain as Uint8Array, cache.lentLength) : this.#value.revive(plain)) as V;
  }

  /** The key's value, or `undefined`. It counts as a use of the entry. */
  get(key: K): V | undefined {
    return this.#look(this.#key.prepare(key), Look.Use);
  }

  /** As `get`, without counting as a use. */
  peek(key: K): V | undefined {
    return this.#look(this.#key.prepare(key), Look.Only);
  }

  /** Whether the key is present. It does not count as a use. */
  has(key: K): boolean {
    return this.#cache.handle.check(this.#cache.find(this.#key.prepare(key), Look.Only)) !== Status.Absent;
  }

  /** The milliseconds until the key expires: `Infinity` if it never will, and 0 if it is absent. */
  getRemainingTTL(key: K): number {
    return this.has(key) ? this.#cache.remaining : 0;
  }

  #ttlIn(options: SetOptions, known = ['ttl']): number {
    const { label } = this.#key;
    checkOptions(label, options, known);
    return options.ttl === undefined ? this.ttl : checkTtl(label, options.ttl);
  }

  /** Stores a copy of `value`, and evicts as needed. A `RangeError` if the entry alone is larger than `maxBytes`. */
  set<Then = never>(key: K, value: Settled<Storable<V>, Then>, options?: SetOptions): this {
    const ttl = options === undefined ? this.ttl : this.#ttlIn(options);
    const plain = this.#cache.prepare(value);
    this.#cache.store(Store.Set, this.#key.prepare(key), plain, ttl);
    return this;
  }

  /**
   * Adds to a numeric value, atomically. An absent key counts as 0, and its `ttl` starts then; later
   * increments leave that as it is, as a fixed window needs.
   */
  increment(key: K, delta: Numeric<V>, options?: SetOptions): Incremented<V> {
    const cache = this.#cache;
    const { isNumeric, name } = this.#value;
    if (!isNumeric) throw new TypeError(`${this.#key.label}: increment needs numeric values, and these are ${name}`);
    const ttl = options === undefined ? this.ttl : this.#ttlIn(options);
    cache.store(Store.Add, this.#key.prepare(key), this.#value.prepareDelta(delta), ttl);
    return { value: cache.table.result(Status.Present) as V, remainingTTL: cache.remaining };
  }

  /**
   * The key's value, or else `load`'s, which runs once for all threads. It never blocks the thread. For
   * `staleTtl` after expiry it answers with the old value, while one caller's `load` refreshes that. A failure
   * is not cached, and neither is `undefined`.
   */
  fetch(key: K, load: (key: K) => Storable<V> | PromiseLike<Storable<V>>, options?: FetchOptions): Promise<V>;
  fetch(
    key: K,
    load: (key: K) => Storable<V> | undefined | PromiseLike<Storable<V> | undefined>,
    options?: FetchOptions,
  ): Promise<V | undefined>;
  async fetch(key: K, load: (key: K) => unknown, options?: FetchOptions): Promise<V | undefined> {
    const { label } = this.#key;
    if (typeof load !== 'function') checkFunction(`${label}: load`, load);
    const ttl = options === undefined ? this.ttl : this.#ttlIn(options, ['ttl', 'signal', 'timeout']);
    const signal = checkSignal(label, options?.signal);
    const timeout = options?.timeout;
    if (timeout !== undefined) checkMilliseconds(`${label}: the timeout`, timeout);
    signal?.throwIfAborted();
    const own = isolate(this.#key.prepare(key));
    const present = this.#look(own, Look.Use);
    if (present !== undefined) return present;
    let plain = this.staleTtl > 0 ? this.#cache.read(own, Look.Stale) : undefined;
    if (plain === undefined) plain = await this.#loader.fetch(own, load as Load, ttl, signal, timeout);
    else this.#loader.refresh(own, load as Load, ttl);
    if (plain === undefined) return undefined;
    const value = this.#value.revive(isolate(plain));
    return (this.#frozen ? this.#frozen.copyOf(own, value) : value) as V;
  }

  /** Removes the key. True if it was present. A load of it that is under way will not be stored. */
  delete(key: K): boolean {
    return this.#cache.delete(this.#key.prepare(key));
  }

  /** Removes all keys at one instant. */
  clear(): void {
    this.#cache.clear();
    this.#frozen?.clear();
  }

  /** Removes the expired entries now, those within `staleTtl` too. True if there were any. It is never needed. */
  purgeStale(): boolean {
    return this.#cache.purgeStale();
  }

  /** The counts of all threads. It waits for no lock, and seldom needs a pass over the entries. */
  stats(): CacheStats {
    return this.#cache.stats();
  }

  /** The entries, in no set order and with a map's guarantee. Listing them does not count as use. */
  entries(): IterableIterator<[K, V]> {
    return iterate(this.#cache.table, Columns.Entries);
  }

  /** The keys; see `entries`. */
  keys(): IterableIterator<K> {
    return iterate(this.#cache.table, Columns.Keys);
  }

  /** The values; see `entries`. */
  values(): IterableIterator<V> {
    return iterate(this.#cache.table, Columns.Values);
  }

  [Symbol.iterator](): IterableIterator<[K, V]> {
    return this.entries();
  }

  /** Calls `visit` for each entry; see `entries`. */
  forEach(visit: (value: V, key: K, cache: this) => void, thisArg?: unknown): void {
    checkFunction(`${this.#key.label}: the callback`, visit);
    for (const [key, value] of this.entries()) visit.call(thisArg, value, key, this);
  }

  /** Frees the cache and its name. Safe while other threads use it: their next calls throw `ERR_CLOSED`. */
  destroy(): void {
    this.#cache.handle.destroy();
    this.#frozen?.clear();
  }

  /** @internal */
  [INSPECT](...args: InspectArguments): string {
    return display('SharedCache', this.name, args, (show) => show(this.stats()));
  }

  get [Symbol.toStringTag](): string {
    return 'SharedCache';
  }
}
