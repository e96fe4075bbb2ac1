// The layout of a cache. A cache is a map whose records end with an `EntryMetadata`, plus up to eight shards. A shard
// covers the keys of one range of positions, and orders them for eviction and for expiry. Every write takes the lock of
// its key's shard; a read takes no lock.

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

/** The most uses that an entry saves up. With 1 instead of 3, real traces miss up to a percentage point more. */
export const MAX_USES: i32 = 3;
/** What an entry is charged, beyond its record, for its slot in the map and its item in the queues. */
const ENTRY_BYTES: u32 = 64;
/** What an entry that expires is also charged for its item among the deadlines. */
const DEADLINE_BYTES: u32 = 40;
/**
 * The least entries and bytes that a shard must be allowed. Each shard evicts by itself, which at this size is nearly
 * as good as one order for the whole cache.
 */
const SHARD_ENTRIES: f64 = CHECKED ? 8 : 512;
const SHARD_BUDGET: f64 = CHECKED ? 2048 : 524288;

/**
 * The end of a cache's record. An entry moves through these states:
 *
 * - Live, from its store until `expires`.
 * - Stale, for the cache's `staleTtl` after that. The entry is absent to every call but `fetch`, and still counts
 *   towards the budget. Time alone makes it stale; `expireOne` later sets `isCountedStale`, and takes the entry out of
 *   its shard's live count.
 * - Expired for good, after `staleTtl`. The entry is absent to every call, and waits for `expireOne` to remove it.
 *
 * In any state the entry can be evicted or deleted. A write never changes a record's expiry: it replaces the record
 * with a new one.
 */
@unmanaged
export class EntryMetadata {
  /** When the entry stops being live, or infinity. It is immutable, as are `queueId` and `ttl`. */
  expires: f64;
  /** Identifies the entry in its eviction queue. An overwrite inherits it, and so keeps the entry's place. */
  queueId: u32;
  private usesByte: u8;
  /** Whether the shard counts the entry as stale. It is set under both the shard's lock and the bucket's. */
  isCountedStale: bool;
  // The record has room for the fields below only if the entry expires.
  /** The time to live that the entry was given, which ends at `expires`. */
  ttl: f64;
  private backoffWord: u64;

  @inline static of(record: Record): EntryMetadata {
    return changetype<EntryMetadata>(record.tail);
  }
  /** How many more times eviction will spare the entry. It is only a hint: of two racing uses, one may be lost. */
  @inline get uses(): Word<u8> {
    return field<Word<u8>, EntryMetadata>(this, offsetof<EntryMetadata>('usesByte'));
  }
  /** Counts a use. A hot entry's count is at the limit, so its hits write nothing here. */
  @inline countUse(): void {
    const uses = this.uses.load();
    if (uses < <u8>MAX_USES) this.uses.store(uses + 1);
  }
  /** When a stale entry may next be refreshed; see loads.ts. It is only a hint. */
  @inline get backoff(): Word<u64> {
    return field<Word<u64>, EntryMetadata>(this, offsetof<EntryMetadata>('backoffWord'));
  }

  /** The entry's `ttl`, or infinity for an entry that never expires and so lacks that field. */
  get lifetime(): f64 {
    return this.expires < Infinity ? this.ttl : Infinity;
  }
  /** The milliseconds left. They never exceed `ttl`, despite rounding or a thread whose clock is a little behind. */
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

/** A shard of a cache. Its lock guards all but `lockWords`. The fields that are `Word`s may be read without it. */
@unmanaged
export class Shard {
  private lockWords: u64;
  bytes: u64;
  count: u32;
  /** The bytes written to this shard since the caches' share of the heap was last checked. */
  written: u32;

  @inline get guard(): ShardLock {
    return changetype<ShardLock>(this);
  }
  /** The shard's bytes divided by 8 in the low half, and its count of entries in the high half. */
  @inline get total(): u64 {
    return ((<u64>this.count) << 32) | (this.bytes >> 3);
  }
  /** Whether a deadline had come by `moment`, as of the last unlocking. */
  isDueAt(moment: f64): bool {
    const due = this.due.load();
    return due !== 0 && reinterpret<f64>(~due) <= moment;
  }
  /** The earliest deadline's bits, inverted so that 0 means no deadline. */
  @inline get due(): Word<u64> {
    return field<Word<u64>, Shard>(this, 24);
  }
  @inline get evictions(): Word<u64> {
    return field<Word<u64>, Shard>(this, 32);
  }
  @inline get expirations(): Word<u64> {
    return field<Word<u64>, Shard>(this, 40);
  }
  /** How many of the `count` entries are counted as stale. */
  @inline get stale(): Word<u32> {
    return field<Word<u32>, Shard>(this, 48);
  }
  /** `count` less `stale`, as of the last unlocking. It is the number of live entries until `due`. */
  @inline get live(): Word<u32> {
    return field<Word<u32>, Shard>(this, 52);
  }
  /** The shard's vectors by index: the probation queue, the main queue, the deadlines and the ghosts. */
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
  // The settings, which are immutable. They are in the order of `CacheLimit`.
  max: f64;
  maxBytes: f64;
  ttl: f64;
  staleTtl: f64;
  numbers: f64;
  shardBits: u32;

  @inline static of(map: Named): Cache {
    return changetype<Cache>(map.extra);
  }

  /** Chooses the number of shards. Call once the settings are in place, and before the cache is published. */
  format(): void {
    const shards = min(this.max / SHARD_ENTRIES, this.maxBytes / SHARD_BUDGET);
    // No segment may straddle two shards.
    while (this.shardBits < MIN_DEPTH && <f64>(2 << this.shardBits) <= shards) this.shardBits++;
  }

  /** The heap's map of claims, or 0 until this cache has had a load; see claims.ts. That map is never destroyed. */
  @inline get claims(): Word<u32> {
    return field<Word<u32>, Cache>(this, LINE + 8);
  }
  @inline get clears(): Word<u32> {
    return field<Word<u32>, Cache>(this, LINE + 12);
  }
  /**
   * A shard's `total` as of its last unlocking. The totals of all shards are in one cache line, which a write leaves
   * unchanged if it evicts as much as it adds.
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
  /** One thread slot's share of a counter. Only that slot's thread writes it. */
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
