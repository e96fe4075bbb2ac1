// When and how a segment changes size. A segment doubles until it has full size, and then splits. When it is sparse it
// shrinks, or merges with its buddy: the segment that covers the other half of the range that a split divided. Each
// step replaces one or two segments, while readers go on in the old ones, and writers in all the others.

import { Status } from '../../abi';
import { Purpose } from '../../heap/allocator';
import { Named } from '../../heap/names';
import { Self } from '../../sync/self';
import { Bucket, Columns } from '../layout/bucket';
import { Directory } from '../layout/directory';
import { Hash, hashOf } from '../layout/hash';
import { Locate, MAX_DEPTH, MAX_ORDER, MIN_DEPTH, Segment, Size } from '../layout/segment';
import { Table } from '../layout/table';
import { SegmentLock } from '../locks/segment-lock';
import { Journal } from '../recovery/journal';
import { countAllKeys, countChainedKeys, countKeys, isSparse } from './occupancy';
import { publishLocked } from './publish';
import { buildLocked } from './rebuild';

/** A first guess at the chain that a rebuilt segment needs. */
export function chainFor(map: Named, segment: Segment): u32 {
  return countChainedKeys(segment) / Columns.slots(map.shape);
}

export function enlargeLocked(map: Named, segment: Segment, depth: u32, order: u32, chain: u32): Status {
  if (!buildLocked(map, segment, null, depth, order, chain, Purpose.Ordinary)) return Status.HeapFull;
  return publishLocked(map, true);
}

/** Whether the segment's keys differ in their positions, so that some number of splits could separate them. */
function canSplitLocked(map: Named, segment: Segment): bool {
  let ones: u32 = 0;
  let zeros: u32 = 0;
  for (let index: u32 = 0; index < segment.allBuckets; index++) {
    const bucket = segment.bucket(index);
    for (let slots = bucket.occupied; slots; slots &= slots - 1) {
      const position = Hash.position(hashOf(map, bucket.peekKey(map.shape, ctz(slots))));
      ones |= position;
      zeros |= ~position;
    }
    if ((ones & zeros) >> (32 - MAX_DEPTH)) return true;
  }
  return false;
}

/** Grows a segment that has reached its load limit, or in which a key has found no slot. */
export function growLocked(map: Named, segment: Segment): Status {
  const hashed = countKeys(segment, 0, segment.hashedBuckets);
  // If the segment is less than half full, colliding hashes are at fault, and only a longer chain will help.
  if (hashed * 2 >= Size.capacity(map.shape, segment.sizeCode)) {
    const chain = chainFor(map, segment);
    if (segment.order < MAX_ORDER) return enlargeLocked(map, segment, segment.depth, segment.order + 1, chain);
    if (canSplitLocked(map, segment)) return enlargeLocked(map, segment, segment.depth + 1, MAX_ORDER, chain);
    if (hashed >= segment.growAt.peek()) {
      segment.growAt.store(u32.MAX_VALUE);
      return Status.Retry;
    }
  }
  return enlargeLocked(map, segment, segment.depth, segment.order, 2 * segment.chainBuckets + 1);
}

/** A segment's share of the reserved keys, plus three standard deviations. */
export function reservedIn(map: Named, depth: u32): u32 {
  const share = Table.of(map).reserved.load() >> depth;
  return share + 3 * <u32>sqrt<f32>(<f32>share);
}

/** The capacity for a shrunken segment of `count` keys, which leaves it well short of growing again. */
function roomFor(map: Named, depth: u32, count: u32): u32 {
  return max(count + (count >> 1), reservedIn(map, depth));
}

/** Whether the map's reservation alone would keep the segment as it is. */
function isHeldByReservation(map: Named, segment: Segment): bool {
  if (!Table.of(map).reserved.load() || segment.chainBuckets) return false;
  const capacity = Size.capacity(map.shape, Size.code(MAX_ORDER, segment.start));
  const mayMerge = segment.depth > MIN_DEPTH && reservedIn(map, segment.depth - 1) <= capacity;
  return !mayMerge && Size.orderFor(map.shape, segment.start, reservedIn(map, segment.depth)) >= segment.order;
}

/** Call after a removal has left the bucket `emptied` empty. The caller must hold no bucket. */
export function shrinkIfSparse(map: Named, segment: Segment, emptied: Bucket, hash: u64): void {
  if (!isHeldByReservation(map, segment) && isSparse(segment, emptied)) shrink(map, hash);
}

/** Shrinks the segment that holds `hash`, as far as it goes. Best effort; the caller is pinned. */
export function shrink(map: Named, hash: u64): void {
  for (let merged = true; merged; ) {
    const root = map.root.load();
    if (Directory.isStatic(root)) return;
    const segment = Locate.segment(Directory.lookup(root, hash));
    const count = countAllKeys(segment);
    if (count >= segment.shrinkBelow) return;
    Journal.noteSegment(map, segment);
    merged = tryMerge(map, root, segment, count);
    if (!merged) tryCompact(map, segment, count);
    Journal.clearSegment();
  }
}

// `tryMerge` and `tryCompact` go by counts that were taken without a lock. If keys have arrived since, the new segment
// is only fuller than planned, or has a longer chain.

function tryMerge(map: Named, root: u32, segment: Segment, count: u32): bool {
  if (segment.depth === MIN_DEPTH) return false;
  const buddy = Locate.segment(Directory.lookup(root, (<u64>(segment.start ^ segment.span)) << 32));
  if (buddy.depth !== segment.depth) return false;
  const depth = segment.depth - 1;
  const room = roomFor(map, depth, count + countAllKeys(buddy));
  if (room > Size.capacity(map.shape, Size.code(MAX_ORDER, segment.start))) return false;
  if (!SegmentLock.tryAcquire(segment)) return false;

  const journal = Journal.current;
  journal.buddy.poke(<u32>buddy.address);
  if (SegmentLock.tryAcquire(buddy)) {
    const order = Size.orderFor(map.shape, segment.start, room);
    const chain = chainFor(map, segment) + chainFor(map, buddy);
    if (buildLocked(map, segment, buddy, depth, order, chain, Purpose.Shrinking)) publishLocked(map, false);
    SegmentLock.releaseFrom(buddy, Self.id);
  }
  journal.buddy.poke(0);
  SegmentLock.releaseFrom(segment, Self.id);
  return segment.isReplaced;
}

function tryCompact(map: Named, segment: Segment, count: u32): void {
  const order = min(segment.order, Size.orderFor(map.shape, segment.start, roomFor(map, segment.depth, count)));
  const chain = chainFor(map, segment);
  if ((order === segment.order && chain * 2 >= segment.chainBuckets) || !SegmentLock.tryAcquire(segment)) return;
  if (buildLocked(map, segment, null, segment.depth, order, chain, Purpose.Shrinking)) publishLocked(map, false);
  SegmentLock.releaseFrom(segment, Self.id);
}
