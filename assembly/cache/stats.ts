// A cache's size and statistics, and the removal of expired entries.

import { Status } from '../abi';
import { Epoch } from '../heap/epoch';
import { Header } from '../heap/layout';
import { Named } from '../heap/names';
import { Registers } from '../heap/scratch';
import { Listed, ListedRow, listPinned } from '../map/list/cursor';
import { Retry } from '../map/write/retry';
import { finish } from '../map/write/write';
import { Self } from '../sync/self';
import { CacheCount, CacheCounter } from './abi';
import { lockShard, NO_SHARD, SLICE, Totals, trim, unlockShard } from './budget';
import { hasPassed, time } from './clock';
import { expireOne } from './deadlines';
import { Cache } from './layout';
import { metadataOf } from './read';

/** How many slices of a shard's due deadlines `cacheStats` handles. Beyond that, counting without a lock is quicker. */
const SLICES_OF_A_COUNT: u32 = 8;

/** How many entries have been removed since `cachePurge` began. */
let purged: u32 = 0;

/** Handles one slice, of up to `SLICE` due deadlines, of a shard. Returns `Status.Busy` if there may be more. */
function purgeSlice(map: Named, index: u32, moment: f64, mayTidy: bool): Status {
  const shard = Cache.of(map).shard(index);
  if (!shard.isDueAt(moment) && !shard.guard.isSuspect.load()) return Status.Ok;
  if (!lockShard(map, index)) return Status.LockTimeout;
  const before = shard.count;
  let steps: u32 = 0;
  while (steps < SLICE && expireOne(moment)) steps++;
  purged += before - shard.count;
  return unlockShard(steps < SLICE ? Status.Ok : Status.Busy, mayTidy);
}

/** Handles up to `slices` slices of a shard's due deadlines, or all of them if `slices` is 0. */
function purgeShard(map: Named, index: u32, moment: f64, slices: u32, mayTidy: bool): Status {
  let status = Status.Busy;
  do {
    Epoch.pin();
    while (Retry.shouldRepeat(purgeSlice(map, index, moment, mayTidy)));
    status = Retry.status;
    finish();
  } while (status === Status.Busy && --slices !== 0);
  return status;
}

/** Brings the cache back within its limits, in case a writer was killed between storing and evicting. */
function trimAfterKill(map: Named): Status {
  Epoch.pin();
  const status = trim(map, Cache.of(map).maxBytes, null, 0);
  finish();
  return status;
}

/**
 * Handles the deadlines that are due: up to `slices` slices in each shard, or all if that is 0. Returns
 * `Status.Present` if entries were removed, and `Status.Busy` if there is more to do. With a limit on slices, a shard
 * whose lock is stuck holds up no other.
 */
export function cachePurge(map: Named, slices: u32): Status {
  if (map.isClosed) return Status.Closed;
  const moment = time();
  let isBusy = false;
  let blocker: u32 = 0;
  purged = 0;
  for (let index: u32 = 0, end = Cache.of(map).shardCount; index < end; index++) {
    const status = purgeShard(map, index, moment, slices, true);
    if (status === Status.Busy) isBusy = true;
    if (status === Status.LockTimeout) blocker = Self.blocker;
    if (blocker && !slices) break;
  }
  if (isBusy) return Status.Busy;
  Self.blocker = blocker;
  const status = blocker ? Status.LockTimeout : trimAfterKill(map);
  return status === Status.Ok && purged ? Status.Present : status;
}

/** Counts a shard's live entries by looking at each one, without the shard's lock. */
function countLiveByListing(map: Named, index: u32, moment: f64): u32 {
  const shift = 32 - <u64>Cache.of(map).shardBits;
  let live: u32 = 0;
  for (let from = (<u64>index) << shift; from >> shift === index; from = Listed.end) {
    Epoch.pin();
    listPinned(map, <u32>from, u32.MAX_VALUE);
    for (let row: u32 = 0; row < Listed.count; row++) {
      live += u32(!hasPassed(metadataOf(ListedRow.at(Listed.rows, row)).expires, moment));
    }
    finish();
  }
  return live;
}

function countLive(map: Named, index: u32, moment: f64): u32 {
  const shard = Cache.of(map).shard(index);
  return shard.isDueAt(moment) ? countLiveByListing(map, index, moment) : shard.live.load();
}

/** How many entries are counted as stale. */
export function cacheStaleCount(map: Named): u32 {
  if (map.isClosed) return 0;
  const cache = Cache.of(map);
  let stale: u32 = 0;
  for (let index: u32 = 0; index < cache.shardCount; index++) stale += cache.shard(index).stale.load();
  return stale;
}

/**
 * Reports the cache's size and statistics. It first handles some of the due deadlines, in the shards that it can lock,
 * but its answer does not depend on getting any lock.
 */
export function cacheStats(map: Named): Status {
  if (map.isClosed) return Status.Closed;
  const cache = Cache.of(map);
  const moment = time();
  for (let index: u32 = 0; index < cache.shardCount; index++) purgeShard(map, index, moment, SLICES_OF_A_COUNT, false);
  trimAfterKill(map);
  let size: u32 = 0;
  let evictions: u64 = 0;
  let expirations: u64 = 0;
  for (let index: u32 = 0; index < cache.shardCount; index++) {
    size += countLive(map, index, moment);
    evictions += cache.shard(index).evictions.load();
    expirations += cache.shard(index).expirations.load();
  }
  Totals.add(cache, NO_SHARD);
  Registers.report(CacheCount.Size, <f64>size);
  Registers.report(CacheCount.Bytes, Totals.bytes);
  Registers.report(CacheCount.Evictions, <f64>evictions);
  Registers.report(CacheCount.Expirations, <f64>expirations);
  return Status.Ok;
}

export function cacheCount(map: Named, counter: CacheCounter): void {
  if (!map.isClosed) Cache.of(map).count(counter);
}

/** A counter's sum over all threads. Call it only after `cacheStats` has succeeded. */
export function cacheCounted(map: Named, counter: CacheCounter): f64 {
  let sum: u64 = 0;
  for (let slot: u32 = 0, end = Header.slotsUsed.load(); slot < end; slot++)
    sum += Cache.of(map).counter(slot, counter).load();
  return <f64>sum;
}
