// Writing to a cache.

import { Op, Scratch, Shape, Status } from '../abi';
import { arenaBytes } from '../heap/allocator';
import { Epoch } from '../heap/epoch';
import { CLOSED_ROOT, Named } from '../heap/names';
import { Registers } from '../heap/scratch';
import { EMPTY_ROOT } from '../map/directory';
import { Hash, hashOf } from '../map/hash';
import { Journal } from '../map/journal';
import { Lookup } from '../map/lookup';
import { Obstacle } from '../map/obstacle';
import { dropContents } from '../map/publish';
import { Record } from '../map/record';
import { finish, Write, writePinned } from '../map/write';
import { Removal, Store } from './abi';
import { hold, lockShard, trim, trimShard, unlockShard } from './budget';
import { timeOfWrite } from './clock';
import { addDeadline, DEADLINE_ITEM_BYTES, expireOne, recount } from './deadlines';
import { enqueue } from './eviction';
import { Held, isLive, removeEntry, uncount } from './held';
import { Cache, costOf, Tenure } from './layout';
import { findLoad } from './loads';
import { reportRemaining } from './read';
import { keepToShare } from './share';

/** Each write deals with this many due deadlines, which is more than the two that its entry can have. */
const EXPIRIES_A_WRITE: u32 = 3;

/** The caches' share of the heap is looked at each time that about 1/64 of it has been written. */
let isShareDue = false;

/** Locks the key's shard, and with `Status.Present` has found the key. */
function begin(map: Named, key: u64, hash: u64, needsTime: bool): Status {
  if (map.isClosed) return Status.Closed;
  const cache = Cache.of(map);
  // Outside the lock: reading the clock takes as long as the rest.
  const index = cache.shardOf(hash);
  const moment = needsTime || cache.shard(index).due.load() ? timeOfWrite() : 0;
  if (!lockShard(map, index)) return Status.LockTimeout;
  Held.now = moment || !Held.shard.deadlines.length ? moment : timeOfWrite();
  for (let count: u32 = 0; count < EXPIRIES_A_WRITE && expireOne(Held.now); ) count++;
  const root = map.root.load();
  if (root === CLOSED_ROOT || Held.isStuck) return unlockShard(Status.Closed);
  return Lookup.call(root, map.shape, key, hash) ? Status.Present : Status.Absent;
}

/**
 * Tells the key's load of a write; or, at the end of that load, says whether it is still current. A write that
 * looked for it just before it began has not told it, but has left a live entry.
 */
function admit(map: Named, hash: u64, old: Record | null, endsLoad: bool): bool {
  const pending = findLoad(map, hash);
  if (!endsLoad) {
    if (pending) pending.note.store(1);
    return true;
  }
  if (old && isLive(old)) return false;
  const wasCleared = Held.cache.clears.load() !== <u32>Registers.read(Scratch.Expected, false);
  return pending !== null && !pending.note.load() && !wasCleared;
}

function tryStore(map: Named, key: u64, hash: u64, mode: Store, ttl: f64, number: u64): Status {
  let status = begin(map, key, hash, ttl < Infinity);
  if (status < Status.Ok) return status;
  const cache = Held.cache;
  const shard = Held.shard;
  const old = status === Status.Present ? Record.at(Lookup.found) : null;
  if (!admit(map, hash, old, mode === Store.Loaded)) return unlockShard(Status.Mismatch);

  const record = Record.at(Journal.current.staged.peek());
  const tenure = Tenure.of(record);
  const goesOn = mode === Store.Add && old !== null && isLive(old as Record);
  tenure.expires = goesOn ? Tenure.of(old as Record).expires : Held.now + ttl;
  tenure.ticket = old ? Tenure.of(old).ticket : <u32>record.identity;
  tenure.isUsed.poke(u8(old !== null));
  tenure.isCountedStale = false;
  if (tenure.expires < Infinity) {
    tenure.ttl = goesOn ? Tenure.of(old as Record).ttl : ttl;
    tenure.backoff.poke(0);
  }
  if (mode === Store.Add)
    store<u64>(record.value, Write.sum(<Shape>cache.numbers, goesOn ? load<u64>((old as Record).value) : 0, number));
  const cost = costOf(record);
  if (<f64>cost > cache.maxBytes) {
    Registers.setDetail(cost);
    return unlockShard(Status.TypeMismatch);
  }
  const hasRoom =
    (tenure.expires === Infinity || shard.deadlines.fit(DEADLINE_ITEM_BYTES)) &&
    (old !== null || enqueue(key, hash, tenure.ticket));
  status = hasRoom ? writePinned(map, Op.Set, key, 0) : Status.HeapFull;
  if (status < Status.Ok) return unlockShard(status);

  if (old) uncount(old);
  shard.count++;
  shard.bytes += cost;
  addDeadline(key, record, tenure.expires);
  shard.written += cost;
  isShareDue = shard.written >= <u32>(arenaBytes() >> (6 + cache.shardBits));
  if (isShareDue) shard.written = 0;
  trimShard(cache.maxBytes, record, false);
  // The write has happened, so it must not be tried again. `trim` will meet the same lock.
  Held.isStuck = false;
  Registers.setResult(load<u64>(record.value));
  reportRemaining(tenure.remainingAt(Held.now));
  return unlockShard(Status.Ok);
}

