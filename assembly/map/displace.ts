// Making room for a key whose home bucket is full. A breadth-first search finds the shortest chain
// of keys that can each step to their other bucket, ending at a free slot. The steps are made last
// to first, and each copies a key before removing it, so no key is ever out of the table. A writer
// killed in mid-step leaves one duplicate, which repair.ts removes.

import { Event, Shape } from '../abi';
import { Named } from '../heap/names';
import { Registers } from '../heap/scratch';
import { Self } from '../sync/self';
import { Bucket, CHAINED, Columns } from './bucket';
import { Hash } from './hash';
import { Locate, Segment } from './segment';

/** Full buckets to search. More finds little more: at 90% load nearly every search ends at the first. */
const MAX_NODES: u32 = 256;

/** A full bucket, and the slot in the parent's bucket whose key could move here. */
@unmanaged
class Node {
  bucket: Bucket;
  parent: i16;
  parentSlot: u16;

  @inline static at(index: u32): Node {
    return changetype<Node>(Registers.searchQueue + index * offsetof<Node>());
  }

  @inline set(bucket: Bucket, parent: i32, parentSlot: u32): void {
    this.bucket = bucket;
    this.parent = <i16>parent;
    this.parentSlot = <u16>parentSlot;
  }
}

/** Finds a bucket with a free slot where readers will look for the key, or null. */
export function makeRoomLocked(map: Named, segment: Segment, hash: u64): Bucket | null {
  const shape = <Shape>map.shape;
  const home = Locate.home(segment.entry, hash);
  const second = Locate.second(segment.entry, hash);
  const freed = second.vacancies(shape) ? second : displace(map, segment, home, second);
  if (freed === second) home.markLocked(Bucket.filterBit(hash));
  if (freed) return freed;
  for (let index = segment.hashedBuckets; index < segment.allBuckets; index++) {
    if (!segment.bucket(index).vacancies(shape)) continue;
    home.markLocked(CHAINED);
    segment.chained++;
    return segment.bucket(index);
  }
  return null;
}

/** Frees a slot in one of the two buckets, and returns that bucket, or null. */
function displace(map: Named, segment: Segment, home: Bucket, second: Bucket): Bucket | null {
  const shape = <Shape>map.shape;
  const entry = segment.entry;
  Node.at(0).set(home, -1, 0);
  Node.at(1).set(second, -1, 0);
  // A shortest path repeats no bucket, so it is no longer than the segment.
  const limit = min(MAX_NODES, segment.hashedBuckets * Columns.slots(shape));
  let length: u32 = 2;
  for (let index: u32 = 0; index < length; index++) {
    const bucket = Node.at(index).bucket;
    for (let slot: u32 = 0; slot < Columns.slots(shape); slot++) {
      const hash = Hash.of(map, bucket.peekKey(shape, slot));
      const itsHome = Locate.home(entry, hash);
      const other = itsHome === bucket ? Locate.second(entry, hash) : itsHome;
      if (other.vacancies(shape)) return moveAlong(map, segment, Node.at(index), slot, other);
      if (length < limit) Node.at(length++).set(other, index, slot);
    }
  }
  return null;
}

function moveAlong(map: Named, segment: Segment, node: Node, slot: u32, to: Bucket): Bucket {
  while (true) {
    move(map, segment, node.bucket, slot, to);
    to = node.bucket;
    if (node.parent < 0) return to;
    slot = node.parentSlot;
    node = Node.at(node.parent);
  }
}

function move(map: Named, segment: Segment, from: Bucket, slot: u32, to: Bucket): void {
  const shape = <Shape>map.shape;
  const key = from.peekKey(shape, slot);
  const hash = Hash.of(map, key);
  const marks = from === Locate.home(segment.entry, hash) ? Bucket.filterBit(hash) : 0;
  to.insertLocked(shape, ctz(to.vacancies(shape)), key, from.peekValue(shape, slot));
  // Between the copy and the removal; pairs with the two loads around a snapshot's last pass.
  segment.moves.store(segment.moves.peek() + 1);
  from.removeLocked(slot, marks);
  Self.count(Event.Displacement);
}
