// How each change to one key begins.

import { Status } from '../abi';
import { Named } from '../heap/names';
import { Record } from '../map/layout/record';
import { Identity } from './abi';
import { lockShard, unlockShard } from './budget';
import { establishedTime, timeOfWrite } from './clock';
import { expireOne } from './deadlines';
import { Cache } from './layout';
import { findKey, isLive, LockedShard } from './locked-shard';

/** Each write deals with this many due deadlines, which is more than the two that its entry can have. */
const EXPIRIES_A_WRITE: u32 = 3;

/** What `lockKey` has found. */
export class Found {
  /** The key's entry, which may have expired, or null. */
  static entry: Record | null = null;
  static isLive: bool = false;

  /** That of a live entry, or `Identity.None`. */
  @inline static get identity(): f64 {
    return Found.isLive ? <f64>(Found.entry as Record).identity : <f64>Identity.None;
  }
}

/** Locks the shard of the key in the registers, and looks the key up. After a failure it holds no lock. */
export function lockKey(map: Named, key: u64, hash: u64, needsTime: bool): Status {
  if (map.isClosed) return Status.Closed;
  const cache = Cache.of(map);
  // Outside the lock: reading the clock takes as long as the rest.
  const index = cache.shardOf(hash);
  const moment = needsTime || cache.shard(index).due.load() ? timeOfWrite() : 0;
  if (!lockShard(map, index)) return Status.LockTimeout;
  LockedShard.now = moment || !LockedShard.shard.deadlines.length ? moment : timeOfWrite();
  // While this thread waited for the lock, another may have found an entry to have expired.
  if (LockedShard.now) LockedShard.now = max(LockedShard.now, establishedTime());
  for (let count: u32 = 0; count < EXPIRIES_A_WRITE && expireOne(LockedShard.now); ) count++;
  if (map.isClosed || LockedShard.isStuck) return unlockShard(Status.Closed);
  const entry = findKey(key, hash);
  Found.entry = entry;
  Found.isLive = entry !== null && isLive(entry);
  return Status.Ok;
}
