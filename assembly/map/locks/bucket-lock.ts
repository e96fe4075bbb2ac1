// Waiting for a bucket's lock, which is a field of its state word. The rules for writers:
//
// - A key is changed or removed under the lock of the bucket that holds it.
// - A key is inserted under the lock of its home, and of the bucket that takes it.
// - A key is moved under the locks of both its buckets, one of which is its home.
// - A bucket counts as locked only if its segment is not; see segment-lock.ts.
//
// A thread that holds one of these locks only tries for another. If it fails, it releases all that it has and waits
// here. So there is no deadlock, and a timeout names the thread that is really in the way.
//
// The caller is pinned, and has noted the segment in its journal, by which recovery finds its locks.

import { Event, Status } from '../../abi';
import { FIRST_SLEEP_MS } from '../../heap/epoch';
import { Thread } from '../../heap/thread';
import { hasAbandonedCall } from '../../sync/call-state';
import { now } from '../../sync/host';
import { backOff, SPINS } from '../../sync/lock';
import { Self } from '../../sync/self';
import { Bucket } from '../layout/bucket';
import { REPLACED, Segment } from '../layout/segment';

/** A waiter polls. Waking it would take a flag in the state, and so a swap where unlocking is now a store. */
const LONGEST_SLEEP_MS: f64 = 1;

/** The id of the thread that holds the bucket, or else the segment; or 0. */
function holderOf(segment: Segment, bucket: Bucket | null): u32 {
  const slotNumber: u32 = bucket ? Bucket.holderOf(bucket.state.load()) : 0;
  const segmentHolder = segment.lock.load();
  if (segmentHolder === REPLACED) return 0;
  return slotNumber ? Thread.at(slotNumber - 1).id : segmentHolder;
}

/**
 * Waits, holding no bucket or segment, until both of these are free or the segment has been replaced: `Status.Retry`.
 * `Status.LockTimeout` after the heap's lock timeout, or if the holder has abandoned its call; it is then `Self.blocker`.
 */
export function awaitUnlocked(segment: Segment, bucket: Bucket | null): Status {
  let deadline: f64 = 0;
  let sleepMs = FIRST_SLEEP_MS;
  let look: u32 = 0;
  while (true) {
    const holder = holderOf(segment, bucket);
    if (!holder) return Status.Retry;
    if (look === 0) Self.count(Event.LockWait);
    if (look < SPINS) {
      backOff(look++);
      continue;
    }
    if (!deadline) deadline = now() + Self.lockTimeout;
    Self.blocker = holder;
    Self.blockerHasAbandoned = hasAbandonedCall(holder);
    if (Self.blockerHasAbandoned || now() >= deadline) return Status.LockTimeout;
    if (Self.mayBlock) Self.sleep(min(sleepMs, Self.lockTimeout));
    else backOff(look);
    sleepMs = min(2 * sleepMs, LONGEST_SLEEP_MS);
  }
}

/** Takes the lock, holding no other bucket. `Status.Retry` if the segment has been replaced. */
export function lockBucket(segment: Segment, bucket: Bucket): Status {
  while (!segment.tryLockBucket(bucket, bucket.state.load())) {
    const status = awaitUnlocked(segment, bucket);
    if (status !== Status.Retry || segment.isReplaced) return status;
  }
  return Status.Ok;
}
