// `CacheTable`: a cache's calls into the core, on arguments that are already checked. The public class is in
// bindings/cache/. The main entry does not import this file.

import { HeapStat, Kind, Scratch, Shape, Status } from '../../../assembly/abi.js';
import {
  CacheCount,
  CacheCounter,
  CacheLimit,
  Identity,
  ListScope,
  LookupFlag,
  Removal,
  Store,
} from '../../../assembly/cache/abi.js';
import type { Field, Plain } from '../../codec/field.js';
import { byteLength, encodeKey } from '../../codec/text.js';
import { lengthOf } from '../../errors/arrays.js';
import { HeapError } from '../../errors/heap-error.js';
import type { Core } from '../core.js';
import { bufferResult } from '../map/buffered-read.js';
import { Columns, END, Page } from '../map/listing.js';
import { Table } from '../map/table.js';
import type { Handle, OpenObjects } from '../objects/objects.js';
import { expiryTime, type ReadingLease } from '../scheduling/expiry-clock.js';
import { requireOptionalPart } from '../wasm/optional.js';

/** A cache's limits, with times in milliseconds. One that the user left out is `Infinity`, or 0 for `staleTtl`. */
export interface Limits {
  max: number;
  maxBytes: number;
  ttl: number;
  staleTtl: number;
}

/** What `cache.stats()` returns. Each figure covers all threads. */
export interface CacheStats {
  /** The number of entries that have not expired. */
  size: number;
  /** The bytes that count towards `maxBytes`: keys, values and bookkeeping. */
  bytes: number;
  /** Calls of `get` and `fetch` that found a live entry. */
  hits: number;
  /** Calls of `get` and `fetch` that found none. A `fetch` with `forceRefresh` is neither. */
  misses: number;
  /** The misses that `fetch` has answered with a stale value. */
  staleHits: number;
  /** Calls of a `load`, for a miss or for a refresh. */
  loads: number;
  /** The loads that threw or returned what cannot be stored, other than those whose signal had been aborted. */
  loadFailures: number;
  /** Entries that have been removed to make room for others. */
  evictions: number;
  /** Entries that have been removed because their time was up. */
  expirations: number;
}

/** What to add to this thread's `expiryTime()` to get a time that the heap's other threads share. */
function clockOffset({ link }: Core): number {
  const { versions, hrtime } = globalThis.process ?? {};
  // In Node, `hrtime` is the system's monotonic clock. In other runtimes it may start with each thread.
  const isNode = versions?.node && !versions.bun && !versions.deno && hrtime?.bigint;
  const processTime = (): number =>
    isNode ? Number(hrtime.bigint()) / 1e6 : (performance.timeOrigin || 0) + performance.now();
  const sharedTime = link ? () => link.machineTime() : processTime;
  // A pause between the two readings can only make the estimate too low, so take the largest of three.
  return Math.max(...[1, 2, 3].map(() => sharedTime() - expiryTime()));
}

/** A round evicts at least a 16th of the heap. If this many have not made room, other writers are taking the room. */
const MAX_EVICTION_ROUNDS = 16;
/** An upper bound on the bytes that an entry takes beyond those of its key and value. */
const MOST_OVERHEAD = 4096;

const bytesIn = (plain: Plain): number =>
  typeof plain === 'string' ? byteLength(plain) : typeof plain === 'object' ? lengthOf(plain) : 0;

/** An upper bound on `bytesIn` that needs no pass over a string. */
const mostBytesIn = (plain: Plain): number => (typeof plain === 'string' ? 3 * plain.length : bytesIn(plain));

export class CacheTable {
  readonly table: Table;
  readonly core: Core;
  readonly handle: Handle;
  readonly limits: Limits;
  /** Set by an opening whose hits may reuse a reading of the clock. */
  readingLease: ReadingLease | undefined;
  readonly #shape: Shape;
  /** An entry of more bytes than this is checked against the caches' share of the heap before it is stored. */
  readonly #largeBytes: number;

