// The shard whose lock the calling thread holds, and its entries in the table. Under that lock only the
// mover can change the shard's part of the table, and it leaves each key with an equal record. The
// caller is pinned throughout.

import { Shape, Status } from '../abi';
import { Named } from '../heap/names';
import { HOLDER } from '../map/bucket';
import { lockBucket } from '../map/bucket-lock';
import { Directory } from '../map/directory';
import { hashOf } from '../map/hash';
import { Journal } from '../map/journal';
import { Slot } from '../map/lookup';
import { Record } from '../map/record';
import { Locate } from '../map/segment';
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
  /** Set when a bucket's lock was not to be had. The work then stops. */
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

/** Where `lockEntry` found its entry. */
let lockedRoot: u32 = 0;
let lockedEntry: u32 = 0;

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

/** Locks the bucket of an entry that is there, and returns its slot; or 0, and then the work is stuck. */
function lockEntry(key: u64, record: Record): usize {
  const map = Held.map;
  Held.hash = hashOf(map, key);
  let status = Status.Retry;
  while (status === Status.Retry) {
    lockedRoot = map.root.load();
    lockedEntry = Directory.lookup(lockedRoot, Held.hash);
    const slot = slotOf(lockedEntry, key, <u32>record.identity, false);
    Journal.noteSegment(map, Locate.segment(lockedEntry));
    status = lockBucket(Locate.segment(lockedEntry), Slot.bucket(slot));
    if (status === Status.Ok) return slot;
  }
  Journal.strikeSegment();
  Held.isStuck = true;
  return 0;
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
  const bucket = Slot.bucket(slot);
  const state = bucket.state.peek() & ~HOLDER;
  Write.remove(Held.map, lockedRoot, lockedEntry, bucket, state, Slot.index(slot), Held.hash, recordIn(slot).address);
  Journal.strikeSegment();
  Watch.announce(Held.hash);
  uncount(record);
  if (counter) counter.poke(counter.peek() + 1);
}

/** Counts an entry that has expired as stale. The bucket's lock keeps the mover from losing the mark. */
export function countAsStale(key: u64, record: Record): void {
  const slot = lockEntry(key, record);
  if (!slot) return;
  Tenure.of(recordIn(slot)).isCountedStale = true;
  Slot.bucket(slot).unlock();
  Journal.strikeSegment();
  Held.shard.stale.poke(Held.shard.stale.peek() + 1);
}

/** For a record that was found under this locking. `Held.now` must be set if the shard has any deadline. */
export function isLive(record: Record): bool {
  return !Tenure.of(record).isCountedStale && !hasPassed(Tenure.of(record).expires, Held.now);
}
