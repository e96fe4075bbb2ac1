// The journal: what a thread notes in its thread slot about the write under way, so that repair.ts can finish or undo
// that write. The notes are plain stores, because recovery reads them only once the thread has stopped.
//
// A lock is noted before it is taken, and its note is cleared after it is released. A block is noted after it is
// allocated, and its note is cleared before it is published or freed. So a kill can leak a block, but never causes one
// to be freed twice.

import { free } from '../../heap/allocator';
import { Named } from '../../heap/names';
import { Thread } from '../../heap/thread';
import { field, Word } from '../../sync/atomic';
import { Segment } from '../layout/segment';

@unmanaged
export class Journal {
  @inline static of(thread: Thread): Journal {
    return changetype<Journal>(thread.journal);
  }
  @inline static get current(): Journal {
    return Journal.of(Thread.current);
  }

  /** Call before locking the segment or any of its buckets. */
  @inline static noteSegment(map: Named, segment: Segment): void {
    Journal.current.note(map, segment);
  }
  @inline static clearSegment(): void {
    Journal.current.segment.poke(0);
  }

  @inline note(map: Named, segment: Segment): void {
    this.map.poke(changetype<u32>(map));
    this.segment.poke(<u32>segment.address);
  }

  /** The map of `segment`. */
  @inline get map(): Word<u32> {
    return field<Word<u32>, Journal>(this, 0);
  }
  /** The segment whose lock, or whose buckets' locks, the thread may hold. */
  @inline get segment(): Word<u32> {
    return field<Word<u32>, Journal>(this, 4);
  }
  /** The second segment of a merge. */
  @inline get buddy(): Word<u32> {
    return field<Word<u32>, Journal>(this, 8);
  }
  /** The map whose directory lock the thread may hold. */
  @inline get publishing(): Word<u32> {
    return field<Word<u32>, Journal>(this, 12);
  }
  /** The segments that are to replace `segment` and `buddy`. Only a split has `high`. */
  @inline get low(): Word<u32> {
    return field<Word<u32>, Journal>(this, 16);
  }
  @inline get high(): Word<u32> {
    return field<Word<u32>, Journal>(this, 20);
  }
  /** Not 0 once the replacement of a segment is committed: recovery must then finish it instead of undoing it. */
  @inline get committed(): Word<u32> {
    return field<Word<u32>, Journal>(this, 24);
  }
  /** A block that only this thread knows: a record not yet in the map, a large segment copy, or pages to trim. */
  @inline get staged(): Word<u32> {
    return field<Word<u32>, Journal>(this, 28);
  }
  /** A directory, with its segments, that is not yet a map's root. */
  @inline get draft(): Word<u32> {
    return field<Word<u32>, Journal>(this, 32);
  }
  /** Not 0 between a change to a RefMap's entry and the matching change to the RefMap's count of live entries. */
  @inline get counting(): Word<u32> {
    return field<Word<u32>, Journal>(this, 36);
  }
  /** The root that `clear` or `destroy` is replacing, until it has been retired. */
  @inline get dropping(): Word<u32> {
    return field<Word<u32>, Journal>(this, 40);
  }
  /** A copy that is not yet published: of a record that is being moved, or of a cache's `Vector` that is resized. */
  @inline get copy(): Word<u32> {
    return field<Word<u32>, Journal>(this, 44);
  }
}

/** Clears the note of a block and returns it, to be published. */
export function takeNoted(note: Word<u32>): u32 {
  const block = note.peek();
  note.poke(0);
  return block;
}

/** Clears the note of a block and frees it. */
export function discard(note: Word<u32>): void {
  const block = note.peek();
  if (!block) return;
  note.poke(0);
  free(block);
}
