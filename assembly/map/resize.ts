// When and how a segment changes size. It doubles until it has full size, then splits; when sparse
// it merges with its buddy, or shrinks. Each step replaces one or two segments, while readers go
// on in the old ones and writers in all the others.

import { Status } from '../abi';
import { Purpose } from '../heap/allocator';
import { Named } from '../heap/names';
import { Columns } from './bucket';
import { Directory } from './directory';
import { Hash, hashOf } from './hash';
import { Journal } from './journal';
import { publishLocked } from './publish';
import { buildLocked } from './rebuild';
import { Fate, Locate, MAX_DEPTH, MAX_ORDER, MIN_DEPTH, Segment, Size } from './segment';
import { Table } from './table';

/** A first guess at the chain that a rebuilt segment needs. */
export function chainFor(map: Named, chained: u32): u32 {
  return chained / Columns.slots(map.shape);
}

export function enlargeLocked(map: Named, segment: Segment, depth: u32, order: u32, chain: u32): Status {
  if (!buildLocked(map, segment, null, depth, order, chain, Purpose.Ordinary)) return Status.HeapFull;
  return publishLocked(map, true);
}

/** Whether any number of splits could part the segment's keys. */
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

/** For a segment that has reached its load, or in which a key has found no slot. */
export function growLocked(map: Named, segment: Segment): Status {
  const hashed = segment.count.peek() - segment.chained;
  // In a segment that is half empty, the fault is with the hashes, and more buckets would not help.
  if (hashed * 2 >= Size.capacity(map.shape, segment.sizeCode)) {
    const chain = chainFor(map, segment.chained);
    if (segment.order < MAX_ORDER) return enlargeLocked(map, segment, segment.depth, segment.order + 1, chain);
    if (canSplitLocked(map, segment)) return enlargeLocked(map, segment, segment.depth + 1, MAX_ORDER, chain);
    if (hashed >= segment.growAt) {
      segment.growAt = u32.MAX_VALUE;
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

/** Leaves a shrunken segment well short of growing again. */
function roomFor(map: Named, depth: u32, count: u32): u32 {
  return max(count + (count >> 1), reservedIn(map, depth));
}

/** Shrinks the segment that holds `hash`, as far as it goes. Best effort; the caller is pinned. */
export function shrink(map: Named, hash: u64): void {
  for (let merged = true; merged; ) {
    const root = map.root.load();
    if (Directory.isStatic(root)) return;
    const segment = Locate.segment(Directory.lookup(root, hash));
    if (segment.count.load() >= segment.shrinkBelow) return;
    const journal = Journal.current;
    journal.map.poke(changetype<u32>(map));
    journal.segment.poke(<u32>segment.address);
    merged = false;
    if (segment.lock.acquireBriefly()) {
      if (segment.fate.peek() === Fate.Current) {
        merged = mergeLocked(map, root, segment);
        if (!merged) compactLocked(map, segment);
      }
      segment.lock.release();
    }
    journal.segment.poke(0);
  }
}

function mergeLocked(map: Named, root: u32, segment: Segment): bool {
  if (segment.depth === MIN_DEPTH) return false;
  const buddy = Locate.segment(Directory.lookup(root, (<u64>(segment.start ^ segment.span)) << 32));
  const depth = segment.depth - 1;
  const capacity = Size.capacity(map.shape, Size.code(MAX_ORDER, segment.start));
  if (buddy.depth !== segment.depth) return false;
  if (roomFor(map, depth, segment.count.peek() + buddy.count.load()) > capacity) return false;

  const journal = Journal.current;
  journal.buddy.poke(<u32>buddy.address);
  if (buddy.lock.tryAcquire()) {
    if (buddy.fate.peek() === Fate.Current) {
      const room = roomFor(map, depth, segment.count.peek() + buddy.count.peek());
      const order = Size.orderFor(map.shape, segment.start, room);
      const chain = chainFor(map, segment.chained + buddy.chained);
      if (buildLocked(map, segment, buddy, depth, order, chain, Purpose.Shrinking)) publishLocked(map, false);
    }
    buddy.lock.release();
  }
  journal.buddy.poke(0);
  return segment.fate.peek() === Fate.Replaced;
}

function compactLocked(map: Named, segment: Segment): void {
  const room = roomFor(map, segment.depth, segment.count.peek());
  const order = min(segment.order, Size.orderFor(map.shape, segment.start, room));
  const chain = chainFor(map, segment.chained);
  if (order === segment.order && chain * 2 >= segment.chainBuckets) return;
  if (buildLocked(map, segment, null, segment.depth, order, chain, Purpose.Shrinking)) publishLocked(map, false);
}
