// Writing to a cache.

import { Op, Shape, Status } from '../abi';
import { allocate, arenaBytes, Purpose } from '../heap/allocator';
import { Epoch } from '../heap/epoch';
import { Named } from '../heap/names';
import { copyWords, Registers } from '../heap/scratch';
import { EMPTY_ROOT } from '../map/layout/directory';
import { Hash, hashOf } from '../map/layout/hash';
import { Record } from '../map/layout/record';
import { Lookup } from '../map/read/lookup';
import { discard, Journal } from '../map/recovery/journal';
import { dropContents } from '../map/resize/publish';
import { Retry } from '../map/write/retry';
import { wakeAllWatchers } from '../map/write/watch';
import { finish, Write, writePinned } from '../map/write/write';
import { Removal, Store } from './abi';
import { lockShard, selectShard, trim, trimShard, unlockShard } from './budget';
import { currentClaim, overtakeLocked } from './claims';
import { hasPassed } from './clock';
import { addDeadline, DEADLINE_ITEM_BYTES, recount } from './deadlines';
import { enqueue } from './eviction';
import { Found, lockKey } from './key-lock';
import { Cache, costOf, EntryMetadata, MAX_USES } from './layout';
import { LockedShard, removeEntry, uncount } from './locked-shard';
import { reportRemaining } from './read';
import { keepToShare } from './share';

/** Set when the caches' share of the heap is to be checked, which is each time that about 1/64 of it is written. */
let isShareDue = false;
/** Whether the cache as a whole may be beyond its limits, after what the current call has stored. */
let isTrimDue = false;
/** The record that the current call has put in the table, or null. */
let stored: Record | null = null;

/** Completes the staged record, which is to take the place of `Found.entry`. */
function setMetadata(record: Record, expires: f64, ttl: f64): void {
  const old = Found.entry;
  const metadata = EntryMetadata.of(record);
  metadata.expires = expires;
  metadata.queueId = old ? EntryMetadata.of(old).queueId : <u32>record.identity;
  metadata.uses.poke(old ? <u8>min<i32>(EntryMetadata.of(old).uses.loadUntraced() + 1, MAX_USES) : 0);
  metadata.isCountedStale = false;
  if (expires === Infinity) return;
  metadata.ttl = ttl;
  metadata.backoff.poke(0);
}

/** Writes the staged record to the table. Keys of bytes, which most caches have, get an inlined copy of the write. */
function putStaged(map: Named, key: u64): Status {
  if (map.shape & Shape.RecordKey) return Write.pinned(map, Shape.RecordKey | Shape.RecordValue, Op.Set, key, 0);
  return writePinned(map, Op.Set, key, 0);
}

/** Puts the staged record in place of `Found.entry`, and evicts from the shard as needed. */
function install(map: Named, key: u64, hash: u64, record: Record, overtakes: bool): Status {
  const cache = LockedShard.cache;
  const shard = LockedShard.shard;
  const old = Found.entry;
  const metadata = EntryMetadata.of(record);
  const cost = costOf(record);
  if (<f64>cost > cache.maxBytes) {
    Registers.setDetail(cost);
    return Status.TypeMismatch;
  }
  if (metadata.expires < Infinity && !shard.deadlines.fit(DEADLINE_ITEM_BYTES)) return Status.HeapFull;
  if (!old && !enqueue(key, hash, metadata.queueId)) return Status.HeapFull;
  // The claim goes before the store. Otherwise, after a kill between the two, the older load could replace a value that
  // readers have seen.
  let status = overtakes ? overtakeLocked(map, hash) : Status.Ok;
  if (status === Status.Ok) status = putStaged(map, key);
  if (status < Status.Ok) return status;

  stored = record;
  if (old) uncount(old);
  shard.count++;
  shard.bytes += cost;
  addDeadline(key, record, metadata.expires);
  shard.written += cost;
  isShareDue = shard.written >= <u32>(arenaBytes() >> (6 + cache.shardBits));
  if (isShareDue) shard.written = 0;
  // A writer that leaves its shard's totals unchanged cannot be one of two that each take the last free place.
  isTrimDue = !trimShard(cache.maxBytes, record, false) || shard.total !== cache.total(LockedShard.index).peek();
  // The write has happened, so a stuck lock must not make the caller repeat it. `trim` will meet the same lock.
  LockedShard.isStuck = false;
  Registers.setResult(load<u64>(record.value));
  reportRemaining(metadata.remainingAt(LockedShard.now));
  return Status.Ok;
}

/** `operand` is the bits of the amount to add, or for `Store.Loaded` the bits of the claim's identity as a float. */
function storeLocked(map: Named, key: u64, hash: u64, mode: Store, ttl: f64, operand: u64): Status {
  if (mode === Store.Insert && Found.isLive) return Status.Mismatch;
  if (mode === Store.Loaded && currentClaim(map, hash) !== reinterpret<f64>(operand)) return Status.Mismatch;
  const record = Record.at(Journal.current.staged.peek());
  const counter = mode === Store.Add && Found.isLive ? Found.entry : null;
  if (counter) setMetadata(record, EntryMetadata.of(counter).expires, EntryMetadata.of(counter).lifetime);
  else setMetadata(record, LockedShard.now + ttl, ttl);
  if (mode === Store.Add)
    store<u64>(
      record.value,
      Write.sum(<Shape>LockedShard.cache.numbers, counter ? load<u64>(counter.value) : 0, operand),
    );
  return install(map, key, hash, record, mode !== Store.Loaded);
}

