// Locking a shard, and keeping the cache within its limits. A writer stores first, and then evicts from its own shard,
// so writers of different shards work in parallel. After it has published its shard's totals, a writer reads those of
// all shards again. So if two writers each took the last free place, at least one of them sees the other's entry.

import { Status } from '../abi';
import { Named } from '../heap/names';
import { Thread } from '../heap/thread';
import { Record } from '../map/layout/record';
import { Retry } from '../map/write/retry';
import { timeOfWrite } from './clock';
import { DEADLINE_ITEM_BYTES, expireOne, recount, timeAt } from './deadlines';
import { dropDeadItems, evictOne, repairQueue } from './eviction';
import { Cache, DEADLINES, GHOSTS } from './layout';
import { ITEM_BYTES, LockedShard } from './locked-shard';

/** The most entries that are removed before the shard's lock is released. */
export const SLICE: u32 = 256;
export const NO_SHARD = u32.MAX_VALUE;
/** How many entries a writer marks as stale, while it looks for an expired one to remove, before it evicts instead. */
const MAX_MADE_STALE: u32 = 8;
/** Below this fraction of an equal share of the cache's limit, a shard leaves evicting to the largest shard. */
const SMALL_SHARD: f64 = 0.75;

let shardsHeld: u32 = 0;

export function selectShard(map: Named, index: u32): void {
  LockedShard.map = map;
  LockedShard.cache = Cache.of(map);
  LockedShard.shard = LockedShard.cache.shard(index);
  LockedShard.index = index;
  LockedShard.isStuck = false;
}

/**
 * Locks a shard, and repairs it if it is suspect. The caller is pinned, and may hold shards of lower index. Returns
 * false if the lock could not be taken.
 */
export function lockShard(map: Named, index: u32): bool {
  selectShard(map, index);
  // If the thread slot notes no shards, any count in `shardsHeld` is left over from a call that was cut short.
  if (!Thread.current.shards.peek()) shardsHeld = 0;
  Thread.current.shards.poke(changetype<u32>(LockedShard.cache.shard(0)));
  const guard = LockedShard.shard.guard;
  if (!guard.lock.acquire()) {
    if (shardsHeld === 0) Thread.current.shards.poke(0);
    return false;
  }
  shardsHeld++;
  if (guard.isSuspect.peek()) {
    repairQueue(LockedShard.shard.probation);
    repairQueue(LockedShard.shard.main);
    recount();
    guard.isSuspect.store(0);
  }
  return true;
}

/** Drops the items of entries that have gone, once there are many, and shrinks vectors that are far too large. */
function tidy(): void {
  const shard = LockedShard.shard;
  const maxItems: u32 = 2 * shard.count + 32;
  if (shard.probation.length + shard.main.length > maxItems) {
    dropDeadItems(shard.probation);
    dropDeadItems(shard.main);
  }
  if (shard.deadlines.length > maxItems) recount();
  if (LockedShard.cache.total(LockedShard.index).peek() === shard.total) return;
  for (let index: u32 = 0; index < GHOSTS; index++) {
    const vector = shard.vector(index);
    if (vector.capacity > 2 * maxItems) vector.fit(index === DEADLINES ? DEADLINE_ITEM_BYTES : ITEM_BYTES);
  }
}

/**
 * Publishes the shard's totals and unlocks it. Returns `Status.LockTimeout` if `LockedShard.isStuck`, and otherwise
 * `status`. Without `mayTidy`, it leaves the occasional pass over the shard's entries to the lock's next holder.
 */
export function unlockShard(status: Status, mayTidy: bool = true): Status {
  const shard = LockedShard.shard;
  const published = LockedShard.cache.total(LockedShard.index);
  if (!shard.count && published.peek()) shard.discardVectors();
  if (mayTidy) tidy();
  if (published.peek() !== shard.total) published.store(shard.total);
  const live = shard.count - shard.stale.peek();
  if (shard.live.peek() !== live) shard.live.store(live);
  // `due` is stored after `live`, and `countLive` loads them in the opposite order. So a thread that finds nothing due
  // also finds the live count that goes with that.
  const due = shard.deadlines.length ? ~reinterpret<u64>(timeAt(0)) : 0;
  if (shard.due.peek() !== due) shard.due.store(due);
  shard.guard.lock.release();
  if (--shardsHeld === 0) Thread.current.shards.poke(0);
  return LockedShard.isStuck ? Status.LockTimeout : status;
}

