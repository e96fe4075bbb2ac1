// Which entry goes: S3-FIFO. A new entry joins a short queue, and leaves the cache at its head unless it
// has been used, so a scan passes through and disturbs nothing else. A used one moves to the main queue,
// where each use earns another round, up to three. A key that comes back soon after leaving the short
// queue is remembered by a ghost, and goes straight to the main one.
//
// Every entry has an item in a queue after every store: an item is added before its entry, and taken off
// after it has gone or been queued again. Items without an entry are skipped, and a second one does no harm.

import { Record } from '../map/layout/record';
import { EntryMetadata, MAX_USES } from './layout';
import { findItem, ITEM_BYTES, Item, LockedShard, removeEntry } from './locked-shard';
import { Vector } from './vector';

/** The short queue's share of a shard's entries is one in this many. */
const PROBATION_SHARE: u32 = 10;

export function itemAt(queue: Vector, index: u32): Item {
  return changetype<Item>(queue.at(index, ITEM_BYTES));
}

/** A queue always has room for this, when one is taken off next. */
function append(queue: Vector, key: u64, queueId: u32): void {
  const tail = queue.tail.peek();
  itemAt(queue, tail).key = key;
  itemAt(queue, tail).tag = queueId;
  queue.tail.poke(tail + 1);
}

function advance(queue: Vector): void {
  queue.head.poke(queue.head.peek() + 1);
}

/** A kill between `append` and `advance` has used up the spare place, and left a second item at the head. */
export function repairQueue(queue: Vector): void {
  if (queue.length && queue.length === queue.capacity) advance(queue);
}

/** One of a table of 16-bit marks, in which each new one displaces whichever was in its place. */
function ghostOf(hash: u64): usize {
  return LockedShard.shard.ghosts.at(<u32>hash, 2);
}

function markOf(hash: u64): u16 {
  return <u16>(hash >> 32) | 1;
}

function leaveGhost(hash: u64): void {
  const ghosts = LockedShard.shard.ghosts;
  const count = LockedShard.shard.count + 8;
  if (count > 2 * ghosts.capacity || count << 2 < ghosts.capacity) ghosts.resize(2 << (31 - clz(count)), 2);
  if (ghosts.capacity) store<u16>(ghostOf(hash), markOf(hash));
}

/** Call before inserting the entry. False if the heap is full. */
export function enqueue(key: u64, hash: u64, queueId: u32): bool {
  const shard = LockedShard.shard;
  const hasGhost = shard.ghosts.capacity !== 0 && load<u16>(ghostOf(hash)) === markOf(hash);
  const queue = hasGhost ? shard.main : shard.probation;
  if (!queue.fit(ITEM_BYTES)) return false;
  append(queue, key, queueId);
  return true;
}

/** Evicts one entry other than `spared`, which may be null. There must be one. */
export function evictOne(spared: Record | null): void {
  const shard = LockedShard.shard;
  // Readers could mark entries as fast as they are passed, so after enough rounds to spend all uses, they no longer count.
  let secondChances = (MAX_USES + 1) * <i32>(shard.probation.length + shard.main.length);
  let avoided: Vector | null = null;
  while (true) {
    let queue = shard.probation.length * PROBATION_SHARE > shard.count + PROBATION_SHARE ? shard.probation : shard.main;
    const other = queue === shard.main ? shard.probation : shard.main;
    if (other.length && (!queue.length || queue === avoided)) queue = other;
    const item = itemAt(queue, queue.head.peek());
    const key = item.key;
    const record = findItem(item, true);
    avoided = null;
    if (record) {
      const metadata = EntryMetadata.of(record);
      const uses = metadata.uses.load();
      if (spared && metadata.queueId === EntryMetadata.of(spared).queueId) {
        append(queue, key, metadata.queueId);
        avoided = queue;
      } else if (secondChances-- > 0 && uses && (queue === shard.main || shard.main.fit(ITEM_BYTES))) {
        metadata.uses.store(queue === shard.main ? uses - 1 : 0);
        append(shard.main, key, metadata.queueId);
      } else {
        removeEntry(key, record, shard.evictions);
        if (LockedShard.isStuck) return;
        advance(queue);
        if (queue === shard.probation) leaveGhost(LockedShard.hash);
        return;
      }
    }
    advance(queue);
  }
}

/** Drops the items of entries that have gone, and keeps the order of the rest. */
export function dropDeadItems(queue: Vector): void {
  for (let left = queue.length; left; left--) {
    const item = itemAt(queue, queue.head.peek());
    if (findItem(item, true)) append(queue, item.key, item.tag);
    advance(queue);
  }
}
