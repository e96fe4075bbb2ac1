// A cache is a map whose records end with a `EntryMetadata`, and beside it up to eight shards. A shard has the
// keys of one range of positions, and orders them for eviction and for expiry. Every write takes its
// key's shard's lock; a read takes none.

import { blockBytes } from '../heap/allocator';
import { Header, LINE } from '../heap/layout';
import { Named } from '../heap/names';
import { Hash } from '../map/layout/hash';
import { Record } from '../map/layout/record';
import { MIN_DEPTH } from '../map/layout/segment';
import { MAX_SHARDS, SHARD_BYTES, ShardLock } from '../map/locks/shard-lock';
import { field, Word, word64 } from '../sync/atomic';
import { CHECKED } from '../sync/check';
import { Self } from '../sync/self';
import { CacheCounter } from './abi';
import { Vector } from './vector';

/** The most uses that an entry saves up. With one instead of three, real traces have up to a point more misses. */
export const MAX_USES: i32 = 3;
/** What an entry is charged for its slot and its place in the queues, and for that among the deadlines. */
const ENTRY_BYTES: u32 = 64;
const DEADLINE_BYTES: u32 = 40;
/** A shard evicts by itself, which is nearly as good as one order for all once it has this much. */
const SHARD_ENTRIES: f64 = CHECKED ? 8 : 512;
const SHARD_BUDGET: f64 = CHECKED ? 2048 : 524288;

/**
 * The end of a cache's record. An entry is live until `expires`. For the cache's `staleTtl` after that it is
 * stale: absent to every call but `fetch`, and still within the budget. Then it is removed.
 */
@unmanaged
export class EntryMetadata {
  /** Immutable, as are `queueId` and `ttl`. */
  expires: f64;
  /** Names the entry in its queue. An overwrite inherits it, and so the entry's place. */
  queueId: u32;
  private usesByte: u8;
  /** Whether its shard counts it among its stale entries. Set under the shard's lock and its bucket's. */
  isCountedStale: bool;
  // The record has room for the rest only if the entry expires.
  /** The time that it was given, of which `expires` is the end. */
  ttl: f64;
  private backoffWord: u64;

  @inline static of(record: Record): EntryMetadata {
    return changetype<EntryMetadata>(record.tail);
  }
  /** How many more times eviction will pass the entry by. Only advice: of two racing uses, one may be lost. */
  @inline get uses(): Word<u8> {
    return field<Word<u8>, EntryMetadata>(this, offsetof<EntryMetadata>('usesByte'));
  }
  /** A hot entry is at the limit, so its hits write nothing. */
  @inline countUse(): void {
    const uses = this.uses.load();
    if (uses < <u8>MAX_USES) this.uses.store(uses + 1);
  }
  /** When a stale entry may next be refreshed; see loads.ts. Only advice. */
  @inline get backoff(): Word<u64> {
    return field<Word<u64>, EntryMetadata>(this, offsetof<EntryMetadata>('backoffWord'));
  }

  /** `ttl`, for any entry. */
  get lifetime(): f64 {
    return this.expires < Infinity ? this.ttl : Infinity;
  }
  /** The milliseconds left. Neither rounding nor a thread whose clock is a little behind makes them more than `ttl`. */
  remainingAt(moment: f64): f64 {
    return min(this.expires - moment, this.lifetime);
  }
}

export function costFor(blockSize: u32, expires: bool): u32 {
  return blockSize + ENTRY_BYTES + (expires ? DEADLINE_BYTES : 0);
}

export function costOf(record: Record): u32 {
  return costFor(blockBytes(record.address), EntryMetadata.of(record).expires < Infinity);
}

/** All but the first two words are guarded by the lock. Those that are `Word`s may be read without it. */
@unmanaged
export class Shard {
  private lockWords: u64;
  bytes: u64;
  count: u32;
  /** Bytes written since the heap's use was last looked at. */
  written: u32;

