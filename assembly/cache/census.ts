// Counting a cache, and clearing away what has expired.

import { Status } from '../abi';
import { Epoch } from '../heap/epoch';
import { Header } from '../heap/layout';
import { Named } from '../heap/names';
import { Registers } from '../heap/scratch';
import { Obstacle } from '../map/obstacle';
import { finish } from '../map/write';
import { CacheCount } from './abi';
import { lockShard, NO_SHARD, SLICE, Totals, trim, unlockShard } from './budget';
import { time } from './clock';
import { countExpired, expireOne } from './deadlines';
import { Held } from './held';
import { Cache } from './layout';

/** What the last `purge` has removed, and how many expired entries it has left. */
let purged: u32 = 0;
let stale: u32 = 0;

/** `Status.Retry` if there is more to do. */
function purgeSlice(map: Named, index: u32, moment: f64, grace: f64, counts: bool): Status {
  const shard = Cache.of(map).shard(index);
  const due = shard.due.load();
  const isDue = due !== 0 && reinterpret<f64>(~due) <= moment - (counts ? 0 : grace);
  if (!isDue && !shard.guard.isSuspect.load()) return Status.Ok;
  if (!lockShard(map, index)) return Status.LockTimeout;
  const before = shard.count;
  let steps: u32 = 0;
  while (steps < SLICE && expireOne(moment - grace)) steps++;
  purged += before - shard.count;
  if (steps < SLICE && counts && !Held.isStuck) stale += countExpired(0, moment);
  return unlockShard(steps < SLICE ? Status.Ok : Status.Retry);
}

function purge(map: Named, grace: f64, slices: u32, counts: bool): Status {
  if (map.isClosed) return Status.Closed;
  const cache = Cache.of(map);
  const moment = time();
  purged = stale = 0;
  for (let index: u32 = 0; index < cache.shardCount; ) {
    Epoch.pin();
    while (Obstacle.overcome(purgeSlice(map, index, moment, grace, counts)));
    const status = Obstacle.status;
    finish();
    if (status < Status.Ok) return status;
    if (status === Status.Ok) index++;
    else if (--slices === 0) return Status.Busy;
  }
  // A killed writer may have left one entry too many.
  Epoch.pin();
  const status = trim(map, cache.maxBytes, null, 0);
  finish();
  return status;
}

/**
 * Removes the entries that expired `grace` milliseconds ago. `Status.Present` if there were any, and
 * `Status.Busy` if there are more than that many slices of them; 0 allows any number.
 */
export function cachePurge(map: Named, grace: f64, slices: u32): Status {
  const status = purge(map, grace, slices, false);
  return status === Status.Ok && purged ? Status.Present : status;
}

export function cacheStats(map: Named): Status {
  const status = map.isClosed ? Status.Closed : purge(map, Cache.of(map).staleTtl, 0, true);
  if (status < Status.Ok) return status;
  const cache = Cache.of(map);
  let hits: u64 = 0;
  let misses: u64 = 0;
  let evictions: u64 = 0;
  let expirations: u64 = 0;
  for (let slot: u32 = 0, end = Header.slotsUsed.load(); slot < end; slot++) {
    hits += cache.lookups(slot, false).load();
    misses += cache.lookups(slot, true).load();
  }
  for (let index: u32 = 0; index < cache.shardCount; index++) {
    evictions += cache.shard(index).evictions.load();
    expirations += cache.shard(index).expirations.load();
  }
  Totals.add(cache, NO_SHARD);
  Registers.report(CacheCount.Size, max(0, Totals.count - <f64>stale));
  Registers.report(CacheCount.Bytes, Totals.bytes);
  Registers.report(CacheCount.Hits, <f64>hits);
  Registers.report(CacheCount.Misses, <f64>misses);
  Registers.report(CacheCount.Evictions, <f64>evictions);
  Registers.report(CacheCount.Expirations, <f64>expirations);
  return status;
}
