// Finishing or undoing the write of a thread that stopped in the middle of it. The table is valid
// as it stands, so this only tidies up and unlocks. It waits for nothing, and if it is cut short
// itself it can be run again.

import { Limbo, retireTree } from '../heap/limbo';
import { Named } from '../heap/names';
import { Thread } from '../heap/thread';
import { hasEarlierCopy } from './cursor';
import { Directory } from './directory';
import { hashOf } from './hash';
import { discard, Journal } from './journal';
import { discardDraft, finishReplacement } from './publish';
import { discardBuilt } from './rebuild';
import { Fate, Locate, Segment } from './segment';
import { Table } from './table';

/** The stopped thread's pin must still be in place: it is what keeps the noted segments allocated. */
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
  // A map's whole contents are too much to lose. If they were retired, that was the thread's last push.
  if (publishing && dropping && publishing.root.load() !== dropping) {
    const directory = Directory.of(dropping).address;
    if (!Limbo.of(thread).startsWith(directory)) retireTree(directory);
  }
  if (publishing) Table.of(publishing).lock.releaseFrom(id);
  journal.publishing.poke(0);

  const buddy = changetype<Segment | null>(journal.buddy.peek());
  if (buddy) buddy.lock.releaseFrom(id);
  journal.buddy.poke(0);

  const segment = changetype<Segment | null>(journal.segment.peek());
  if (segment && segment.lock.holder === id) {
    if (segment.fate.peek() === Fate.Current) tidyLocked(map, segment);
    segment.lock.releaseFrom(id);
  }
  journal.segment.poke(0);

  const limbo = Limbo.of(thread);
  if (limbo.lock.tryAcquire()) {
    limbo.recountLocked();
    limbo.lock.release();
  }
}

/** Removes the duplicate that an unfinished move leaves, and counts the keys again. */
function tidyLocked(map: Named, segment: Segment): void {
  const shape = map.shape;
  let count: u32 = 0;
  let chained: u32 = 0;
  for (let index: u32 = 0; index < segment.allBuckets; index++) {
    const bucket = segment.bucket(index);
    const inChain = segment.isInChain(bucket);
    for (let slots = bucket.occupied; slots; slots &= slots - 1) {
      const slot = ctz(slots);
      const key = bucket.peekKey(shape, slot);
      const hash = hashOf(map, key);
      const inSecond = !inChain && bucket !== Locate.home(segment.entry, hash);
      if (inSecond && hasEarlierCopy(shape, segment.entry, bucket, key, bucket.peekValue(shape, slot), hash)) {
        // To a snapshot this is the second half of a move to the home bucket.
        segment.moves.store(segment.moves.peek() + 1);
        bucket.removeLocked(slot, 0);
      } else {
        count++;
        chained += u32(inChain);
      }
    }
  }
  segment.count.poke(count);
  segment.chained = chained;
}
