// A RefMap's records never move, because references hold their addresses. So each keeps the user's value in a second
// record, its attachment, and begins its own value with a pointer to that. The compactor may move an attachment until
// it is settled, which fixes its address for good.

import { blockBytes, free } from '../../heap/allocator';
import { retire } from '../../heap/limbo';
import { Word } from '../../sync/atomic';
import { Journal, takeNoted } from '../recovery/journal';
import { Record } from './record';

const SETTLED: u32 = 1;

@unmanaged
export class Attachment {
  @inline static of(record: Record): Attachment {
    return changetype<Attachment>(record.value);
  }

  @inline private get word(): Word<u32> {
    return changetype<Word<u32>>(this);
  }

  /** The attached record, or 0. Unless it is settled, the address is valid only while the caller is pinned. */
  @inline get address(): usize {
    return this.word.load() & ~SETTLED;
  }
  /** The attached record if it may still move, or else 0. */
  @inline get movable(): usize {
    const word = this.word.load();
    return word & SETTLED ? 0 : word;
  }

  @inline attach(record: u32): void {
    this.word.store(record);
  }

  /** Keeps the record where it is from now on, and returns it. */
  @inline settle(): usize {
    return this.word.or(SETTLED) & ~SETTLED;
  }

  /**
   * Moves the attached record to the block in `Journal.copy`, unless the record has been moved or settled since the
   * pinned caller loaded it. The compare-and-swap publishes the copy; it pairs with the load in `address`.
   */
  moveFrom(record: usize, settle: bool): void {
    memory.copy(Journal.current.copy.peek(), record, blockBytes(record));
    const copy = takeNoted(Journal.current.copy);
    if (this.word.replace(<u32>record, settle ? copy | SETTLED : copy)) retire(record);
    else free(copy);
  }
}