/** The sums of the totals that a cache's shards have published. */
export class Totals {
  static count: f64 = 0;
  static bytes: f64 = 0;

  static add(cache: Cache, except: u32): void {
    let sum: u64 = 0;
    for (let index: u32 = 0, end = cache.shardCount; index < end; index++) sum += cache.total(index).load();
    // Only this thread changes the total of a shard that it holds.
    if (except !== NO_SHARD) sum -= cache.total(except).peek();
    Totals.count = <f64>(<u32>(sum >> 32));
    Totals.bytes = 8 * <f64>(<u32>sum);
  }
}

/**
 * Removes entries of the locked shard, expired ones first, until the cache is within `budget` and its `max`. It never
 * evicts `spared`. It stops evicting when the shard is well below its share, so that the largest shard gives up entries
 * instead; with `mustRemoveOne` it removes at least one first. Returns true if it has seen the cache within its limits.
 */
export function trimShard(budget: f64, spared: Record | null, mustRemoveOne: bool): bool {
  const cache = LockedShard.cache;
  const shard = LockedShard.shard;
  let madeStale: u32 = 0;
  Totals.add(cache, LockedShard.index);
  for (let removed: u32 = 0; removed < SLICE && !LockedShard.isStuck && shard.count > u32(spared !== null); removed++) {
    const byBytes = Totals.bytes + <f64>shard.bytes > budget;
    if (!byBytes && Totals.count + <f64>shard.count <= cache.max) return true;
    const share = byBytes ? <f64>shard.bytes / budget : <f64>shard.count / cache.max;
    const stale = shard.stale.peek();
    // An entry that only becomes stale frees nothing, and there may be very many such entries.
    if (expireOne(LockedShard.now) && (shard.stale.peek() <= stale || ++madeStale < MAX_MADE_STALE)) continue;
    if (LockedShard.isStuck || (share * <f64>cache.shardCount < SMALL_SHARD && (!mustRemoveOne || removed))) break;
    evictOne(spared);
  }
  return false;
}

/** The shard with the most bytes or entries, among those that have an entry to evict; or `NO_SHARD`. */
function largestShard(cache: Cache, byBytes: bool, sparedIn: u32): u32 {
  let largest = NO_SHARD;
  let most: u32 = 0;
  for (let index: u32 = 0; index < cache.shardCount; index++) {
    const total = cache.total(index).load();
    const amount = <u32>(byBytes ? total : total >> 32);
    if (<u32>(total >> 32) <= u32(index === sparedIn) || amount <= most) continue;
    largest = index;
    most = amount;
  }
  return largest;
}

/**
 * Evicts from the largest shards until the cache is within `budget` and its `max`, or has only `spared`: the entry that
 * this thread has just stored, in shard `sparedIn`. The caller is pinned, and holds no lock.
 */
export function trim(map: Named, budget: f64, spared: Record | null, sparedIn: u32): Status {
  const cache = Cache.of(map);
  while (true) {
    Totals.add(cache, NO_SHARD);
    if (Totals.bytes <= budget && Totals.count <= cache.max) return Status.Ok;
    const index = largestShard(cache, Totals.bytes > budget, spared ? sparedIn : NO_SHARD);
    if (index === NO_SHARD) return Status.Ok;
    let status = Status.LockTimeout;
    if (lockShard(map, index)) {
      LockedShard.now = timeOfWrite();
      trimShard(budget, index === sparedIn ? spared : null, true);
      status = unlockShard(Status.Ok);
    }
    if (!Retry.shouldRepeat(status) && Retry.status < Status.Ok) return Retry.status;
  }
}
