// How full a segment is. It keeps no count, since every insert and removal would have to write that.
// A writer that has met a sign of crowding or of sparseness looks at the buckets instead.

import { Bucket, OCCUPIED } from './bucket';
import { Segment } from './segment';

function keysIn(bucket: Bucket): u32 {
  return popcnt(<u32>bucket.state.glance() & OCCUPIED);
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

/**
 * Walks round the first `buckets` buckets from `start`, for as long as the keys that it has passed are at least
 * (`sign` 1) or at most (`sign` -1) their share of `limit`. True if it gets all the way round, which proves the same
 * of the whole. On the wrong side of the limit a walk ends after a few buckets. On the right side it can end early
 * too, by chance, and a later one from another start succeeds.
 */
function staysBeyond(segment: Segment, start: Bucket, buckets: u32, limit: u32, sign: i64): bool {
  const end = segment.bucket(buckets);
  let bucket = start;
  let lead: i64 = 0;
  for (let left = buckets; left; left--) {
    lead += sign * (<i64>keysIn(bucket) * buckets - limit);
    if (lead < 0) return false;
    bucket = bucket.next === end ? segment.bucket(0) : bucket.next;
  }
  return true;
}

/** For a writer that has found that bucket full. True only if the segment has reached the load at which it grows. */
export function isCrowded(segment: Segment, full: Bucket): bool {
  return staysBeyond(segment, full, segment.hashedBuckets, segment.growAt.glance(), 1);
}

/** For a writer that has emptied that bucket. True only if the segment is below the load at which it shrinks. */
export function isSparse(segment: Segment, empty: Bucket): bool {
  return segment.shrinkBelow !== 0 && staysBeyond(segment, empty, segment.allBuckets, segment.shrinkBelow - 1, -1);
}
