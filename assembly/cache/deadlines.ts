// A shard's entries that expire, in a binary heap with the earliest first. An item outlives an entry
// that is overwritten or removed, until it comes up or the heap is rebuilt from the table. A kill can
// leave the heap in any state, since the next holder of the lock rebuilds it.

import { Directory } from '../map/directory';
import { Record } from '../map/record';
import { Locate } from '../map/segment';
import { hasPassed } from './clock';
import { findItem, Held, Item, removeEntry } from './held';
import { costOf, Tenure } from './layout';
import { copyItem } from './vector';

/** An `Item`, and then its time. */
export const DEADLINE_ITEM_BYTES: u32 = 20;
const TIME: usize = 12;

export function deadlineAt(index: u32): Item {
  return changetype<Item>(Held.shard.deadlines.at(index, DEADLINE_ITEM_BYTES));
}

export function timeAt(index: u32): f64 {
  return load<f64>(changetype<usize>(deadlineAt(index)), TIME);
}

function copyDeadline(to: u32, from: u32): void {
  copyItem(changetype<usize>(deadlineAt(to)), changetype<usize>(deadlineAt(from)), DEADLINE_ITEM_BYTES);
}

/** There must be room. */
export function addDeadline(key: u64, record: Record): void {
  const expires = Tenure.of(record).expires;
  if (expires === Infinity) return;
  const tail = Held.shard.deadlines.tail;
  let index = tail.peek();
  tail.poke(index + 1);
  for (; index && timeAt((index - 1) >> 1) > expires; index = (index - 1) >> 1) copyDeadline(index, (index - 1) >> 1);
  const item = deadlineAt(index);
  item.key = key;
  item.tag = <u32>record.identity;
  store<f64>(changetype<usize>(item), expires, TIME);
}

function dropFirst(): void {
  const last = Held.shard.deadlines.length - 1;
  let index: u32 = 0;
  for (let child: u32 = 1; child < last; child = 2 * index + 1) {
    if (child + 1 < last && timeAt(child + 1) < timeAt(child)) child++;
    if (timeAt(child) >= timeAt(last)) break;
    copyDeadline(index, child);
    index = child;
  }
  copyDeadline(index, last);
  Held.shard.deadlines.tail.poke(last);
}

/** Deals with the earliest deadline if it is at or before `cutoff`. False if it is not. */
export function expireOne(cutoff: f64): bool {
  if (!Held.shard.deadlines.length || !hasPassed(timeAt(0), cutoff)) return false;
  const record = findItem(deadlineAt(0), false);
  if (record) removeEntry(deadlineAt(0).key, record, Held.shard.expirations);
  if (!Held.isStuck) dropFirst();
  return !Held.isStuck;
}

/** How many entries, of the item at `index` and those below it, have expired. */
export function countExpired(index: u32, moment: f64): u32 {
  if (index >= Held.shard.deadlines.length || !hasPassed(timeAt(index), moment)) return 0;
  const below = countExpired(2 * index + 1, moment) + countExpired(2 * index + 2, moment);
  return below + u32(findItem(deadlineAt(index), false) !== null);
}

/** Makes the shard's totals and deadlines agree with the table. A writer makes room for a deadline first, so all fit. */
export function recount(): void {
  const shard = Held.shard;
  const shape = Held.map.shape;
  const shift = 32 - <u64>Held.cache.shardBits;
  shard.count = 0;
  shard.bytes = 0;
  shard.deadlines.tail.poke(0);
  for (let position = (<u64>Held.index) << shift; position >> shift === Held.index; ) {
    const root = Held.map.root.load();
    if (Directory.isStatic(root)) return;
    const segment = Locate.segment(Directory.lookup(root, position << 32));
    for (let index: u32 = 0; index < segment.allBuckets; index++) {
      const bucket = segment.bucket(index);
      for (let slots = bucket.occupied; slots; slots &= slots - 1) {
        const record = Record.at(bucket.loadValue(shape, ctz(slots)));
        shard.count++;
        shard.bytes += costOf(record);
        addDeadline(bucket.peekKey(shape, ctz(slots)), record);
      }
    }
    position += segment.span;
  }
}
