// Which thread is loading which key. Each load has a claim: a record in one map that serves all of the heap's caches.
// The claim's key there, called its name, is a 64-bit hash of the cache's key. The record's identity identifies the
// load.
//
// A claim is made, and a load's value is stored, under the lock of the key's shard. A write or a delete removes the
// claim under the same lock, and so overtakes the load: the loaded value will not be stored, and the next caller loads
// again at once. A claim also stops holding when its cache is cleared, or its thread leaves or dies. Other threads wait
// for a load as watchers of the cache's key, so whatever ends a claim wakes those watchers.

import { Layout, Listing, Op, Scratch, Shape, Status } from '../abi';
import { Purpose } from '../heap/allocator';
import { Epoch } from '../heap/epoch';
import { Region } from '../heap/layout';
import { Named } from '../heap/names';
import { copyWords, Registers, span } from '../heap/scratch';
import { Thread } from '../heap/thread';
import { Hash, hashOf } from '../map/layout/hash';
import { Record } from '../map/layout/record';
import { Listed, ListedRow, listPinned, mapList } from '../map/list/cursor';
import { Lookup } from '../map/read/lookup';
import { discard, Journal } from '../map/recovery/journal';
import { Retry } from '../map/write/retry';
import { Watch } from '../map/write/watch';
import { finish, tryStage, writePinned } from '../map/write/write';
import { word32 } from '../sync/atomic';
import { Self } from '../sync/self';
import { Identity } from './abi';
import { Cache } from './layout';

/** The value of a claim's record, which is immutable. If the cache's key is bytes, they follow these fields. */
@unmanaged
class Claim {
  /** The cache's seed, which tells it from the heap's other caches, including destroyed ones. */
  seed: u64;
  /** The hash of the cache's key, for waking its watchers. */
  hash: u64;
  /** A numeric key, or the length of the key's bytes. */
  key: u64;
  thread: u32;
  /** How often the cache had been cleared when the claim was made. */
  clears: u32;

  @inline get keyBytes(): usize {
    return changetype<usize>(this) + offsetof<Claim>();
  }
  get isAbandoned(): bool {
    return !Thread.at(Thread.indexOf(this.thread)).isRunning(this.thread);
  }
  holdsIn(map: Named): bool {
    return this.seed === map.seed && this.clears === Cache.of(map).clears.load() && !this.isAbandoned;
  }
}

function claimsOf(map: Named): Named | null {
  return changetype<Named | null>(Cache.of(map).claims.load());
}

/** As `claimsOf`, for a caller that holds none of the cache's locks and may have been given a destroyed cache. */
function claimsIfOpen(map: Named): Named | null {
  if (map.isClosed) return null;
  return claimsOf(map);
}

/**
 * The name of the claims for the padded key in `Registers`. It has 64 bits, so that in practice no load waits for that
 * of another key.
 */
export function claimName(map: Named, hash: u64): u64 {
  if (!(map.shape & Shape.RecordKey)) return hash;
  return hash ^ Hash.digestWith(Hash.mix(map.seed), Registers.keyBytes, <u32>Registers.read(Scratch.Key, false));
}

function findRecord(claims: Named, name: u64): Record | null {
  return Lookup.call(claims.root.load(), claims.shape, name, hashOf(claims, name)) ? Record.at(Lookup.found) : null;
}

/** The identity of the claim that holds for the key in `Registers`, or `Identity.None`. The caller is pinned. */
export function currentClaim(map: Named, hash: u64): f64 {
  const claims = claimsOf(map);
  const record = claims ? findRecord(claims, claimName(map, hash)) : null;
  return record !== null && changetype<Claim>(record.value).holdsIn(map) ? <f64>record.identity : <f64>Identity.None;
}