/**
 * Stores the staged record under the key in the registers. The result is a numeric value's sum.
 * `Status.Mismatch` if a load is out of date; `Status.TypeMismatch`, with its cost as the detail, if the
 * entry is larger than the whole budget.
 */
export function cacheStore(map: Named, mode: Store, ttl: f64): Status {
  const key = Lookup.registerKey(map, map.shape);
  const hash = Hash.of(map, key);
  const record = Record.at(Journal.current.staged.peek());
  const number = mode === Store.Add ? load<u64>(record.value) : 0;
  Epoch.pin();
  while (Obstacle.overcome(tryStore(map, key, hash, mode, ttl, number)));
  const status = Obstacle.status;
  // If a stuck lock stops this, whoever next writes or counts goes on.
  const index = Held.index;
  if (status === Status.Ok) trim(map, Held.cache.maxBytes, record, index);
  if (status === Status.Ok && isShareDue) keepToShare(map, record, index);
  finish();
  return status;
}

function tryDelete(map: Named, key: u64, hash: u64, removal: Removal): Status {
  let status = begin(map, key, hash, false);
  if (status < Status.Ok) return status;
  const record = status === Status.Present ? Record.at(Lookup.found) : null;
  const wasLive = record !== null && isLive(record);
  const isAdmitted = removal === Removal.Expired ? !wasLive : admit(map, hash, record, removal === Removal.EndOfLoad);
  if (!isAdmitted) return unlockShard(Status.Mismatch);
  if (record) removeEntry(key, record, wasLive ? null : Held.shard.expirations);
  if (!wasLive) status = Status.Absent;
  return unlockShard(status);
}

/** `Status.Present` if a live entry was removed, and `Status.Mismatch` if `removal` does not apply. */
export function cacheDelete(map: Named, removal: Removal): Status {
  const key = Lookup.registerKey(map, map.shape);
  Epoch.pin();
  while (Obstacle.overcome(tryDelete(map, key, hashOf(map, key), removal)));
  const status = Obstacle.status;
  finish();
  return status;
}

function tryDrop(map: Named, root: u32): Status {
  const cache = Cache.of(map);
  let locked: u32 = 0;
  while (locked < cache.shardCount && lockShard(map, locked)) locked++;
  let status = Status.LockTimeout;
  if (locked === cache.shardCount) {
    cache.clears.add(1);
    status = dropContents(map, root);
  }
  while (locked) {
    hold(map, --locked);
    if (status !== Status.LockTimeout) {
      recount();
      Held.shard.discardVectors();
    }
    unlockShard(status);
  }
  return status;
}

/** Empties or destroys a cache, as `dropContents` does a map. On a destroyed one, it frees what a kill has left. */
export function dropCache(map: Named, root: u32): Status {
  Epoch.pin();
  while (Obstacle.overcome(tryDrop(map, root)));
  const status = Obstacle.status;
  finish();
  return status;
}

export function cacheClear(map: Named): Status {
  return map.isClosed ? Status.Closed : dropCache(map, EMPTY_ROOT);
}
