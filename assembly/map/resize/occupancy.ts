// How full a segment is. A segment keeps no count of its keys, since every insert and removal would have to write it.
// Instead, a writer that has found a bucket full or left one empty looks at the segment's other buckets.

import { Bucket, OCCUPIED } from '../layout/bucket';
import { Segment } from '../layout/segment';

function keysIn(bucket: Bucket): u32 {
  return popcnt(<u32>bucket.state.loadUntraced() & OCCUPIED);
}

/** The keys in the buckets from index `from` up to `to`. Exact if the segment is locked. */
export function countKeys(segment: Segment, from: u32, to: u32): u32 {
  let count: u32 = 0;
  for (let index = from; index < to; index++) count += keysIn(segment.bucket(index));
  return count;
}

export function countAllKeys(segment: Segment): u32 {
  return countKeys(segment, 0, segment.allBuckets);
}

export function countChainedKeys(segment: Segment): u32 {
  return countKeys(segment, segment.hashedBuckets, segment.allBuckets);
}

const enum Direction {
  Backwards = -1,
  Forwards = 1,
}

const enum Bound {
  AtMost = -1,
  AtLeast = 1,
}

/**
 * Tests whether the first `buckets` buckets hold at least, or at most, `limit` keys. It walks round them from `start`
 * for as long as the buckets that it has passed are within their share of that bound, and returns true if it gets all
 * the way round. So true is a proof, and if the bound does not hold, the walk usually ends after a few buckets. It can
 * also end early by chance when the bound does hold; a later walk from another start then succeeds.
 */
function walk(segment: Segment, start: Bucket, direction: Direction, buckets: u32, bound: Bound, limit: u32): bool {
  let index = segment.indexOf(start);
  let margin: i64 = 0;
  for (let left = buckets; left; left--) {
    margin += <i64>bound * (<i64>keysIn(segment.bucket(index)) * buckets - limit);
    if (margin < 0) return false;
    index += direction;
    if (index >= buckets) index -= direction * buckets;
  }
  return true;
}

/** True only if the segment has reached the load at which it grows. `full` is a bucket that the caller found full. */
export function isCrowded(segment: Segment, full: Bucket): bool {
  return walk(segment, full, Direction.Forwards, segment.hashedBuckets, Bound.AtLeast, segment.growAt.loadUntraced());
}

/**
 * True only if the segment is below the load at which it shrinks. `empty` is a bucket that the caller has emptied. It
 * walks in both directions, because a loop that deletes as it iterates has thinned out the buckets on one side only.
 */
export function isSparse(segment: Segment, empty: Bucket): bool {
  if (!segment.shrinkBelow) return false;
  const most = segment.shrinkBelow - 1;
  return (
    walk(segment, empty, Direction.Backwards, segment.allBuckets, Bound.AtMost, most) ||
    walk(segment, empty, Direction.Forwards, segment.allBuckets, Bound.AtMost, most)
  );
}
