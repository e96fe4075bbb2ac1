// The public class of a cache. It checks arguments and converts keys and values. core/cache/cache.ts does the
// operations, and loader.ts runs the loads of `fetch`.

import { Status } from '../../assembly/abi.js';
import { CacheCounter, Identity, LookupFlag, Removal, Store } from '../../assembly/cache/abi.js';
import { Field, isolate, type Plain } from '../codec/field.js';
import type { Numeric, Settled, Storable, WatchOptions } from '../codec/types.js';
import { type CacheStats, CacheTable } from '../core/cache/cache.js';
import { FrozenValues, frozenLimits } from '../core/map/frozen.js';
import { Columns } from '../core/map/listing.js';
import { labelFor, type OpenObjects } from '../core/objects/objects.js';
import { ReadingLease } from '../core/scheduling/expiry-clock.js';
import { checkFunction, checkOptions, checkSignal, isThenable, wrongType } from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';
import { display, INSPECT, type InspectArguments } from '../errors/inspect.js';
import { warn } from '../errors/warn.js';
import { iterate } from '../map/iterator.js';
import { Loader } from './loader.js';
import {
  type CacheOptions,
  checkFetchOptions,
  checkLimits,
  checkSameLimits,
  checkTtl,
  checkTtlResolution,
  type FetchOptions,
  type LoadContext,
  type SetOptions,
  ttlRule,
} from './options.js';
import type { LoadSpec } from './request.js';
import { startSweeping } from './sweeper.js';
import { CacheWatcher } from './watcher.js';

/** Passed to `touch` in place of a `ttl`, to keep the `ttl` that the entry was last given. */
const OWN_TTL = 0;
const NO_OPTIONS: FetchOptions = {};

/** The result of a cache's `increment`. */
export interface Incremented<V> {
  /** The count after the increment. */
  value: V;
  /** Milliseconds until the entry expires and the count starts again, or `Infinity` if it never expires. */
  remainingTTL: number;
}

/** @internal The table behind each `SharedCache`, for snapshots and for the stores for other libraries. */
export const cacheTables = new WeakMap<object, CacheTable>();

/**
 * A cache that every thread of a heap shares. Get one from `cache`. Each operation on one key is atomic.
 *
 * An entry is live until it expires, and then stale for `staleTtl`. A stale entry counts as absent, except to `fetch`.
 * When the cache is full, it first evicts entries that have not been used since they were stored.
 *
 * Reads take no lock. Writes take a lock, so they can block the thread for up to the heap's `lockTimeout`, and then
 * throw `ERR_LOCK_TIMEOUT`. A key or value that does not fit the cache's types is a `TypeError` or a `RangeError`.
 * Operations throw `ERR_CLOSED` once the cache has been destroyed or this thread has detached.
 */
export class SharedCache<K, V> implements Iterable<[K, V]> {
  /** The name under which every thread opens this cache. */
  readonly name: string;
  /** The greatest number of entries that the cache keeps, or `Infinity`. */
  readonly max: number;
  /** The greatest number of bytes of keys, values and bookkeeping that the cache keeps, or `Infinity`. */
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
  readonly #onRefreshError: CacheOptions<unknown, unknown>['onRefreshError'];

  /** @internal */
  constructor(objects: OpenObjects, name: string, options: CacheOptions<unknown, unknown>) {
    const label = labelFor('cache', name);
    const limits = checkLimits(label, options);
    const resolution = checkTtlResolution(label, options.ttlResolution);
    const frozen = frozenLimits(label, options.frozen, options.value);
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
    if (resolution > 0) cache.readingLease = new ReadingLease(resolution);
    this.name = name;
    this.max = cache.limits.max;
    this.maxBytes = cache.limits.maxBytes;
    this.ttl = cache.limits.ttl;
    this.staleTtl = cache.limits.staleTtl;
    this.#cache = cache;
    const records = {
      identify: (key: Plain) => cache.find(key, LookupFlag.Only),
      read: (key: Plain) => cache.read(key, LookupFlag.Only),
    };
    // Frozen objects beyond the cache's own budget could only belong to entries that are no longer in the cache.
    const kept = frozen && { max: frozen.max, maxBytes: Math.min(frozen.maxBytes, this.maxBytes) };
    this.#frozen = kept && FrozenValues.open(cache.table, records, options.value, kept);
    this.#loader = new Loader(objects, cache);
    this.#onRefreshError = options.onRefreshError;
    cacheTables.set(this, cache);
    startSweeping(cache);
  }

  /** The number of live entries, which is exact when no write is under way. Reading it waits for no lock. */
  get size(): number {
    return this.#cache.stats().size;
  }