  /** Opens the cache, or creates it with `limits`. Without `limits`, it opens only a cache that exists. */
  constructor(
    objects: OpenObjects,
    name: string,
    label: string,
    key: Field,
    value: Field,
    limits?: Limits,
    type = `cache<${key.name}, ${value.name}>`,
  ) {
    const { core } = objects;
    requireOptionalPart(core);
    this.#shape = key.shape | Shape.RecordValue | Shape.Cached;
    this.core = core;
    this.handle = objects.open(name, label, {
      kind: limits ? Kind.Cache : Kind.Existing,
      type,
      shape: this.#shape,
      bytes: core.wasm.cacheBytes(),
      settings: limits && [
        limits.max,
        limits.maxBytes,
        limits.ttl,
        limits.staleTtl,
        value.isNumeric ? value.shape : -1,
      ],
    });
    this.table = new Table(this.handle, key, value, true);
    this.#largeBytes = core.wasm.cacheLeastShare() - MOST_OVERHEAD;
    core.wasm.cacheSetClock(clockOffset(core));
    const stored = new Float64Array(core.buffer, core.wasm.objectExtra(this.handle.address) >>> 0, CacheLimit.Numbers);
    this.limits = {
      max: stored[CacheLimit.Max],
      maxBytes: stored[CacheLimit.MaxBytes],
      ttl: stored[CacheLimit.Ttl],
      staleTtl: stored[CacheLimit.StaleTtl],
    };
  }

