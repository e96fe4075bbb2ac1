// Eviction, by S3-FIFO. A new entry joins the short probation queue, and leaves the cache when it reaches the head
// unless it has been used. So a scan passes through without disturbing anything else. A used entry moves to the main
// queue, where each use earns it another round, up to three. A key that is evicted from probation leaves a ghost, a
// small fingerprint. If the key comes back while its ghost remains, it goes straight to the main queue.
//
// Every entry has an item in a queue after every store. An item is added before its entry is inserted, and taken off
// only after the entry has gone or been queued again. An item without an entry is skipped, and a duplicate item does no
// harm.

import { Record } from '../map/layout/record';
import { EntryMetadata, MAX_USES } from './layout';
import { findItem, ITEM_BYTES, Item, LockedShard, removeEntry } from './locked-shard';
import { powerOfTwoAbove, Vector } from './vector';

/** The probation queue's share of a shard's entries is one in this many. */
const PROBATION_SHARE: u32 = 10;

export function itemAt(queue: Vector, index: u32): Item {
  return changetype<Item>(queue.at(index, ITEM_BYTES));
}

/** Adds an item at the tail. A queue keeps one spare place, so there is always room if `advance` is called next. */
function append(queue: Vector, key: u64, queueId: u32): void {
  const tail = queue.tail.peek();
  itemAt(queue, tail).key = key;
  itemAt(queue, tail).tag = queueId;
  queue.tail.poke(tail + 1);
}

function advance(queue: Vector): void {
  queue.head.poke(queue.head.peek() + 1);
}

/** Undoes the effect of a kill between `append` and `advance`: a full queue, with a duplicate item at its head. */
export function repairQueue(queue: Vector): void {
  if (queue.length && queue.length === queue.capacity) advance(queue);
}

/** The address of a hash's ghost, in a table of 16-bit fingerprints. A new ghost overwrites the one in its place. */
function ghostOf(hash: u64): usize {
  return LockedShard.shard.ghosts.at(<u32>hash, 2);
}

function markOf(hash: u64): u16 {
  return <u16>(hash >> 32) | 1;
}

function leaveGhost(hash: u64): void {
  const ghosts = LockedShard.shard.ghosts;
  const count = LockedShard.shard.count + 8;
  if (count > 2 * ghosts.capacity || count << 2 < ghosts.capacity) ghosts.resize(powerOfTwoAbove(count), 2);
  if (ghosts.capacity) store<u16>(ghostOf(hash), markOf(hash));
}

/** Queues a new entry. Call before inserting the entry. Returns false if the heap is full. */
export function enqueue(key: u64, hash: u64, queueId: u32): bool {
  const shard = LockedShard.shard;
  const hasGhost = shard.ghosts.capacity !== 0 && load<u16>(ghostOf(hash)) === markOf(hash);
  const queue = hasGhost ? shard.main : shard.probation;
  if (!queue.fit(ITEM_BYTES)) return false;
  append(queue, key, queueId);
  return true;
}

/** Evicts one entry other than `spared`, which may be null. The shard must have such an entry. */
export function evictOne(spared: Record | null): void {
  const shard = LockedShard.shard;
  // Readers could mark entries as used as fast as this loop passes them. So after enough rounds to spend all saved
  // uses, it ignores uses.
  let secondChances = (MAX_USES + 1) * <i32>(shard.probation.length + shard.main.length);
  let avoided: Vector | null = null;
  while (true) {
    const isProbationOverShare = shard.probation.length * PROBATION_SHARE > shard.count + PROBATION_SHARE;
    let queue = isProbationOverShare ? shard.probation : shard.main;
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
