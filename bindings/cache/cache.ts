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

/** For `touch`: the `ttl` that the entry has. */
const OWN_TTL = 0;
const NO_OPTIONS: FetchOptions = {};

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
    // More than the cache's own budget could only be objects of entries that have gone.
    const kept = frozen && { max: frozen.max, maxBytes: Math.min(frozen.maxBytes, this.maxBytes) };
    this.#frozen = kept && FrozenValues.open(cache.table, records, options.value, kept);
    this.#loader = new Loader(objects, cache);
    this.#onRefreshError = options.onRefreshError;
    cacheTables.set(this, cache);
    startSweeping(cache);
  }

  /** The number of entries; exact when no write is under way. It waits for no lock. */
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

  /** The key's value, or `undefined`. It counts as a use of the entry. */
  get(key: K): V | undefined {
    return this.#lookUp(this.#key.prepare(key), LookupFlag.Use);
  }

  /** As `get`, without counting as a use. */
  peek(key: K): V | undefined {
    return this.#lookUp(this.#key.prepare(key), LookupFlag.Only);
  }

  /** Whether the key is present. It does not count as a use. */
  has(key: K): boolean {
    return this.#cache.handle.check(this.#cache.find(this.#key.prepare(key), LookupFlag.Only)) !== Status.Absent;
  }

  /** The milliseconds until the key expires: `Infinity` if it never will, and 0 if it is absent. */
  getRemainingTTL(key: K): number {
    return this.has(key) ? this.#cache.remaining : 0;
  }

  #ttlIn(options: SetOptions, byDefault = this.ttl): number {
    const { label } = this.#key;
    checkOptions(label, options, ['ttl']);
    return options.ttl === undefined ? byDefault : checkTtl(label, options.ttl);
  }

  /**
   * Stores a copy of `value`, evicts as needed, and overtakes the key's load. If it throws, the old value stays: a
   * `RangeError` if the entry alone is larger than `maxBytes`, and `ERR_HEAP_FULL` if the heap cannot hold it.
   */
  set<Then = never>(key: K, value: Settled<Storable<V>, Then>, options?: SetOptions): this {
    const ttl = options === undefined ? this.ttl : this.#ttlIn(options);
    const plain = this.#cache.prepare(value);
    this.#cache.store(Store.Set, this.#key.prepare(key), plain, ttl);
    return this;
  }

  /** As `set`, only if the key has no live entry. Of several threads, exactly one gets `true`. */
  setIfAbsent<Then = never>(key: K, value: Settled<Storable<V>, Then>, options?: SetOptions): boolean {
    const ttl = options === undefined ? this.ttl : this.#ttlIn(options);
    const plain = this.#cache.prepare(value);
    return !this.has(key) && this.#cache.store(Store.Insert, this.#key.prepare(key), plain, ttl);
  }

  /**
   * Starts a live entry's time again, atomically: for `ttl`, or else for as long as it was last given. False if
   * there is no live entry. It counts as a use, and copies the entry.
   */
  touch(key: K, options?: SetOptions): boolean {
    const ttl = options === undefined ? OWN_TTL : this.#ttlIn(options, OWN_TTL);
    return this.#cache.touch(this.#key.prepare(key), ttl);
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
   * is not cached, and neither is `undefined`. A write or a delete overtakes a load: its value is not stored,
   * and no call that is made after the write gets it or waits for it.
   */
  fetch(
    key: K,
    load: (key: K, context: LoadContext<V>) => Storable<V> | PromiseLike<Storable<V>>,
    options?: FetchOptions<V>,
  ): Promise<V>;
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

  /** The key's stale value, if it has one; and then it sees to a refresh. */
  #staleValue(key: Plain, spec: LoadSpec): Plain | undefined {
    const plain = this.staleTtl > 0 ? this.#cache.read(key, LookupFlag.Stale) : undefined;
    if (plain === undefined) return undefined;
    this.#cache.count(CacheCounter.StaleHits);
    this.#loader.refresh(key, spec, (error) => this.#reportRefreshError(error, key));
    return plain;
  }

  async #reportRefreshError(error: unknown, key: Plain): Promise<void> {
    // Later, so that the callback runs under none of the library's own calls.
    await undefined;
    const onRefreshError = this.#onRefreshError;
    try {
      await onRefreshError?.(error, isolate(key));
    } catch (thrown) {
      warn(`${this.#key.label}: onRefreshError threw`, thrown);
    }
  }

  /** Removes the key, even if it is stale, and overtakes its load. True if it had a live entry. */
  delete(key: K): boolean {
    return this.#cache.delete(this.#key.prepare(key)) === Status.Present;
  }

  /** As `delete`, and returns the live value, or `undefined`. Of several threads, exactly one gets it. */
  take(key: K): V | undefined {
    const cache = this.#cache;
    const own = isolate(this.#key.prepare(key));
    for (;;) {
      const plain = cache.read(own, LookupFlag.Only);
      const identity = plain === undefined ? Identity.None : cache.identity;
      // Before the removal: a codec may throw, and then the entry must still be there.
      const value = plain === undefined ? undefined : (this.#value.revive(plain) as V);
      if (cache.delete(own, Removal.Unchanged, identity) !== Status.Mismatch) return value;
    }
  }

  /**
   * Deletes each key that passes `test`, and returns how many entries went. Unlike a loop over `keys()`, it also
   * reaches stale entries and loads that are under way, so no later call gets a value from before this one. It
   * takes a pass over all keys, and is atomic for each; `test` may see a key twice.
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

  /** For string keys: `deleteWhere` for those that start with `prefix`. */
  deletePrefix(prefix: K & string): number {
    const { label, name } = this.#key;
    if (name !== 'string') throw new TypeError(`${label}: deletePrefix needs string keys, and these are ${name}`);
    if (typeof prefix !== 'string') throw wrongType(`${label}: the prefix`, 'a string', prefix);
    return this.#cache.deleteWhere((key) => (key as string).startsWith(prefix));
  }

  /**
   * The key's value now, `undefined` if it is absent, and again after each change by any thread, its expiry and its
   * eviction. Quick changes may merge, and the last is never missed. It ends on abort, `destroy` or `detach`, and
   * does not count as use.
   */
  watch(key: K, options: WatchOptions = {}): AsyncIterableIterator<V | undefined> {
    const { label } = this.#key;
    checkOptions(label, options, ['signal']);
    return new CacheWatcher(this.#cache, isolate(this.#key.prepare(key)), checkSignal(label, options.signal));
  }

  /** Removes all keys at one instant, and overtakes all loads. */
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

  /** The keys of the live entries; see `entries`. To invalidate some of them, use `deleteWhere`. */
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
