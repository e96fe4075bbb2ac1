// Locking a whole segment, in order to replace it. The thread takes the lock in the segment's header, and then
// sees each bucket unlocked. A writer locks its bucket and then loads the header's lock, which it only reads. So either
// the writer finds the segment locked and backs out, or this thread finds the bucket locked and waits for it.

import { Status } from '../../abi';
import { Named } from '../../heap/names';
import { backOff, SPINS } from '../../sync/lock';
import { Self } from '../../sync/self';
import { Bucket, HOLDER } from '../layout/bucket';
import { Segment } from '../layout/segment';
import { Journal } from '../recovery/journal';
import { awaitUnlocked } from './bucket-lock';

/** The bucket that the last `tryAcquire` failed on, or null if it failed on the header. */
let busy: Bucket | null = null;

export class SegmentLock {
  /** Spins for a bucket's writer, but does not sleep. The caller has noted the segment in its journal. */
  static tryAcquire(segment: Segment): bool {
    busy = null;
    if (!segment.lock.replace(0, Self.id)) return false;
    for (let index: u32 = 0, end = segment.allBuckets; index < end; index++) {
      const bucket = segment.bucket(index);
      for (let look: u32 = 0; bucket.state.load() & HOLDER; look++) {
        if (look === SPINS) {
          busy = bucket;
          segment.lock.store(0);
          return false;
        }
        backOff(look);
      }
    }
    return true;
  }

  /** Releases the lock if that thread holds it. A replaced segment's is never free again. */
  static releaseFrom(segment: Segment, thread: u32): void {
    if (segment.lock.load() === thread) segment.lock.store(0);
  }

  /** `Status.Retry` if the caller has had to wait, and must find its segment again. Only `Status.Ok` holds the lock. */
  static acquire(map: Named, segment: Segment): Status {
    Journal.noteSegment(map, segment);
    if (SegmentLock.tryAcquire(segment)) return Status.Ok;
    const status = awaitUnlocked(segment, busy);
    Journal.clearSegment();
    return status;
  }

  static release(segment: Segment): void {
    SegmentLock.releaseFrom(segment, Self.id);
    Journal.clearSegment();
  }
}
