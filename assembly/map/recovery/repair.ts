// Finishing or undoing the write of a thread that stopped in the middle of it. The table is valid as it stands, so the
// repair only tidies up and unlocks. It waits for nothing, and if it is cut short itself, it can be run again.

import { Limbo, retireTree } from '../../heap/limbo';
import { Named } from '../../heap/names';
import { Thread } from '../../heap/thread';
import { Bucket, HOLDER } from '../layout/bucket';
import { Directory } from '../layout/directory';
import { hashOf } from '../layout/hash';
import { repairCount } from '../layout/key-count';
import { Locate, Segment } from '../layout/segment';
import { Table } from '../layout/table';
import { holdsKey } from '../list/cursor';
import { SegmentLock } from '../locks/segment-lock';
import { discardDraft, finishReplacement } from '../resize/publish';
import { discardBuilt } from '../resize/rebuild';
import { discard, Journal } from './journal';

/** Repairs the thread's write. Its pin must still be in place, because that keeps the noted segments allocated. */
export function repairWrite(thread: Thread, id: u32): void {
  const journal = Journal.of(thread);
  const map = changetype<Named>(journal.map.peek());
  if (journal.committed.peek()) finishReplacement(map, journal);
  discardBuilt(journal);
  discardDraft(journal);
  discard(journal.staged);
  discard(journal.copy);

  const publishing = changetype<Named | null>(journal.publishing.peek());
  const dropping = journal.dropping.peek();
  journal.dropping.poke(0);
  // A cleared map's contents are too much to leak, so retire them unless the thread already has. If it has, that was
  // its last push, and the directory is at the head of one of its lists.
  if (publishing && dropping && publishing.root.load() !== dropping) {
    const directory = Directory.of(dropping).address;
    if (!Limbo.of(thread).startsWith(directory)) retireTree(directory);
  }
  if (publishing) Table.of(publishing).lock.releaseFrom(id);
  journal.publishing.poke(0);

  repairCount(thread);
  const buddy = changetype<Segment | null>(journal.buddy.peek());
  if (buddy) SegmentLock.releaseFrom(buddy, id);
  journal.buddy.poke(0);

  const segment = changetype<Segment | null>(journal.segment.peek());
  if (segment) {
    unlockBuckets(map, segment, thread.index + 1);
    SegmentLock.releaseFrom(segment, id);
  }
  journal.segment.poke(0);

  const limbo = Limbo.of(thread);
  if (limbo.lock.tryAcquire()) {
    limbo.recountLocked();
    limbo.lock.release();
  }
}

/** Releases the buckets whose locks name `holder`, which is a thread slot's index plus 1. */
function unlockBuckets(map: Named, segment: Segment, holder: u32): void {
  for (let index: u32 = 0; index < segment.hashedBuckets; index++) {
    if (isHeldBy(segment.bucket(index), holder)) removeDuplicate(map, segment, segment.bucket(index), holder);
  }
  for (let index: u32 = 0; index < segment.allBuckets; index++) {
    const bucket = segment.bucket(index);
    if (isHeldBy(bucket, holder)) bucket.state.store(bucket.state.peek() & ~HOLDER);
  }
}

function isHeldBy(bucket: Bucket, holder: u32): bool {
  return Bucket.holderOf(bucket.state.load()) === holder;
}

/** An unfinished move leaves a key in both of its buckets, and both locked. This removes the copy away from home. */
function removeDuplicate(map: Named, segment: Segment, bucket: Bucket, holder: u32): void {
  const shape = map.shape;
  for (let slots = bucket.occupied; slots; slots &= slots - 1) {
    const slot = ctz(slots);
    const key = bucket.peekKey(shape, slot);
    const home = Locate.home(segment.entry, hashOf(map, key));
    if (home !== bucket && isHeldBy(home, holder) && holdsKey(shape, home, key, bucket.peekValue(shape, slot))) {
      // To `SegmentCopy`, this removal is the second half of a move to the home bucket, so it must be counted.
      segment.moves.add(1);
      bucket.state.store(Bucket.without(bucket.state.peek(), slot));
    }
  }
}
