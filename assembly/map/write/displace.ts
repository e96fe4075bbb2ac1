// Cuckoo displacement: making room for a key whose two buckets are full. A breadth-first search finds the shortest path
// of keys that can each move to their other bucket, ending at a free slot. The search takes no lock, so its result is
// only a suggestion. The moves are made last to first, each under the locks of its two buckets. Each copies a key
// before removing it, so no key is ever out of the table. A writer that is killed during a move leaves one duplicate,
// which ../recovery/repair.ts removes.

import { Event, Shape, Status } from '../../abi';
import { Named } from '../../heap/names';
import { Registers } from '../../heap/scratch';
import { Self } from '../../sync/self';
import { Bucket, Columns, HOLDER } from '../layout/bucket';
import { Hash, hashOf } from '../layout/hash';
import { Locate, Segment } from '../layout/segment';
import { awaitUnlocked } from '../locks/bucket-lock';

/** The most full buckets that a search visits. More would add little: at 90% load nearly all end at the first. */
const MAX_NODES: u32 = 256;

/** A node of the search: a full bucket, and the slot in the parent node's bucket whose key could move here. */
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

/**
 * Tries to free a slot in one of the key's two buckets. Returns `Status.Absent` if there is no path. After
 * `Status.Retry` the caller must look again, since another writer may have spoilt the path or taken the freed slot.
 */
export function displace(map: Named, segment: Segment, hash: u64): Status {
  const shape = <Shape>map.shape;
  const entry = segment.entry;
  Node.at(0).set(Locate.home(entry, hash), -1, 0);
  Node.at(1).set(Locate.second(entry, hash), -1, 0);
  // A shortest path repeats no bucket, so it is no longer than the segment.
  const limit = min(MAX_NODES, segment.hashedBuckets * Columns.slots(shape));
  let length: u32 = 2;
  for (let index: u32 = 0; index < length; index++) {
    const bucket = Node.at(index).bucket;
    for (let slot: u32 = 0; slot < Columns.slots(shape); slot++) {
      const itsHash = Hash.of(map, bucket.peekKey(shape, slot));
      const itsHome = Locate.home(entry, itsHash);
      const other = itsHome === bucket ? Locate.second(entry, itsHash) : itsHome;
      if (other.vacancies(shape)) return moveAlong(map, segment, Node.at(index), slot, other);
      if (length < limit) Node.at(length++).set(other, index, slot);
    }
  }
  return Status.Absent;
}

function moveAlong(map: Named, segment: Segment, node: Node, slot: u32, to: Bucket): Status {
  while (true) {
    const status = tryMove(map, segment, node.bucket, slot, to);
    if (status !== Status.Ok) return status;
    if (node.parent < 0) return Status.Retry;
    to = node.bucket;
    slot = node.parentSlot;
    node = Node.at(node.parent);
  }
}

/** Moves one key to its other bucket. Returns `Status.Retry` if that is no longer possible. */
function tryMove(map: Named, segment: Segment, from: Bucket, slot: u32, to: Bucket): Status {
  const shape = <Shape>map.shape;
  const fromState = from.state.load();
  const key = from.peekKey(shape, slot);
  const hash = hashOf(map, key);
  const home = Locate.home(segment.entry, hash);
  const second = Locate.second(segment.entry, hash);
  const isItsOtherBucket = from === home ? to === second : to === home;
  if (!(<u32>fromState & (1 << slot)) || !isItsOtherBucket) return Status.Retry;
  if (!segment.tryLockBucket(from, fromState)) return awaitUnlocked(segment, from);
  const toState = to.state.load();
  if (!Bucket.hasRoom(shape, toState) || !segment.tryLockBucket(to, toState)) {
    from.unlockAs(fromState);
    return awaitUnlocked(segment, to);
  }

  const filled = to.fillLocked(shape, toState, key, from.peekValue(shape, slot));
  // Both buckets stay locked while the key is in both, so that nobody changes or removes one copy alone.
  to.state.store(filled | (to.state.peek() & HOLDER));
  // Raised between the copy and the removal. Pairs with the two loads around the last pass of `SegmentCopy.take`.
  segment.moves.add(1);
  from.unlockAs(Bucket.without(fromState, slot) | (from === home ? Bucket.filterBit(hash) : 0));
  to.unlockAs(filled);
  Self.count(Event.Displacement);
  return Status.Ok;
}