  /** Calls the core's `cacheGet`. The caller must have the `try` that wasm/calls.ts describes. */
  #get(key: Plain, flags: LookupFlag): Status {
    const { core, handle, readingLease } = this;
    let reading = 0;
    if (readingLease !== undefined && flags & LookupFlag.Use) {
      if (!readingLease.mayReuse()) {
        core.wasm.cacheKeepTime();
        readingLease.renew();
      }
      flags |= LookupFlag.KeptTime;
    } else if (this.limits.ttl < Number.POSITIVE_INFINITY) {
      // The lookup is likely to need the clock.
      reading = expiryTime();
    }
    if (typeof key === 'string')
      return core.wasm.cacheGetText(handle.address, flags, reading, encodeKey(key, core.keyBytes, core.keyWords));
    this.table.putKey(key);
    return core.wasm.cacheGet(handle.address, flags, reading);
  }

  /**
   * Looks the key up, and leaves the entry's identity, and a numeric value, in the registers. `flags` must not include
   * `LookupFlag.Value`. The status may be a failure, which the caller must check.
   */
  find(key: Plain, flags: LookupFlag): Status {
    const { core } = this;
    try {
      return this.#get(key, flags);
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      throw error;
    }
  }

  /**
   * Copies out the key's value. With `isBuffered`, the result is a reused buffer that is valid until the next buffered
   * read, and `resultLength` says how many of its bytes are the value.
   */
  read(key: Plain, flags: LookupFlag, isBuffered = false): Plain | undefined {
    const { core, handle, table } = this;
    let status: Status;
    try {
      status = this.#get(key, flags | LookupFlag.Value);
      if (status > 0 && !isBuffered) return table.result(status);
      if (status > 0) {
        const bytes = bufferResult(core);
        core.wasm.finish();
        return bytes;
      }
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      throw error;
    }
    handle.check(status);
    return undefined;
  }

  get resultLength(): number {
    return this.core.words[Scratch.Result / 4];
  }

  /** The milliseconds until the entry that was just found or stored expires; 0 or fewer for a stale one. */
  get remaining(): number {
    return this.core.view.getFloat64(Scratch.Expected, true);
  }

  /** The identity of the entry that was just found: a serial number that tells this write of the key from others. */
  get identity(): number {
    const { view } = this.core;
    return view.getUint32(Scratch.Identity, true) + 2 ** 32 * view.getUint32(Scratch.Identity + 4, true);
  }

  /** Runs `action`. If the heap is full, evicts from its largest cache and runs it again, for as long as that helps. */
  makingRoom<R>(action: () => R): R {
    for (let round = 0; ; round++) {
      try {
        return action();
      } catch (error) {
        const isFull = error instanceof HeapError && error.code === 'ERR_HEAP_FULL';
        if (!isFull || !this.#makeRoom(round)) throw error;
      }
    }
  }

  #makeRoom(round: number): boolean {
    return round < MAX_EVICTION_ROUNDS && this.core.wasm.cacheShed(true) !== 0;
  }

  /** Whether the error of the call that has just failed is transient: a lock or a reader was in the way. */
  isTransient(error: unknown): boolean {
    if (!(error instanceof HeapError) || this.core.detached) return false;
    if (error.code !== 'ERR_HEAP_FULL') return error.code === 'ERR_LOCK_TIMEOUT';
    this.core.wasm.heapStats();
    return this.core.report(HeapStat.Reader) !== 0;
  }

  /** Checks and encodes a value. A bound codec may store an object's shape in the heap, and so may need room. */
  prepare(value: unknown): Plain {
    const field = this.table.value;
    return field.bound ? this.makingRoom(() => field.prepare(value)) : field.prepare(value);
  }

  /**
   * Stores an entry that lives for `ttl` milliseconds, evicting others if need be. Returns false if `mode` forbids the
   * write. `Store.Loaded` needs the identity of the load's `claim`. After `Store.Add`, `table.result` gives the sum. An
   * entry that is too large to stay throws before anything is evicted for it.
   */
  store(mode: Store, key: Plain, value: Plain, ttl: number, claim: number = Identity.None): boolean {
    // An increment may keep the present entry's expiry, so its record needs room for one whatever `ttl` is.
    const shape = ttl < Number.POSITIVE_INFINITY || mode === Store.Add ? this.#shape | Shape.Expiring : this.#shape;
    if (mostBytesIn(key) + mostBytesIn(value) > this.#largeBytes) this.#checkFit(shape, key, value);
    for (let round = 0; ; round++) {
      const status = this.#store(mode, shape, key, value, ttl, claim);
      if (status >= Status.Ok) return status === Status.Ok;
      if (status === Status.TypeMismatch) throw this.#overBudget();
      if (status === Status.HeapFull && round === 0) this.#checkFit(shape, key, value);
      if (status !== Status.HeapFull || !this.#makeRoom(round)) throw this.handle.error(status);
    }
  }

  /**
   * Makes a live entry expire `ttl` milliseconds from now; 0 means its own last `ttl`. False if there is no live entry.
   */
  touch(key: Plain, ttl: number): boolean {
    for (let round = 0; ; round++) {
      const status = this.#store(Store.Touch, this.#shape, key, 0, ttl, Identity.None);
      if (status >= Status.Ok) return status === Status.Ok;
      if (status === Status.TypeMismatch) throw this.#overBudget();
      // `touch` copies the record. Making room for a large copy might evict every other entry and then this one.
      const mayEvict = status === Status.HeapFull && !this.#isLarge(key);
      if (!mayEvict || !this.#makeRoom(round)) throw this.handle.error(status);
    }
  }

  #isLarge(key: Plain): boolean {
    return !this.table.value.isNumeric && this.find(key, LookupFlag.Only) > 0 && this.resultLength > this.#largeBytes;
  }

  /** Throws if the entry is too large to stay, even with all others evicted. */
  #checkFit(shape: Shape, key: Plain, value: Plain): void {
    const { core, handle, table } = this;
    const status = core.wasm.cacheCheckFit(
      handle.address,
      shape,
      bytesIn(key),
      table.value.isNumeric ? 8 : bytesIn(value),
    );
    if (status === Status.TypeMismatch) throw this.#overBudget();
    if (status !== Status.HeapFull) return void handle.check(status);
    throw new HeapError(
      'ERR_HEAP_FULL',
      `${this.#costText()}, and all caches together may have ${core.report(0)} bytes of this heap. ` +
        'Store smaller values, or create the heap with a larger maxBytes.',
    );
  }

  #costText(): string {
    return `${this.handle.label}: the entry takes ${this.core.words[Scratch.Detail / 4]} bytes with its key and bookkeeping`;
  }

  #overBudget(): RangeError {
    return new RangeError(`${this.#costText()}, and maxBytes is ${this.limits.maxBytes}`);
  }

  #store(mode: Store, shape: Shape, key: Plain, value: Plain, ttl: number, claim: number): Status {
    const { core, table } = this;
    table.putKey(key);
    try {
      const status = mode === Store.Touch ? Status.Ok : this.#stage(shape, value);
      return status < 0 ? status : core.wasm.cacheStore(this.handle.address, mode, ttl, claim);
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      core.alertWatchers();
      throw error;
    }
  }

  #stage(shape: Shape, value: Plain): Status {
    const { core, table } = this;
    if (!table.value.isNumeric) return table.stage(value, shape);
    table.value.storeNumber(core.view, Scratch.ValueBytes, value);
    return core.wasm.mapStage(shape, 8);
  }

  /**
   * Removes the key's entry, if `removal` allows. The status says what kind of entry was removed; see `cacheDelete`.
   */
  delete(key: Plain, removal = Removal.Any, identity: number = Identity.None): Status {
    this.table.putKey(key);
    return this.handle.check(this.core.wasm.cacheDelete(this.handle.address, removal, identity));
  }

  /** Deletes every key that passes `test` and has an entry or a running load. Returns how many entries it removed. */
  deleteWhere(test: (key: Plain) => boolean): number {
    let deleted = 0;
    // Loads are listed first. A load that ends too soon for the first listing has stored its entry before the second.
    for (const scope of [ListScope.Loads, ListScope.All]) {
      for (const key of this.#keys(scope)) if (test(key) && this.delete(key) !== Status.Absent) deleted++;
    }
    return deleted;
  }

  *#keys(scope: ListScope, onlyExpired = false): Generator<Plain> {
    for (let from = 0; from < END; ) {
      const page = new Page(this.table, from, Columns.Keys, undefined, scope);
      for (let index = 0; index < page.count; index++)
        if (!onlyExpired || page.remaining(index) <= 0) yield page.key(index);
      from = page.end;
    }
  }

  clear(): void {
    this.handle.check(this.core.wasm.cacheClear(this.handle.address));
  }

  count(counter: CacheCounter): void {
    if (!this.core.detached) this.core.wasm.cacheCount(this.handle.address, counter);
  }

  /** Removes expired entries: up to `slices` batches in each shard, or all with 0. See `cachePurge` for the status. */
  purge(slices: number): Status {
    return this.handle.check(this.core.wasm.cachePurge(this.handle.address, slices));
  }

  /** Removes all entries that have expired, stale ones too. True if there were any. */
  purgeStale(): boolean {
    let hasRemoved = this.purge(0) === Status.Present;
    if (this.core.wasm.cacheStaleCount(this.handle.address) === 0) return hasRemoved;
    for (const key of this.#keys(ListScope.All, true)) {
      if (this.delete(key, Removal.Expired) === Status.Stale) hasRemoved = true;
    }
    return hasRemoved;
  }

  stats(): CacheStats {
    const { core, handle } = this;
    handle.check(core.briefly(() => core.wasm.cacheStats(handle.address)));
    const counted = (counter: CacheCounter): number => core.wasm.cacheCounted(handle.address, counter);
    return {
      size: core.report(CacheCount.Size),
      bytes: core.report(CacheCount.Bytes),
      hits: counted(CacheCounter.Hits),
      misses: counted(CacheCounter.Misses),
      evictions: core.report(CacheCount.Evictions),
      expirations: core.report(CacheCount.Expirations),
      staleHits: counted(CacheCounter.StaleHits),
      loads: counted(CacheCounter.Loads),
      loadFailures: counted(CacheCounter.LoadFailures),
    };
  }
}
