// How full a segment is. It keeps no count, since every insert and removal would have to write that.
// A writer that has met a sign of crowding or of sparseness looks at the buckets instead.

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
 * Walks round the first `buckets` buckets from `start`, for as long as the keys that it has passed are at least, or at
 * most, their share of `limit`. True if it gets all the way round, which proves the same of the whole. On the wrong side
 * of the limit a walk ends after a few buckets. On the right side it can end early too, by chance, and a later one from
 * another start succeeds.
 */
function walk(segment: Segment, start: Bucket, direction: Direction, buckets: u32, bound: Bound, limit: u32): bool {
  let index = segment.indexOf(start);
  let lead: i64 = 0;
  for (let left = buckets; left; left--) {
    lead += <i64>bound * (<i64>keysIn(segment.bucket(index)) * buckets - limit);
    if (lead < 0) return false;
    index += direction;
    if (index >= buckets) index -= direction * buckets;
  }
  return true;
}

/** For a writer that has found that bucket full. True only if the segment has reached the load at which it grows. */
export function isCrowded(segment: Segment, full: Bucket): bool {
  return walk(segment, full, Direction.Forwards, segment.hashedBuckets, Bound.AtLeast, segment.growAt.loadUntraced());
}

/**
 * For a writer that has emptied that bucket. True only if the segment is below the load at which it shrinks.
 * It tries both directions: a loop that deletes as it iterates has thinned out only the buckets on one side.
 */
export function isSparse(segment: Segment, empty: Bucket): bool {
  if (!segment.shrinkBelow) return false;
  const most = segment.shrinkBelow - 1;
  return (
    walk(segment, empty, Direction.Backwards, segment.allBuckets, Bound.AtMost, most) ||
    walk(segment, empty, Direction.Forwards, segment.allBuckets, Bound.AtMost, most)
  );
}
