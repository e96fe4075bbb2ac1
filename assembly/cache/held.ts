// The shard whose lock the calling thread holds, and its entries in the table. Under that lock only the
// mover can change the shard's part of the table, and it leaves each key with an equal record. The
// caller is pinned throughout.

import { Shape } from '../abi';
import { Named } from '../heap/names';
import { Directory } from '../map/directory';
import { hashOf } from '../map/hash';
import { Slot } from '../map/lookup';
import { Record } from '../map/record';
import { shrink } from '../map/resize';
import { Fate, Locate, Segment } from '../map/segment';
import { SegmentLock } from '../map/segment-lock';
import { Watch } from '../map/watch';
import { Write } from '../map/write';
import { Word } from '../sync/atomic';
import { hasPassed } from './clock';
import { Cache, costOf, Shard, Tenure } from './layout';

export class Held {
  static map: Named = changetype<Named>(0);
  static cache: Cache = changetype<Cache>(0);
  static shard: Shard = changetype<Shard>(0);
  static index: u32 = 0;
  /** The time, if the work has needed it; otherwise 0. */
  static now: f64 = 0;
  /** Set when a segment's lock was not to be had. The work then stops. */
  static isStuck: bool = false;
  /** Of the key that was last looked for or removed. */
  static hash: u64 = 0;
}

/** How a queue or the deadlines name an entry: by its slot's key, and its ticket or its record's identity. */
@unmanaged
export class Item {
  key: u64;
  tag: u32;
}
export const ITEM_BYTES: u32 = 12;

let lockedSegment = changetype<Segment>(0);

function recordIn(slot: usize): Record {
  return Record.at(Slot.bucket(slot).loadValue(Held.map.shape, Slot.index(slot)));
}

function slotOf(entry: u32, key: u64, tag: u32, byTicket: bool): usize {
  const shape = <Shape>Held.map.shape;
  const hash = Held.hash;
  const segment = Locate.segment(entry);
  let bucket = Locate.home(entry, hash);
  for (let next = segment.hashedBuckets - 1; ; next++) {
    for (let slots = bucket.suggest(shape, key) & bucket.occupied; slots; slots &= slots - 1) {
      const record = recordIn(bucket.address | ctz(slots));
      if ((byTicket ? Tenure.of(record).ticket : <u32>record.identity) === tag) return bucket.address | ctz(slots);
    }
    if (next === segment.allBuckets) break;
    bucket = next < segment.hashedBuckets ? Locate.second(entry, hash) : segment.bucket(next);
  }
  return 0;
}

/** The item's record, or null if it has gone. */
export function findItem(item: Item, byTicket: bool): Record | null {
  const root = Held.map.root.load();
  Held.hash = hashOf(Held.map, item.key);
  const slot: usize = Directory.isStatic(root)
    ? 0
    : slotOf(Directory.lookup(root, Held.hash), item.key, item.tag, byTicket);
  return slot ? recordIn(slot) : null;
}

/** Locks the segment of an entry that is there, and returns its slot; or 0, and then the work is stuck. */
function lockEntry(key: u64, record: Record): usize {
  const map = Held.map;
  Held.hash = hashOf(map, key);
  while (true) {
    const entry = Directory.lookup(map.root.load(), Held.hash);
    lockedSegment = Locate.segment(entry);
    Held.isStuck = !SegmentLock.acquire(map, lockedSegment);
    if (Held.isStuck) return 0;
    if (lockedSegment.fate.peek() === Fate.Current) return slotOf(entry, key, <u32>record.identity, false);
    SegmentLock.release(lockedSegment);
  }
}

/** Takes a record that has left the table out of the shard's totals. */
export function uncount(record: Record): void {
  const shard = Held.shard;
  shard.count--;
  shard.bytes -= costOf(record);
  if (Tenure.of(record).isCountedStale) shard.stale.poke(shard.stale.peek() - 1);
}

/** Removes an entry that is there, and counts it unless `counter` is null. */
export function removeEntry(key: u64, record: Record, counter: Word<u64> | null): void {
  const slot = lockEntry(key, record);
  if (!slot) return;
  const segment = lockedSegment;
  Write.removeLocked(segment, slot, recordIn(slot).address);
  const isSparse = segment.count.peek() < segment.shrinkBelow;
  SegmentLock.release(segment);
  Watch.announce(Held.hash);
  if (isSparse) shrink(Held.map, Held.hash);
  uncount(record);
  if (counter) counter.poke(counter.peek() + 1);
}

/** Counts an entry that has expired as stale. The segment's lock keeps the mover from losing the mark. */
export function countAsStale(key: u64, record: Record): void {
  const slot = lockEntry(key, record);
  if (!slot) return;
  Tenure.of(recordIn(slot)).isCountedStale = true;
  SegmentLock.release(lockedSegment);
  Held.shard.stale.poke(Held.shard.stale.peek() + 1);
}

/** For a record that was found under this locking. `Held.now` must be set if the shard has any deadline. */
export function isLive(record: Record): bool {
  return !Tenure.of(record).isCountedStale && !hasPassed(Tenure.of(record).expires, Held.now);
}
