// A cache's operations on checked arguments. The main entry does not import this file.

import { Kind, Scratch, Shape, Status } from '../../assembly/abi.js';
import { CacheCount, CacheLimit, ListScope, Look, Removal, Store } from '../../assembly/cache/abi.js';
import type { Field, Plain } from '../codec/field.js';
import { byteLength } from '../codec/text.js';
import { HeapError } from '../errors/heap-error.js';
import { lendResult } from './borrow.js';
import type { Core } from './core.js';
import { expiryTime } from './expiry-clock.js';
import { Columns, END, Page } from './listing.js';
import type { Handle, OpenObjects } from './objects.js';
import { requireOptionalPart } from './optional.js';
import { Table } from './table.js';

/** Those that are left out are `Infinity`, and `staleTtl` 0. */
export interface Limits {
  max: number;
  maxBytes: number;
  ttl: number;
  staleTtl: number;
}

/** Over all threads. */
export interface CacheStats {
  /** Entries that have not expired. */
  size: number;
  /** What counts towards `maxBytes`: keys, values and bookkeeping. */
  bytes: number;
  /** Of `get` and `fetch`. */
  hits: number;
  misses: number;
  /** Entries that have made room for others. */
  evictions: number;
  /** Entries that have been removed because their time was up. */
  expirations: number;
}

/** What to add to this thread's `expiryTime()` for a time that the process's other threads share. */
function clockOffset(): number {
  const { versions, hrtime } = globalThis.process ?? {};
  // Node's is the system's monotonic clock. Elsewhere it may start with the thread.
  const isNode = versions?.node && !versions.bun && !versions.deno && hrtime?.bigint;
  const sharedTime = (): number =>
    isNode ? Number(hrtime.bigint()) / 1e6 : (performance.timeOrigin || 0) + performance.now();
  // A pause between the two readings can only make the estimate too low.
  return Math.max(...[1, 2, 3].map(() => sharedTime() - expiryTime()));
}

export class CacheTable {
  readonly table: Table;
  readonly core: Core;
  readonly handle: Handle;
  readonly limits: Limits;
  readonly #shape: Shape;

