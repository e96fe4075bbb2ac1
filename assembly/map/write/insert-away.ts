// Inserting a key whose home bucket is full: in its second bucket, or else after displacing other keys or
// growing the segment. The overflow chain is the last resort.

import { Shape, Status } from '../../abi';
import { Named } from '../../heap/names';
import { Bucket, CHAINED, HOLDER, ONE_VERSION } from '../layout/bucket';
import { Locate, Segment } from '../layout/segment';
import { awaitUnlocked, lockBucket } from '../locks/bucket-lock';
import { SegmentLock } from '../locks/segment-lock';
import { isCrowded } from '../resize/occupancy';
import { growLocked } from '../resize/resize';
import { displace } from './displace';

/** The bucket that `lockAway` has locked. */
export class Away {
  static bucket: Bucket = changetype<Bucket>(0);
  /** The bucket's state before it was locked. */
  static state: u64 = 0;
}

/**
 * Finds and locks a bucket with room, for a writer that has locked the key's full home from `homeState`. After
 * `Status.Ok` the writer holds both buckets, and the home's state sends readers to the other. After any other status it
 * holds neither, and this function has made room or waited, if it could.
 */
export function lockAway(map: Named, entry: u32, home: Bucket, homeState: u64, hash: u64): Status {
  const shape = <Shape>map.shape;
  const segment = Locate.segment(entry);
  let bucket: Bucket | null = Locate.second(entry, hash);
  let mark = Bucket.filterBit(hash);
  if (!(bucket as Bucket).vacancies(shape)) {
    bucket = homeState & CHAINED ? segment.roomInChain(shape) : null;
    mark = CHAINED;
  }
  if (!bucket) {
    home.unlockAs(homeState);
    return makeRoom(map, segment, home, hash);
  }
  const state = bucket.state.load();
  if (!Bucket.hasRoom(shape, state) || !segment.tryLockBucket(bucket, state)) {
    home.unlockAs(homeState);
    return awaitUnlocked(segment, bucket);
  }
  // Any writer that has already searched for this key and missed it will now fail to lock the home, and search again.
  home.state.store((home.state.peek() | mark) + ONE_VERSION);
  Away.bucket = bucket;
  Away.state = state;
  return Status.Ok;
}

/** Takes one step towards making room for a key whose two buckets were full. The caller holds no bucket. */
function makeRoom(map: Named, segment: Segment, home: Bucket, hash: u64): Status {
  if (!isCrowded(segment, home)) {
    const status = displace(map, segment, hash);
    if (status !== Status.Absent) return status;
    if (segment.roomInChain(map.shape)) return admitToChain(segment, home);
  }
  let status = SegmentLock.acquire(map, segment);
  if (status !== Status.Ok) return status;
  const hasRoomByNow = home.vacancies(map.shape) | Locate.second(segment.entry, hash).vacancies(map.shape);
  status = hasRoomByNow ? Status.Retry : growLocked(map, segment);
  SegmentLock.release(segment);
  return status;
}

/** Marks a home bucket, so that its keys may go to the overflow chain from now on. */
function admitToChain(segment: Segment, home: Bucket): Status {
  const status = lockBucket(segment, home);
  if (status !== Status.Ok) return status;
  home.unlockAs((home.state.peek() & ~HOLDER) | CHAINED);
  return Status.Retry;
}
