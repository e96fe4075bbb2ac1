// The shard whose lock the calling thread holds, and access to that shard's entries in the table. Under that lock only
// the compactor can change the shard's part of the table, and the compactor leaves each key with an equal record. The
// caller is pinned throughout.

import { Shape, Status } from '../abi';
import { Named } from '../heap/names';
import { Bucket, HOLDER } from '../map/layout/bucket';
import { Directory } from '../map/layout/directory';
import { Hash } from '../map/layout/hash';
import { Record } from '../map/layout/record';
import { Locate, Size } from '../map/layout/segment';
import { lockBucket } from '../map/locks/bucket-lock';
import { findAway, Lookup, Slot } from '../map/read/lookup';
import { Journal } from '../map/recovery/journal';
import { Watch } from '../map/write/watch';
import { Write } from '../map/write/write';
import { Word } from '../sync/atomic';
import { hasPassed } from './clock';
import { Cache, costOf, EntryMetadata, Shard } from './layout';

export class LockedShard {
  static map: Named = changetype<Named>(0);
  static cache: Cache = changetype<Cache>(0);
  static shard: Shard = changetype<Shard>(0);
  static index: u32 = 0;
  /** The current time, if the work under the lock has needed it; otherwise 0. */
  static now: f64 = 0;
  /** Set when a bucket's lock could not be taken. The work under the shard's lock then stops. */
  static isStuck: bool = false;
  /** The hash of the key that was last looked for or removed. */
  static hash: u64 = 0;
}

/**
 * How a queue or the binary heap of deadlines refers to an entry: by its slot's key and a tag. The tag is the entry's
 * `queueId` in a queue, and the low half of its record's identity in a deadline.
 */
@unmanaged
export class Item {
  key: u64;
  tag: u32;
}
export const ITEM_BYTES: u32 = 12;

/**
 * Where the entry is that `findItem` or `findKey` last found. The location stays valid until the shard's next write, or
 * until the compactor replaces the entry's segment.
 */
class EntryLocation {
  static root: u32 = 0;
  /** The directory entry of the segment that holds the cache's entry. */
  static entry: u32 = 0;
  static slot: usize = 0;

  /** Loads the root and the directory's entry for `LockedShard.hash`. */
  @inline static locate(): void {
    EntryLocation.root = LockedShard.map.root.load();
    EntryLocation.entry = Directory.lookup(EntryLocation.root, LockedShard.hash);
  }

  /** Finds the record whose queue id or identity is `tag`. `shape` says only whether keys are wide. */
  @inline static findTagged(shape: Shape, key: u64, tag: u32, byQueueId: bool): Record | null {
    const entry = EntryLocation.entry;
    const segment = Locate.segment(entry);
    let bucket = Locate.home(entry, LockedShard.hash);
    for (let next = Size.buckets(entry) - 1; ; next++) {
      for (let slots = bucket.suggest(shape, key) & bucket.occupied; slots; slots &= slots - 1) {
        const record = Record.at(bucket.loadValue(shape, ctz(slots)));
        EntryLocation.slot = bucket.address | ctz(slots);
        if ((byQueueId ? EntryMetadata.of(record).queueId : <u32>record.identity) === tag) return record;
      }
      if (next >= segment.allBuckets) break;
      bucket = next < Size.buckets(entry) ? Locate.second(entry, LockedShard.hash) : segment.bucket(next);
    }
    return null;
  }

  @inline static findKey(shape: Shape, key: u64): Record | null {
    const home = Locate.home(EntryLocation.entry, LockedShard.hash);
    const state = home.state.load();
    EntryLocation.slot = Lookup.slotIn(home, state, shape, key);
    if (!EntryLocation.slot && state & Bucket.awayMarks(LockedShard.hash))
      EntryLocation.slot = findAway(EntryLocation.entry, state, shape, key, LockedShard.hash);
    return EntryLocation.slot ? recordIn(EntryLocation.slot) : null;
  }
}