/**
 * Gives the live entry a new expiry. A record's expiry is immutable, so the record is replaced with a copy, which keeps
 * its identity, as a move does.
 */
function touchLocked(map: Named, key: u64, hash: u64, ttl: f64): Status {
  if (!Found.isLive) return Status.Mismatch;
  const old = Found.entry as Record;
  if (ttl === 0) ttl = EntryMetadata.of(old).lifetime;
  const shape = ttl < Infinity ? Shape.Cached | Shape.Expiring : Shape.Cached;
  if (ttl === Infinity && EntryMetadata.of(old).expires === Infinity) {
    EntryMetadata.of(old).countUse();
    return Status.Ok;
  }
  discard(Journal.current.staged);
  const copy = allocate(Record.bytesFor(shape, old.keyBytes, old.valueBytes), Purpose.Ordinary);
  if (!copy) return Status.HeapFull;
  Journal.current.staged.poke(<u32>copy);
  copyWords(copy, old.address, <u32>(old.tail - old.address));
  setMetadata(Record.at(copy), LockedShard.now + ttl, ttl);
  return install(map, key, hash, Record.at(copy), false);
}

function tryStore(map: Named, key: u64, hash: u64, mode: Store, ttl: f64, operand: u64): Status {
  const status = lockKey(map, key, hash, ttl < Infinity);
  if (status < Status.Ok) return status;
  return unlockShard(
    mode === Store.Touch ? touchLocked(map, key, hash, ttl) : storeLocked(map, key, hash, mode, ttl, operand),
  );
}

/**
 * Stores the staged record under the key in `Registers`. For `Store.Add` the result is the sum. Returns
 * `Status.Mismatch` if `mode` forbids the store, and `Status.TypeMismatch`, with the entry's cost in `Scratch.Detail`,
 * if the entry is larger than the whole budget.
 */
export function cacheStore(map: Named, mode: Store, ttl: f64, claim: f64): Status {
  const key = Lookup.registerKey(map, map.shape);
  const hash = Hash.of(map, key);
  const operand =
    mode === Store.Add ? load<u64>(Record.at(Journal.current.staged.peek()).value) : reinterpret<u64>(claim);
  stored = null;
  Epoch.pin();
  while (Retry.shouldRepeat(tryStore(map, key, hash, mode, ttl, operand)));
  const status = Retry.status;
  // If a stuck lock stops the trimming below, the next call that writes or counts continues it.
  const index = LockedShard.index;
  if (stored && isTrimDue) trim(map, LockedShard.cache.maxBytes, stored, index);
  if (stored && isShareDue) keepToShare(map, stored, index);
  finish();
  return status;
}

function deleteLocked(map: Named, key: u64, hash: u64, removal: Removal, identity: f64): Status {
  if (removal === Removal.Unchanged && Found.identity !== identity) return Status.Mismatch;
  if (removal === Removal.EndOfLoad && currentClaim(map, hash) !== identity) return Status.Mismatch;
  if (removal === Removal.Expired && Found.isLive) return Status.Mismatch;
  const status = removal <= Removal.Unchanged ? overtakeLocked(map, hash) : Status.Ok;
  if (status < Status.Ok) return status;
  const record = Found.entry;
  if (!record) return Status.Absent;
  removeEntry(key, record, Found.isLive ? null : LockedShard.shard.expirations);
  if (Found.isLive) return Status.Present;
  return hasPassed(EntryMetadata.of(record).expires + LockedShard.cache.staleTtl, LockedShard.now)
    ? Status.Absent
    : Status.Stale;
}

function tryDelete(map: Named, key: u64, hash: u64, removal: Removal, identity: f64): Status {
  const status = lockKey(map, key, hash, false);
  return status < Status.Ok ? status : unlockShard(deleteLocked(map, key, hash, removal, identity));
}

/**
 * Removes the key in `Registers`. Returns `Status.Present` if a live entry was removed, `Status.Stale` for a stale one,
 * `Status.Absent` for any other or none, and `Status.Mismatch` if `removal` forbids it.
 */
export function cacheDelete(map: Named, removal: Removal, identity: f64): Status {
  const key = Lookup.registerKey(map, map.shape);
  Epoch.pin();
  while (Retry.shouldRepeat(tryDelete(map, key, hashOf(map, key), removal, identity)));
  const status = Retry.status;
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
    selectShard(map, --locked);
    if (status !== Status.LockTimeout) {
      recount();
      LockedShard.shard.discardVectors();
    }
    unlockShard(status);
  }
  return status;
}

/** Empties or destroys a cache, as `dropContents` does a map. In a destroyed cache it frees what a kill has left. */
export function dropCache(map: Named, root: u32): Status {
  Epoch.pin();
  while (Retry.shouldRepeat(tryDrop(map, root)));
  const status = Retry.status;
  wakeAllWatchers(false);
  finish();
  return status;
}

export function cacheClear(map: Named): Status {
  return map.isClosed ? Status.Closed : dropCache(map, EMPTY_ROOT);
}