  @inline get guard(): ShardLock {
    return changetype<ShardLock>(this);
  }
  /** The bytes in eights, and above them the count. */
  @inline get total(): u64 {
    return ((<u64>this.count) << 32) | (this.bytes >> 3);
  }
  /** Whether a deadline had come by `moment`, as of the last unlocking. */
  isDueAt(moment: f64): bool {
    const due = this.due.load();
    return due !== 0 && reinterpret<f64>(~due) <= moment;
  }
  /** The earliest deadline's bits, inverted so that 0 is none. */
  @inline get due(): Word<u64> {
    return field<Word<u64>, Shard>(this, 24);
  }
  @inline get evictions(): Word<u64> {
    return field<Word<u64>, Shard>(this, 32);
  }
  @inline get expirations(): Word<u64> {
    return field<Word<u64>, Shard>(this, 40);
  }
  /** How many of `count` are counted as stale. */
  @inline get stale(): Word<u32> {
    return field<Word<u32>, Shard>(this, 48);
  }
  /** `count` without `stale`, as of the last unlocking. It is the number of live entries until `due`. */
  @inline get live(): Word<u32> {
    return field<Word<u32>, Shard>(this, 52);
  }
  /** The first two are the queues of new entries, and of those that have proved useful. */
  @inline vector(index: u32): Vector {
    return field<Vector, Shard>(this, 64 + (index << 4));
  }
  discardVectors(): void {
    for (let index: u32 = 0; index < VECTORS; index++) this.vector(index).discard();
  }
  @inline get probation(): Vector {
    return this.vector(0);
  }
  @inline get main(): Vector {
    return this.vector(1);
  }
  @inline get deadlines(): Vector {
    return this.vector(DEADLINES);
  }
  @inline get ghosts(): Vector {
    return this.vector(GHOSTS);
  }
}

export const DEADLINES: u32 = 2;
export const GHOSTS: u32 = 3;
export const VECTORS: u32 = 4;
const TOTALS: u32 = 2 * LINE;
const SHARDS: u32 = 3 * LINE;
const COUNTERS: u32 = SHARDS + MAX_SHARDS * SHARD_BYTES;

@unmanaged
export class Cache {
  // Immutable; in the order of `CacheLimit`.
  max: f64;
  maxBytes: f64;
  ttl: f64;
  staleTtl: f64;
  numbers: f64;
  shardBits: u32;

  @inline static of(map: Named): Cache {
    return changetype<Cache>(map.extra);
  }

  /** Call before the object is published, with its limits in place. */
  format(): void {
    const shards = min(this.max / SHARD_ENTRIES, this.maxBytes / SHARD_BUDGET);
    // No segment may straddle two shards.
    while (this.shardBits < MIN_DEPTH && <f64>(2 << this.shardBits) <= shards) this.shardBits++;
  }

  /** The heap's map of claims, once this cache has had a load; see claims.ts. It is never destroyed. */
  @inline get claims(): Word<u32> {
    return field<Word<u32>, Cache>(this, LINE + 8);
  }
  @inline get clears(): Word<u32> {
    return field<Word<u32>, Cache>(this, LINE + 12);
  }
  /**
   * A shard's `total` as of its last unlocking. All are in one line,
   * which a write that evicts as much as it adds leaves unchanged.
   */
  @inline total(index: u32): Word<u64> {
    return field<Word<u64>, Cache>(this, TOTALS + (index << 3));
  }
  @inline get shardCount(): u32 {
    return 1 << this.shardBits;
  }
  @inline shard(index: u32): Shard {
    return field<Shard, Cache>(this, SHARDS + index * SHARD_BYTES);
  }
  @inline shardOf(hash: u64): u32 {
    return <u32>(((<u64>Hash.position(hash)) << this.shardBits) >> 32);
  }
  /** Only the slot's thread writes it. */
  @inline counter(slot: u32, counter: CacheCounter): Word<u64> {
    return word64(changetype<usize>(this) + COUNTERS + slot * LINE + ((<usize>counter) << 3));
  }
  @inline count(counter: CacheCounter): void {
    const word = this.counter(Self.slotNumber - 1, counter);
    word.poke(word.peek() + 1);
  }
}

export function cacheBytes(): u32 {
  return COUNTERS + Header.settings.maxThreads * LINE;
}
