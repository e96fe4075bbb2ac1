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
import { Fate, Locate } from '../map/segment';
import { SegmentLock } from '../map/segment-lock';
import { Write } from '../map/write';
import { Word } from '../sync/atomic';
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

/** Removes an entry that is there, and counts it unless `counter` is null. */
export function removeEntry(key: u64, record: Record, counter: Word<u64> | null): void {
  const map = Held.map;
  const hash = hashOf(map, key);
  Held.hash = hash;
  let slot: usize = 0;
  while (!slot) {
    const entry = Directory.lookup(map.root.load(), hash);
    const segment = Locate.segment(entry);
    Held.isStuck = !SegmentLock.acquire(map, segment);
    if (Held.isStuck) return;
    if (segment.fate.peek() === Fate.Current) {
      slot = slotOf(entry, key, <u32>record.identity, false);
      Write.removeLocked(segment, slot, recordIn(slot).address);
    }
    const isSparse = segment.count.peek() < segment.shrinkBelow;
    SegmentLock.release(segment);
    if (isSparse) shrink(map, hash);
  }
  Held.shard.count--;
  Held.shard.bytes -= costOf(record);
  if (counter) counter.poke(counter.peek() + 1);
}