  #lookUp(key: Plain, flags: LookupFlag): V | undefined {
    const cache = this.#cache;
    const frozen = this.#frozen;
    if (frozen !== undefined) {
      const status = cache.find(key, flags);
      return status === Status.Absent ? undefined : (frozen.identified(key, status) as V | undefined);
    }
    const { bound } = this.#value;
    const plain = cache.read(key, flags, bound !== undefined);
    if (plain === undefined) return undefined;
    return (bound ? bound.decode(plain as Uint8Array, cache.resultLength) : this.#value.revive(plain)) as V;
  }

  /**
   * Returns the key's value, or `undefined` if the key has no live entry. The value is a copy, unless the cache was
   * opened with `frozen`. The call counts as a hit or a miss, and as a use of the entry, which delays its eviction. It
   * never blocks.
   */
  get(key: K): V | undefined {
    return this.#lookUp(this.#key.prepare(key), LookupFlag.Use);
  }

  /**
   * Returns the key's value, or `undefined` if the key has no live entry. Unlike `get`, it does not count as a hit, a
   * miss or a use of the entry. It never blocks.
   */
  peek(key: K): V | undefined {
    return this.#lookUp(this.#key.prepare(key), LookupFlag.Only);
  }

  /** Returns whether the key has a live entry. It does not count as a use of the entry, and never blocks. */
  has(key: K): boolean {
    return this.#cache.handle.check(this.#cache.find(this.#key.prepare(key), LookupFlag.Only)) !== Status.Absent;
  }

  /**
   * Returns the milliseconds until the key's entry expires: `Infinity` if it never will, and 0 if the key has no live
   * entry. It does not count as a use of the entry, and never blocks.
   */
  getRemainingTTL(key: K): number {
    return this.has(key) ? this.#cache.remaining : 0;
  }

