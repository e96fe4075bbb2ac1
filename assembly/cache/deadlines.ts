// Expiry. Each shard keeps the deadlines of its entries in a binary heap, the earliest first. An entry's first deadline
// is its expiry. If the cache keeps stale entries, the entry is then counted as stale, and gets a second deadline for
// its removal. So once a shard's due deadlines have been handled, its totals say how many entries are live.
//
// When an entry is overwritten, touched or removed, its item stays in the binary heap until it comes to the top or
// `recount` rebuilds the binary heap from the table. A kill may leave the items in any state, because the next holder
// of the lock then calls `recount`.

import { Directory } from '../map/layout/directory';
import { Record } from '../map/layout/record';
import { Locate } from '../map/layout/segment';
import { hasPassed } from './clock';
import { costOf, EntryMetadata } from './layout';
import { countAsStale, findItem, Item, LockedShard, removeEntry } from './locked-shard';
import { copyItem } from './vector';

/** A deadline is an `Item` followed by its time. */
export const DEADLINE_ITEM_BYTES: u32 = 20;
const TIME: usize = 12;

export function deadlineAt(index: u32): Item {
  return changetype<Item>(LockedShard.shard.deadlines.at(index, DEADLINE_ITEM_BYTES));
}

export function timeAt(index: u32): f64 {
  return load<f64>(changetype<usize>(deadlineAt(index)), TIME);
}

function copyDeadline(to: u32, from: u32): void {
  copyItem(changetype<usize>(deadlineAt(to)), changetype<usize>(deadlineAt(from)), DEADLINE_ITEM_BYTES);
}

/** The time of the entry's next deadline, or infinity. */
export function deadlineOf(record: Record): f64 {
  const metadata = EntryMetadata.of(record);
  return metadata.expires + (metadata.isCountedStale ? LockedShard.cache.staleTtl : 0);
}

/** The entry whose next deadline is the item at `index`, or null. */
export function entryDueAt(index: u32): Record | null {
  const record = findItem(deadlineAt(index), false);
  return record !== null && deadlineOf(record) === timeAt(index) ? record : null;
}

/** Adds a deadline, unless `time` is infinite. The caller has made room in the vector. */
export function addDeadline(key: u64, record: Record, time: f64): void {
  if (time === Infinity) return;
  const tail = LockedShard.shard.deadlines.tail;
  let index = tail.peek();
  tail.poke(index + 1);
  for (; index && timeAt((index - 1) >> 1) > time; index = (index - 1) >> 1) copyDeadline(index, (index - 1) >> 1);
  const item = deadlineAt(index);
  item.key = key;
  item.tag = <u32>record.identity;
  store<f64>(changetype<usize>(item), time, TIME);
}

function dropFirst(): void {
  const last = LockedShard.shard.deadlines.length - 1;
  let index: u32 = 0;
  for (let child: u32 = 1; child < last; child = 2 * index + 1) {
    if (child + 1 < last && timeAt(child + 1) < timeAt(child)) child++;
    if (timeAt(child) >= timeAt(last)) break;
    copyDeadline(index, child);
    index = child;
  }
  copyDeadline(index, last);
  LockedShard.shard.deadlines.tail.poke(last);
}

/** Handles the earliest deadline if it is at or before `moment`. False if none is due, or `LockedShard.isStuck`. */
export function expireOne(moment: f64): bool {
  if (!LockedShard.shard.deadlines.length || !hasPassed(timeAt(0), moment)) return false;
  const key = deadlineAt(0).key;
  const record = entryDueAt(0);
  const removal = record ? EntryMetadata.of(record).expires + LockedShard.cache.staleTtl : 0;
  const isKept = record !== null && !hasPassed(removal, moment);
  if (isKept) countAsStale(key, record as Record);
  else if (record) removeEntry(key, record, LockedShard.shard.expirations);
  if (LockedShard.isStuck) return false;
  dropFirst();
  if (isKept) addDeadline(key, record as Record, removal);
  return true;
}

/**
 * Rebuilds the shard's totals and deadlines from the table. All deadlines fit, because a writer makes room for its
 * entry's deadline before it stores the entry.
 */
export function recount(): void {
  const shard = LockedShard.shard;
  const shape = LockedShard.map.shape;
  const shift = 32 - <u64>LockedShard.cache.shardBits;
  shard.count = 0;
  shard.bytes = 0;
  shard.stale.poke(0);
  shard.deadlines.tail.poke(0);
  for (let position = (<u64>LockedShard.index) << shift; position >> shift === LockedShard.index; ) {
    const root = LockedShard.map.root.load();
    if (Directory.isStatic(root)) return;
    const segment = Locate.segment(Directory.lookup(root, position << 32));
    for (let index: u32 = 0; index < segment.allBuckets; index++) {
      const bucket = segment.bucket(index);
      for (let slots = bucket.occupied; slots; slots &= slots - 1) {
        const record = Record.at(bucket.loadValue(shape, ctz(slots)));
        shard.count++;
        shard.bytes += costOf(record);
        if (EntryMetadata.of(record).isCountedStale) shard.stale.poke(shard.stale.peek() + 1);
        addDeadline(bucket.peekKey(shape, ctz(slots)), record, deadlineOf(record));
      }
    }
    position += segment.span;
  }
}
