// Beginning a key's load, and backing off after a load has failed. Every export here works on the key in `Registers`.
// claims.ts explains claims.

import { Status } from '../abi';
import { Epoch } from '../heap/epoch';
import { Named } from '../heap/names';
import { Registers } from '../heap/scratch';
import { hashOf } from '../map/layout/hash';
import { Record } from '../map/layout/record';
import { Lookup } from '../map/read/lookup';
import { Retry } from '../map/write/retry';
import { finish } from '../map/write/write';
import { Identity, Reason } from './abi';
import { unlockShard } from './budget';
import { claimLocked, claimName, currentClaim } from './claims';
import { hasPassed, time } from './clock';
import { Found, lockKey } from './key-lock';
import { EntryMetadata } from './layout';
import { LockedShard } from './locked-shard';

/** A stale entry's refresh is put off for this long after its first failure. Each further failure doubles the delay. */
const FIRST_BACKOFF_MS: f64 = 250;
const LONGEST_BACKOFF_MS: f64 = 30_000;
/** An entry's `backoff` has the count of failures in this many low bits, and above them the time of the next try. */
const FAILURE_BITS: u64 = 4;
const MAX_FAILURES: u64 = (1 << FAILURE_BITS) - 1;

function isDueForRefresh(record: Record, moment: f64): bool {
  const metadata = EntryMetadata.of(record);
  return hasPassed(metadata.expires, moment) && <f64>(metadata.backoff.load() >> FAILURE_BITS) <= moment;
}

function backOff(record: Record, moment: f64): void {
  const backoff = EntryMetadata.of(record).backoff;
  const failures = backoff.load() & MAX_FAILURES;
  const delay = min(FIRST_BACKOFF_MS * <f64>((<u64>1) << failures), LONGEST_BACKOFF_MS);
  backoff.store(((<u64>(moment + delay)) << FAILURE_BITS) | min(failures + 1, MAX_FAILURES));
}

/** The name of the key's claims, which is the same in all threads. */
export function cacheClaimName(map: Named): u64 {
  return claimName(map, hashOf(map, Lookup.registerKey(map, map.shape)));
}

/** The identity of the claim that holds, or `Identity.None`. It takes no lock. */
export function cacheCurrentClaim(map: Named): f64 {
  if (map.isClosed) return <f64>Identity.None;
  Epoch.pin();
  const identity = currentClaim(map, hashOf(map, Lookup.registerKey(map, map.shape)));
  Epoch.unpin();
  return identity;
}

/** Whether a claim for `Reason.Refresh` would succeed. It takes no lock, so most stale hits need none. */
export function cacheNeedsRefresh(map: Named): bool {
  const key = Lookup.registerKey(map, map.shape);
  const hash = hashOf(map, key);
  Epoch.pin();
  const isDue = Lookup.call(map.root.load(), map.shape, key, hash) && isDueForRefresh(Record.at(Lookup.found), time());
  const isNeeded = isDue && currentClaim(map, hash) < 0;
  Epoch.unpin();
  return isNeeded;
}

function tryClaim(map: Named, claims: Named, key: u64, hash: u64, reason: Reason, unwanted: f64): Status {
  const status = lockKey(map, key, hash, reason === Reason.Refresh);
  if (status < Status.Ok) return status;
  if (reason !== Reason.Force) {
    if (Found.isLive && Found.identity !== unwanted) return unlockShard(Status.Present);
    if (currentClaim(map, hash) >= 0) return unlockShard(Status.Busy);
  }
  const entry = Found.entry;
  if (reason === Reason.Refresh && !(entry !== null && isDueForRefresh(entry, LockedShard.now)))
    return unlockShard(Status.Busy);
  Registers.report(0, Found.identity);
  return unlockShard(claimLocked(map, claims, hash));
}

/**
 * Claims the key's load for this thread. On success the result is the claim's identity as a float, and the report has
 * the identity of the live entry, or `Identity.None`. Returns `Status.Present` if there is a live entry whose identity
 * is not `unwanted`, and `Status.Busy` if another load is under way or no refresh is due.
 */
export function cacheClaim(map: Named, claims: Named, reason: Reason, unwanted: f64): Status {
  const key = Lookup.registerKey(map, map.shape);
  Epoch.pin();
  while (Retry.shouldRepeat(tryClaim(map, claims, key, hashOf(map, key), reason, unwanted)));
  const status = Retry.status;
  finish();
  return status;
}

/**
 * Puts off the next refresh, after the load with the given claim has failed. Returns `Status.Mismatch` if that load had
 * been overtaken. It takes no lock, because a back-off is only a hint.
 */
export function cacheBackOff(map: Named, identity: f64): Status {
  if (map.isClosed) return Status.Closed;
  const key = Lookup.registerKey(map, map.shape);
  const hash = hashOf(map, key);
  Epoch.pin();
  // The entry is loaded first. If the claim still holds after that, no write has replaced the entry of this load.
  const entry = Lookup.call(map.root.load(), map.shape, key, hash) ? Record.at(Lookup.found) : null;
  const isCurrent = currentClaim(map, hash) === identity;
  const moment = time();
  if (isCurrent && entry !== null && hasPassed(EntryMetadata.of(entry).expires, moment)) backOff(entry, moment);
  Epoch.unpin();
  return isCurrent ? Status.Ok : Status.Mismatch;
}
