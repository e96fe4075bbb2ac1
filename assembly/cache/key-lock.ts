// The first step of every change to one key of a cache: locking the key's shard, and finding its entry.

import { Status } from '../abi';
import { Named } from '../heap/names';
import { Record } from '../map/layout/record';
import { Identity } from './abi';
import { lockShard, unlockShard } from './budget';
import { establishedTime, timeOfWrite } from './clock';
import { expireOne } from './deadlines';
import { Cache } from './layout';
import { findKey, isLive, LockedShard } from './locked-shard';

/** Each write handles up to this many due deadlines, which is more than the two that its own entry can add. */
const EXPIRIES_A_WRITE: u32 = 3;

/** What `lockKey` has found. */
export class Found {
  /** The key's entry, which may have expired, or null. */
  static entry: Record | null = null;
  static isLive: bool = false;

  /** The identity of the entry if it is live, or else `Identity.None`. */
  @inline static get identity(): f64 {
    return Found.isLive ? <f64>(Found.entry as Record).identity : <f64>Identity.None;
  }
}

/** Locks the shard of the key in `Registers`, and looks the key up into `Found`. After a failure no lock is held. */
export function lockKey(map: Named, key: u64, hash: u64, needsTime: bool): Status {
  if (map.isClosed) return Status.Closed;
  const cache = Cache.of(map);
  // The clock is read outside the lock, because reading it takes as long as the rest of the write.
  const index = cache.shardOf(hash);
  const moment = needsTime || cache.shard(index).due.load() ? timeOfWrite() : 0;
  if (!lockShard(map, index)) return Status.LockTimeout;
  LockedShard.now = moment || !LockedShard.shard.deadlines.length ? moment : timeOfWrite();
  // While this thread waited for the lock, another may have established a later time by expiring an entry.
  if (LockedShard.now) LockedShard.now = max(LockedShard.now, establishedTime());
  for (let count: u32 = 0; count < EXPIRIES_A_WRITE && expireOne(LockedShard.now); ) count++;
  if (map.isClosed || LockedShard.isStuck) return unlockShard(Status.Closed);
  const entry = findKey(key, hash);
  Found.entry = entry;
  Found.isLive = entry !== null && isLive(entry);
  return Status.Ok;
}