  /** Without `limits`, opens only a cache that exists. */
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
    core.wasm.cacheSetClock(clockOffset());
    const stored = new Float64Array(core.buffer, core.wasm.objectExtra(this.handle.address) >>> 0, CacheLimit.Numbers);
    this.limits = {
      max: stored[CacheLimit.Max],
      maxBytes: stored[CacheLimit.MaxBytes],
      ttl: stored[CacheLimit.Ttl],
      staleTtl: stored[CacheLimit.StaleTtl],
    };
  }

  /** The clock, if a lookup is likely to need it. */
  #reading(): number {
    return this.limits.ttl < Number.POSITIVE_INFINITY ? expiryTime() : 0;
  }

  /** For a `look` without `Look.Value`. Reports the entry's identity, and a numeric value. May return a failure. */
  find(key: Plain, look: Look): Status {
    const { core } = this;
    this.table.putKey(key);
    try {
      return core.wasm.cacheGet(this.handle.address, look, this.#reading());
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      throw error;
    }
  }

  /** With `lent`, bytes are good until the next such read, and `lentLength` says how many they are. */
  read(key: Plain, look: Look, lent = false): Plain | undefined {
    const { core, handle, table } = this;
    let status: Status;
    table.putKey(key);
    try {
      status = core.wasm.cacheGet(handle.address, look | Look.Value, this.#reading());
      if (status > 0 && !lent) return table.result(status);
      if (status > 0) {
        const bytes = lendResult(core);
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

  get lentLength(): number {
    return this.core.words[Scratch.Result / 4];
  }

  /** The milliseconds left to the entry that was just found or stored; 0 or fewer for a stale one. */
  get remaining(): number {
    return this.core.view.getFloat64(Scratch.Expected, true);
  }

  /** `prepare` may have to store a shape in the heap. */
  prepare(value: unknown): Plain {
    for (;;) {
      try {
        return this.table.value.prepare(value);
      } catch (error) {
        if (!this.makeRoomAfter(error)) throw error;
      }
    }
  }

  /**
   * `Store.Loaded` needs what `beginLoad` returned. It stores nothing rather than fail, and returns whether the
   * load is known to be current. After `Store.Add`, the table's result is the sum.
   */
  store(mode: Store, key: Plain, value: Plain, ttl: number, clears = 0): boolean {
    let status = this.#store(mode, key, value, ttl, clears);
    if (status === Status.Ok) return true;
    // Nothing is evicted for a value that will be refused.
    const length = typeof value === 'string' ? byteLength(value) : typeof value === 'object' ? value.length : 0;
    const isTooLarge = length >= this.limits.maxBytes;
    while (status === Status.HeapFull && !isTooLarge && this.core.wasm.cacheShed(true))
      status = this.#store(mode, key, value, ttl, clears);
    if (status === Status.Ok) return true;
    if (mode === Store.Loaded && status !== Status.Closed) return status === Status.TypeMismatch;
    if (status !== Status.TypeMismatch && !(status === Status.HeapFull && isTooLarge)) throw this.handle.error(status);
    const bytes = status === Status.HeapFull ? `over ${length}` : this.core.words[Scratch.Detail / 4];
    throw new RangeError(
      `${this.handle.label}: the entry takes ${bytes} bytes with its key and bookkeeping, and maxBytes is ${this.limits.maxBytes}`,
    );
  }

  #store(mode: Store, key: Plain, value: Plain, ttl: number, clears: number): Status {
    const { core, table } = this;
    // An increment may go on in a window that ends, whatever its own `ttl`.
    const shape = ttl < Number.POSITIVE_INFINITY || mode === Store.Add ? this.#shape | Shape.Expiring : this.#shape;
    table.putKey(key);
    try {
      let status: Status;
      if (table.value.isNumeric) {
        table.value.storeNumber(core.view, Scratch.ValueBytes, value);
        status = core.wasm.mapStage(shape, 8);
      } else {
        status = table.stage(value, shape);
      }
      core.words[Scratch.Expected / 4] = clears;
      return status < 0 ? status : core.wasm.cacheStore(this.handle.address, mode, ttl);
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      core.alertWatchers();
      throw error;
    }
  }

  delete(key: Plain): boolean {
    this.table.putKey(key);
    return this.handle.check(this.core.wasm.cacheDelete(this.handle.address, Removal.Any)) === Status.Present;
  }

  /** Ends a load that has found nothing, and so drops a stale value. Returns whether the load is current. */
  endEmptyLoad(key: Plain, clears: number): boolean {
    this.table.putKey(key);
    this.core.words[Scratch.Expected / 4] = clears;
    return this.handle.check(this.core.wasm.cacheDelete(this.handle.address, Removal.EndOfLoad)) !== Status.Mismatch;
  }

  clear(): void {
    this.handle.check(this.core.wasm.cacheClear(this.handle.address));
  }

  /** The key's name in the RefMap of loads, and the count of clears so far. */
  beginLoad(key: Plain, loads: Handle): [name: bigint, clears: number] {
    const { core, handle } = this;
    if (core.wasm.objectIsClosed(handle.address)) throw handle.error(Status.Closed);
    this.table.putKey(key);
    const clears = core.wasm.cacheBeginLoad(handle.address, loads.address);
    return [core.view.getBigUint64(Scratch.Result, true), clears];
  }

  /** Evicts from the heap's largest cache, if `error` is for want of room and that may help. */
  makeRoomAfter(error: unknown): boolean {
    return error instanceof HeapError && error.code === 'ERR_HEAP_FULL' && this.core.wasm.cacheShed(true) !== 0;
  }

  /** See `cachePurge`. */
  purge(slices: number): Status {
    return this.handle.check(this.core.wasm.cachePurge(this.handle.address, slices));
  }

  /** Removes all entries that have expired, stale ones too. True if there were any. */
  purgeStale(): boolean {
    const { core, handle, table } = this;
    let hasRemoved = this.purge(0) === Status.Present;
    for (let from = 0; from < END && core.wasm.cacheStaleCount(handle.address) > 0; ) {
      const page = new Page(table, from, Columns.Keys, undefined, ListScope.All);
      for (let index = 0; index < page.count; index++) {
        if (page.remaining(index) > 0) continue;
        table.putKey(page.key(index));
        if (handle.check(core.wasm.cacheDelete(handle.address, Removal.Expired)) !== Status.Mismatch) hasRemoved = true;
      }
      from = page.end;
    }
    return hasRemoved;
  }

  stats(): CacheStats {
    const { core, handle } = this;
    handle.check(core.briefly(() => core.wasm.cacheStats(handle.address)));
    return {
      size: core.report(CacheCount.Size),
      bytes: core.report(CacheCount.Bytes),
      hits: core.report(CacheCount.Hits),
      misses: core.report(CacheCount.Misses),
      evictions: core.report(CacheCount.Evictions),
      expirations: core.report(CacheCount.Expirations),
    };
  }
}