function recordIn(slot: usize): Record {
  return Record.at(Slot.bucket(slot).loadValue(LockedShard.map.shape, Slot.index(slot)));
}

function findTagged(key: u64, tag: u32, byQueueId: bool): Record | null {
  EntryLocation.locate();
  if (Directory.isStatic(EntryLocation.root)) return null;
  if (LockedShard.map.shape & Shape.WideKey) return EntryLocation.findTagged(Shape.WideKey, key, tag, byQueueId);
  return EntryLocation.findTagged(Shape.Narrow, key, tag, byQueueId);
}

/** The item's record, or null if it has gone. */
export function findItem(item: Item, byQueueId: bool): Record | null {
  LockedShard.hash = Hash.of(LockedShard.map, item.key);
  return findTagged(item.key, item.tag, byQueueId);
}

/**
 * The record of the key in `Registers`, or null. The search needs no bucket's lock, because under the shard's lock no
 * key arrives or moves.
 */
export function findKey(key: u64, hash: u64): Record | null {
  LockedShard.hash = hash;
  EntryLocation.locate();
  const shape = <Shape>LockedShard.map.shape;
  return shape & Shape.RecordKey
    ? EntryLocation.findKey(Shape.RecordKey, key)
    : EntryLocation.findKey(shape & Shape.WideKey, key);
}

/** Locks the bucket of the entry that was last found. If it cannot, it sets `LockedShard.isStuck` and returns false. */
function lockEntry(key: u64, record: Record): bool {
  while (true) {
    const segment = Locate.segment(EntryLocation.entry);
    Journal.noteSegment(LockedShard.map, segment);
    const status = lockBucket(segment, Slot.bucket(EntryLocation.slot));
    if (status === Status.Ok) return true;
    Journal.clearSegment();
    LockedShard.isStuck = status !== Status.Retry;
    if (LockedShard.isStuck) return false;
    // The compactor has replaced the segment.
    findTagged(key, <u32>record.identity, false);
  }
}

/** Takes a record that has left the table out of the shard's totals. */
export function uncount(record: Record): void {
  const shard = LockedShard.shard;
  shard.count--;
  shard.bytes -= costOf(record);
  if (EntryMetadata.of(record).isCountedStale) shard.stale.poke(shard.stale.peek() - 1);
}

/** Removes the entry that was last found, and adds 1 to `counter` unless that is null. */
export function removeEntry(key: u64, record: Record, counter: Word<u64> | null): void {
  if (!lockEntry(key, record)) return;
  const slot = EntryLocation.slot;
  const bucket = Slot.bucket(slot);
  const state = bucket.state.peek() & ~HOLDER;
  Write.remove(
    LockedShard.map,
    EntryLocation.root,
    EntryLocation.entry,
    bucket,
    state,
    Slot.index(slot),
    LockedShard.hash,
    recordIn(slot).address,
  );
  Journal.clearSegment();
  Watch.announce(LockedShard.hash);
  uncount(record);
  if (counter) counter.poke(counter.peek() + 1);
}

/**
 * Counts the entry that was last found, which has expired, as stale. It locks the bucket, because otherwise the
 * compactor could replace the record with a copy that lacks the mark.
 */
export function countAsStale(key: u64, record: Record): void {
  if (!lockEntry(key, record)) return;
  const slot = EntryLocation.slot;
  EntryMetadata.of(recordIn(slot)).isCountedStale = true;
  Slot.bucket(slot).unlock();
  Journal.clearSegment();
  LockedShard.shard.stale.poke(LockedShard.shard.stale.peek() + 1);
}

/**
 * Whether a record that was found since the shard was locked is live. `LockedShard.now` must be set if the shard has
 * any deadline.
 */
export function isLive(record: Record): bool {
  return !EntryMetadata.of(record).isCountedStale && !hasPassed(EntryMetadata.of(record).expires, LockedShard.now);
}
