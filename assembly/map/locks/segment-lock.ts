// Locking a whole segment, in order to replace it. The resizing thread takes the lock in the segment's header, and then
// waits until it has seen each bucket unlocked. A writer locks its bucket and then loads the header's lock, without
// writing to it. So either the writer finds the segment locked and backs out, or the resizing thread finds the bucket
// locked and waits for it.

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
  /** Spins while a bucket is locked, but does not sleep. The caller has noted the segment in its journal. */
  static tryAcquire(segment: Segment): bool {
    busy = null;
    if (!segment.lock.replace(0, Self.id)) return false;
    for (let index: u32 = 0, end = segment.allBuckets; index < end; index++) {
      const bucket = segment.bucket(index);
      for (let attempt: u32 = 0; bucket.state.load() & HOLDER; attempt++) {
        if (attempt === SPINS) {
          busy = bucket;
          segment.lock.store(0);
          return false;
        }
        backOff(attempt);
      }
    }
    return true;
  }

  /** Releases the lock if the given thread holds it. A replaced segment's lock is never free again. */
  static releaseFrom(segment: Segment, thread: u32): void {
    if (segment.lock.load() === thread) segment.lock.store(0);
  }

  /** Only `Status.Ok` means that the lock is held. After `Status.Retry` the caller must find its segment again. */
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
