// Waiting for a bucket's lock, which is a field of its state word. The rules for writers:
//
// - A key is changed or removed under the lock of the bucket that holds it.
// - A key is inserted under the lock of its home, and of the bucket that takes it.
// - A key is moved under the locks of both its buckets, one of which is its home.
// - A bucket counts as locked only if its segment is not; see segment-lock.ts.
//
// A thread that holds one of these locks only tries for another. If the try fails, the thread releases all that it
// holds and waits here. So there is no deadlock, and a timeout names the thread that is really in the way.
//
// Every caller is pinned, and has noted the segment in its journal, which is how recovery finds its locks.

import { Event, Status } from '../../abi';
import { FIRST_SLEEP_MS } from '../../heap/epoch';
import { Thread } from '../../heap/thread';
import { hasAbandonedCall } from '../../sync/call-state';
import { now } from '../../sync/host';
import { backOff, SPINS } from '../../sync/lock';
import { Self } from '../../sync/self';
import { Bucket } from '../layout/bucket';
import { REPLACED, Segment } from '../layout/segment';

/** A waiter polls. Waking it would need a flag in the state, and so a compare-and-swap to unlock instead of a store. */
const LONGEST_SLEEP_MS: f64 = 1;

/** The id of the thread that holds the bucket, or else the segment; or 0. */
function holderOf(segment: Segment, bucket: Bucket | null): u32 {
  const slotNumber: u32 = bucket ? Bucket.holderOf(bucket.state.load()) : 0;
  const segmentHolder = segment.lock.load();
  if (segmentHolder === REPLACED) return 0;
  return slotNumber ? Thread.at(slotNumber - 1).id : segmentHolder;
}

/**
 * Waits until both the bucket and the segment are unlocked, or the segment has been replaced, and then returns
 * `Status.Retry`. The caller must hold no bucket or segment. Returns `Status.LockTimeout` after the lock timeout, or if
 * the holder has abandoned its call; `Self.blocker` is then the holder.
 */
export function awaitUnlocked(segment: Segment, bucket: Bucket | null): Status {
  let deadline: f64 = 0;
  let sleepMs = FIRST_SLEEP_MS;
  let attempt: u32 = 0;
  while (true) {
    const holder = holderOf(segment, bucket);
    if (!holder) return Status.Retry;
    if (attempt === 0) Self.count(Event.LockWait);
    if (attempt < SPINS) {
      backOff(attempt++);
      continue;
    }
    if (!deadline) deadline = now() + Self.lockTimeout;
    Self.blocker = holder;
    Self.blockerHasAbandoned = hasAbandonedCall(holder);
    if (Self.blockerHasAbandoned || now() >= deadline) return Status.LockTimeout;
    if (Self.mayBlock) Self.sleep(min(sleepMs, Self.lockTimeout));
    else backOff(attempt);
    sleepMs = min(2 * sleepMs, LONGEST_SLEEP_MS);
  }
}

/** Waits for a bucket's lock; the caller must hold no other bucket. `Status.Retry` if the segment has been replaced. */
export function lockBucket(segment: Segment, bucket: Bucket): Status {
  while (!segment.tryLockBucket(bucket, bucket.state.load())) {
    const status = awaitUnlocked(segment, bucket);
    if (status !== Status.Retry || segment.isReplaced) return status;
  }
  return Status.Ok;
}