/** Claims the key in `Registers`, replacing any other claim. The result is the new claim's identity, as a float. */
export function claimLocked(map: Named, claims: Named, hash: u64): Status {
  const hasBytes = (map.shape & Shape.RecordKey) !== 0;
  const key = Registers.read(Scratch.Key, (map.shape & Shape.WideKey) !== 0);
  const keyBytes: u32 = hasBytes ? <u32>key : 0;
  discard(Journal.current.staged);
  if (!tryStage(claims.shape, offsetof<Claim>() + ((keyBytes + 7) & ~7), Purpose.Ordinary)) return Status.HeapFull;
  const record = Record.at(Journal.current.staged.peek());
  const claim = changetype<Claim>(record.value);
  claim.seed = map.seed;
  claim.hash = hash;
  claim.key = key;
  claim.thread = Self.id;
  claim.clears = Cache.of(map).clears.load();
  copyWords(claim.keyBytes, Registers.keyBytes, keyBytes);
  if (!claimsOf(map)) Cache.of(map).claims.store(changetype<u32>(claims));
  const status = writePinned(claims, Op.Set, claimName(map, hash), 0);
  if (status === Status.Present) Watch.announce(hash);
  Registers.setResult(reinterpret<u64>(<f64>record.identity));
  return min(status, Status.Ok);
}

/** Removes any claim of the key in `Registers`. The caller's staged record stays staged. */
export function overtakeLocked(map: Named, hash: u64): Status {
  const claims = claimsOf(map);
  if (!claims) return Status.Ok;
  const name = claimName(map, hash);
  if (!findRecord(claims, name)) return Status.Ok;
  const status = writePinned(claims, Op.Remove, name, 0);
  Watch.announce(hash);
  return min(status, Status.Ok);
}

/** Removes the named claim if it has the given identity. With `Identity.None`, removes it if its thread has gone. */
function removeClaim(claims: Named, name: u64, identity: f64): Status {
  // `Status.Mismatch` means that the record has been moved or replaced since it was found, so the loop looks again.
  for (let record = findRecord(claims, name); record; record = findRecord(claims, name)) {
    const claim = changetype<Claim>(record.value);
    if (identity < 0 ? !claim.isAbandoned : <f64>record.identity !== identity) break;
    store<u32>(Region.scratch + Scratch.Expected, record.value);
    const status = writePinned(claims, Op.RemoveIf, name, 0);
    if (status === Status.Mismatch) continue;
    Watch.announce(claim.hash);
    return min(status, Status.Ok);
  }
  return Status.Ok;
}

/** Releases a claim of the calling thread's, once its load has ended. The cache need not exist any more. */
export function cacheReleaseClaim(claims: Named, name: u64, identity: f64): Status {
  Epoch.pin();
  while (Retry.shouldRepeat(removeClaim(claims, name, identity)));
  const status = Retry.status;
  finish();
  return status;
}

/** The count of membership changes when this thread last removed all abandoned claims. */
let changesSeen: u32 = 0;

/** Removes the claims, in all caches, of the threads that have left or died. */
export function cacheSweepClaims(map: Named): Status {
  const claims = claimsIfOpen(map);
  const changes = word32(Layout.MembershipChanges).load();
  if (!claims || changes === changesSeen) return Status.Ok;
  let status = Status.Ok;
  for (let from: u64 = 0; from >> 32 === 0 && status === Status.Ok; from = Listed.end) {
    Epoch.pin();
    status = listPinned(claims, <u32>from, u32.MAX_VALUE);
    for (let row: u32 = 0; row < Listed.count && status === Status.Ok; row++) {
      while (Retry.shouldRepeat(removeClaim(claims, ListedRow.at(Listed.rows, row).key, <f64>Identity.None)));
      status = Retry.status;
    }
    finish();
  }
  if (status === Status.Ok) changesSeen = changes;
  return status;
}

/** As `mapList`, with a row for each of the cache's keys whose claim holds. The rows have no values. */
export function listClaimedKeys(map: Named, from: u32, maxRows: u32): Status {
  const claims = claimsIfOpen(map);
  // If there is no map of claims, listing the cache's last range reports the end, or that the cache is destroyed.
  const status = mapList(claims ? claims : map, claims ? from : u32.MAX_VALUE, maxRows);
  let kept: u32 = 0;
  for (let index: u32 = 0; claims && index < Listed.count; index++) {
    const claim = changetype<Claim>(<usize>(ListedRow.at(Listed.rows, index).value >> 32));
    if (!claim.holdsIn(map)) continue;
    ListedRow.at(Listed.rows, kept++).key =
      map.shape & Shape.RecordKey ? span(claim.keyBytes, <u32>claim.key) : claim.key;
  }
  Registers.report(Listing.Count, <f64>kept);
  return status;
}
