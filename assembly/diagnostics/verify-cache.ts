// The verifier's part for a cache: its totals, queues and deadlines agree with its table.

import { selectShard } from '../cache/budget';
import { deadlineOf, entryDueAt, timeAt } from '../cache/deadlines';
import { itemAt } from '../cache/eviction';
import { Cache, costOf, EntryMetadata } from '../cache/layout';
import { findItem, LockedShard } from '../cache/locked-shard';
import { Vector } from '../cache/vector';
import { Named } from '../heap/names';
import { Invariant } from '../invariants';
import { Directory } from '../map/layout/directory';
import { Record } from '../map/layout/record';
import { Check } from '../sync/check';
import { reached } from '../sync/host';

// Offsets that the verifier adds to a record's address for `reached`, to note that a queue or a deadline has it.
const QUEUED: usize = 1;
const TIMED: usize = 2;

/** The stale entries that `verifyEntries` has met. */
let stale: u32 = 0;

function noteReached(record: Record | null, offset: usize): void {
  if (record) reached(record.address + offset);
}

function noteQueued(queue: Vector): void {
  for (let index = queue.head.peek(); index !== queue.tail.peek(); index++)
    noteReached(findItem(itemAt(queue, index), true), QUEUED);
}

export function verifyCache(map: Named): void {
  const cache = Cache.of(map);
  for (let index: u32 = 0; index < cache.shardCount; index++) {
    selectShard(map, index);
    const shard = LockedShard.shard;
    Check.that(shard.guard.lock.holder === 0, Invariant.NoLockIsHeld, changetype<usize>(shard));
    noteQueued(shard.probation);
    noteQueued(shard.main);
    // After a kill, only the queues are sure to be valid until the shard is next locked.
    const isSuspect = shard.guard.isSuspect.peek() !== 0;
    for (let at: u32 = 0; !isSuspect && at < shard.deadlines.length; at++) {
      noteReached(entryDueAt(at), TIMED);
      Check.that(
        at === 0 || timeAt((at - 1) >> 1) <= timeAt(at),
        Invariant.DeadlinesAreInOrder,
        changetype<usize>(shard),
      );
    }
    const total = verifyEntries(map, index, isSuspect);
    const countsAgree = stale === shard.stale.peek() && shard.live.load() === shard.count - stale;
    const agree = countsAgree && total === shard.total && total === cache.total(index).load();
    Check.that(isSuspect || agree, Invariant.TotalsMatchEntries, changetype<usize>(shard));
  }
}

/** Checks that each of a shard's entries has its items, and returns what the shard's `total` should be. */
function verifyEntries(map: Named, shardIndex: u32, isSuspect: bool): u64 {
  const root = map.root.load();
  const directory = Directory.of(root);
  let total: u64 = 0;
  stale = 0;
  for (let index: u32 = 0; !Directory.isStatic(root) && index < directory.length; ) {
    const segment = directory.segmentAt(index);
    index = directory.endOfRun(index, segment);
    if (Cache.of(map).shardOf((<u64>segment.start) << 32) !== shardIndex) continue;
    for (let at: u32 = 0; at < segment.allBuckets; at++) {
      for (let slots = segment.bucket(at).occupied; slots; slots &= slots - 1) {
        const record = Record.at(segment.bucket(at).peekValue(map.shape, ctz(slots)));
        const isTimed = isSuspect || deadlineOf(record) === Infinity || !reached(record.address + TIMED);
        Check.that(!reached(record.address + QUEUED) && isTimed, Invariant.EntryIsQueued, record.address);
        stale += u32(EntryMetadata.of(record).isCountedStale);
        total += ((<u64>1) << 32) | (costOf(record) >> 3);
      }
    }
  }
  return total;
}