  #ttlIn(options: SetOptions, byDefault = this.ttl): number {
    const { label } = this.#key;
    checkOptions(label, options, ['ttl']);
    return options.ttl === undefined ? byDefault : checkTtl(label, options.ttl);
  }

  /**
   * Stores a copy of `value`, evicts other entries as needed, and returns the cache. The entry lives for `options.ttl`
   * milliseconds, by default the cache's `ttl`. If a `fetch` is loading the key, the loaded value will not be stored.
   *
   * Throws a `RangeError` if the entry alone is larger than `maxBytes`, and `ERR_HEAP_FULL` if the heap cannot hold it.
   * Can block for up to `lockTimeout`, and then throws `ERR_LOCK_TIMEOUT`. If it throws, the old value stays.
   */
  set<Then = never>(key: K, value: Settled<Storable<V>, Then>, options?: SetOptions): this {
    const ttl = options === undefined ? this.ttl : this.#ttlIn(options);
    const plain = this.#cache.prepare(value);
    this.#cache.store(Store.Set, this.#key.prepare(key), plain, ttl);
    return this;
  }

  /**
   * Stores a copy of `value` unless the key has a live entry, and returns whether it did. Of several threads that race,
   * exactly one gets `true`. The entry lives for `options.ttl` milliseconds, by default the cache's `ttl`.
   *
   * Blocks and throws as `set` does: a `RangeError` for an entry that is larger than `maxBytes`, `ERR_HEAP_FULL` or
   * `ERR_LOCK_TIMEOUT`.
   */
  setIfAbsent<Then = never>(key: K, value: Settled<Storable<V>, Then>, options?: SetOptions): boolean {
    const ttl = options === undefined ? this.ttl : this.#ttlIn(options);
    const plain = this.#cache.prepare(value);
    return !this.has(key) && this.#cache.store(Store.Insert, this.#key.prepare(key), plain, ttl);
  }

  /**
   * Atomically restarts a live entry's lifetime: for `options.ttl` milliseconds, by default the `ttl` that the entry
   * was last given. Returns false if the key has no live entry. It counts as a use of the entry.
   *
   * It needs room for a copy of the entry, so it blocks and throws as `set` does: a `RangeError` if the copy is larger
   * than `maxBytes`, `ERR_HEAP_FULL` or `ERR_LOCK_TIMEOUT`.
   */
  touch(key: K, options?: SetOptions): boolean {
    const ttl = options === undefined ? OWN_TTL : this.#ttlIn(options, OWN_TTL);
    return this.#cache.touch(this.#key.prepare(key), ttl);
  }

  /**
   * Atomically adds `delta` to a numeric value, and returns the sum and the milliseconds until it expires. A key with
   * no live entry counts as 0, and its new entry lives for `options.ttl` milliseconds, by default the cache's `ttl`.
   * Later increments leave the expiry time as it is, as a rate limiter's fixed window needs.
   *
   * Throws a `TypeError` if the cache's values are not numeric. Can block, and throw `ERR_HEAP_FULL` or
   * `ERR_LOCK_TIMEOUT`, as `set` does.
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
   * Resolves to the key's value. If the key has no live entry, one thread calls `load` and stores the result, while the
   * key's other callers in all threads wait. It never blocks the thread.
   *
   * - For `staleTtl` after an entry expires, it answers at once with the old value, while one caller's `load` refreshes
   *   the entry.
   * - A value that is too large to keep is returned but not cached.
   * - A write or a delete of the key overtakes a load that is under way: the loaded value is not stored, and no call
   *   that is made after the write gets that value or waits for it.
   *
   * If `load` fails or returns a value of the wrong type, the calls in the loading thread reject, nothing is cached,
   * and a waiting thread runs its own `load`. A call also rejects with the reason of `options.signal`, and with
   * `ERR_LOCK_TIMEOUT` after `options.timeout` milliseconds. By default it waits as long as the load takes, so `load`
   * must not await a `fetch` of its own key.
   */
  fetch(
    key: K,
    load: (key: K, context: LoadContext<V>) => Storable<V> | PromiseLike<Storable<V>>,
    options?: FetchOptions<V>,
  ): Promise<V>;
  /**
   * Resolves to the key's value. If the key has no live entry, one thread calls `load` and stores the result, while the
   * key's other callers in all threads wait. It never blocks the thread.
   *
   * - If `load` returns `undefined`, so does this call. Nothing is cached, and the key's old value is deleted.
   * - Stale values, writes during the load, failures and `options` work as for a `load` that always has a value.
   */
  fetch(
    key: K,
    load: (key: K, context: LoadContext<V>) => Storable<V> | undefined | PromiseLike<Storable<V> | undefined>,
    options?: FetchOptions<V>,
  ): Promise<V | undefined>;
  async fetch(
    key: K,
    load: (key: K, context: LoadContext<V>) => unknown,
    options?: FetchOptions<V>,
  ): Promise<V | undefined> {
    const { label } = this.#key;
    if (typeof load !== 'function') checkFunction(`${label}: load`, load);
    const {
      ttl,
      forceRefresh: isForced = false,
      signal,
      timeout,
    } = options === undefined ? NO_OPTIONS : checkFetchOptions(label, options);
    signal?.throwIfAborted();
    const own = isolate(this.#key.prepare(key));
    const present = isForced ? undefined : this.#lookUp(own, LookupFlag.Use);
    if (present !== undefined) return present;
    const spec = { load, ttlOf: ttlRule(label, ttl, this.ttl) } as LoadSpec;
    const plain =
      (isForced ? undefined : this.#staleValue(own, spec)) ??
      (await this.#loader.fetch(own, spec, { isForced, signal, timeout }));
    if (plain === undefined) return undefined;
    const value = this.#value.revive(isolate(plain));
    return (this.#frozen ? this.#frozen.copyOf(own, value) : value) as V;
  }

  /** Returns the key's stale value, if it has one, and then also starts a refresh if one is due. */
  #staleValue(key: Plain, spec: LoadSpec): Plain | undefined {
    const plain = this.staleTtl > 0 ? this.#cache.read(key, LookupFlag.Stale) : undefined;
    if (plain === undefined) return undefined;
    this.#cache.count(CacheCounter.StaleHits);
    this.#loader.refresh(key, spec, (error) => this.#reportRefreshError(error, key));
    return plain;
  }

  async #reportRefreshError(error: unknown, key: Plain): Promise<void> {
    // Yield first, so that the user's callback never runs inside one of the library's own calls.
    await undefined;
    const onRefreshError = this.#onRefreshError;
    try {
      await onRefreshError?.(error, isolate(key));
    } catch (thrown) {
      warn(`${this.#key.label}: onRefreshError threw`, thrown);
    }
  }

  /**
   * Removes the key's entry, even a stale one, and returns whether the entry was live. If a `fetch` is loading the key,
   * the loaded value will not be stored. Can block for up to `lockTimeout`, and then throws `ERR_LOCK_TIMEOUT`.
   */
  delete(key: K): boolean {
    return this.#cache.delete(this.#key.prepare(key)) === Status.Present;
  }

  /**
   * Removes the key's entry as `delete` does, and returns its value, or `undefined` if the key has no live entry. Of
   * several threads that race, exactly one gets the value. If a codec throws while decoding, the entry stays. Can block
   * for up to `lockTimeout`, and then throws `ERR_LOCK_TIMEOUT`.
   */
  take(key: K): V | undefined {
    const cache = this.#cache;
    const own = isolate(this.#key.prepare(key));
    for (;;) {
      const plain = cache.read(own, LookupFlag.Only);
      const identity = plain === undefined ? Identity.None : cache.identity;
      // Decode before removing: if a codec throws, the entry must still be there.
      const value = plain === undefined ? undefined : (this.#value.revive(plain) as V);
      if (cache.delete(own, Removal.Unchanged, identity) !== Status.Mismatch) return value;
    }
  }

  /**
   * Deletes each key for which `test` returns true, and returns how many live or stale entries it removed. Unlike a
   * loop over `keys()`, it also reaches stale entries and loads that are under way, so no later call gets a value from
   * before this call.
   *
   * It takes a pass over all keys and deletes each atomically; a key that is written meanwhile may stay. `test` runs
   * under no lock, may see a key twice, and must be synchronous: a promise is a `TypeError`. Each delete can block for
   * up to `lockTimeout`, and then throws `ERR_LOCK_TIMEOUT`.
   */
  deleteWhere(test: (key: K) => boolean): number {
    const { label } = this.#key;
    checkFunction(`${label}: the test`, test);
    return this.#cache.deleteWhere((key) => {
      const passes = test(isolate(key) as K);
      if (isThenable(passes))
        throw new TypeError(`${label}: deleteWhere's test returned a promise, and must be synchronous`);
      return passes;
    });
  }

  /**
   * Deletes each key that starts with `prefix`, and returns how many live or stale entries it removed. Like
   * `deleteWhere`, it takes a pass over all keys, also reaches loads that are under way, and can block. Throws a
   * `TypeError` unless the cache's keys are strings.
   */
  deletePrefix(prefix: K & string): number {
    const { label, name } = this.#key;
    if (name !== 'string') throw new TypeError(`${label}: deletePrefix needs string keys, and these are ${name}`);
    if (typeof prefix !== 'string') throw wrongType(`${label}: the prefix`, 'a string', prefix);
    return this.#cache.deleteWhere((key) => (key as string).startsWith(prefix));
  }

  /**
   * Yields the key's value now, and again after each change by any thread. It yields `undefined` while the key has no
   * live entry, and so after an expiry or an eviction. Quick changes may merge into one, but the last is never missed.
   *
   * The iteration ends when `options.signal` aborts, the cache is destroyed or this thread detaches. Watching never
   * blocks the thread, and does not count as a use of the entry.
   */
  watch(key: K, options: WatchOptions = {}): AsyncIterableIterator<V | undefined> {
    const { label } = this.#key;
    checkOptions(label, options, ['signal']);
    return new CacheWatcher(this.#cache, isolate(this.#key.prepare(key)), checkSignal(label, options.signal));
  }

  /**
   * Removes all entries at one instant. Loads that are under way will not store their values. Can block for up to
   * `lockTimeout`, and then throws `ERR_LOCK_TIMEOUT`.
   */
  clear(): void {
    this.#cache.clear();
    this.#frozen?.clear();
  }

  /**
   * Removes all expired entries now, including those within `staleTtl`, and returns whether there were any. Calling it
   * is never necessary, since writes and a timer remove expired entries. Can block for up to `lockTimeout`, and then
   * throws `ERR_LOCK_TIMEOUT`.
   */
  purgeStale(): boolean {
    return this.#cache.purgeStale();
  }

  /**
   * Returns the cache's size and its counts of hits, misses, loads and evictions, over all threads. It waits for no
   * lock, and takes a pass over the entries only when very many have just expired.
   */
  stats(): CacheStats {
    return this.#cache.stats();
  }

  /**
   * Iterates over the live entries as `[key, value]`, in no set order. Other threads may write meanwhile: a key that
   * stays throughout is visited exactly once. Iterating takes no lock, and does not count as a use of the entries.
   */
  entries(): IterableIterator<[K, V]> {
    return iterate(this.#cache.table, Columns.Entries);
  }

  /**
   * Iterates over the keys of the live entries, with the guarantees of `entries`. To invalidate keys, use
   * `deleteWhere`, since this misses stale entries and loads that are under way.
   */
  keys(): IterableIterator<K> {
    return iterate(this.#cache.table, Columns.Keys);
  }

  /** Iterates over the values of the live entries, with the guarantees of `entries`. */
  values(): IterableIterator<V> {
    return iterate(this.#cache.table, Columns.Values);
  }

  /** Iterates over the live entries as `[key, value]`; the same as `entries`. */
  [Symbol.iterator](): IterableIterator<[K, V]> {
    return this.entries();
  }

  /** Calls `visit` for each live entry, with `thisArg` as its `this`, and with the guarantees of `entries`. */
  forEach(visit: (value: V, key: K, cache: this) => void, thisArg?: unknown): void {
    checkFunction(`${this.#key.label}: the callback`, visit);
    for (const [key, value] of this.entries()) visit.call(thisArg, value, key, this);
  }

  /**
   * Frees the cache and its name, for all threads. It is safe while other threads use the cache: their next calls throw
   * `ERR_CLOSED`. Can block for up to `lockTimeout`, and then throws `ERR_LOCK_TIMEOUT`.
   */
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
