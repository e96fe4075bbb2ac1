// Sets of slabs that probably have room. A set is a bitmap, plus a summary with one bit for each word of the bitmap. A
// bit, called a mark, stands for as many pages as the smallest slab has, so no two slabs start under one mark.

import { Word, word64 } from '../sync/atomic';
import { Region } from './layout';

@unmanaged
export class Marks {
  /** The slabs that have room for several blocks, and from which no thread is allocating. */
  @inline static roomy(kind: u32): Marks {
    return changetype<Marks>(Region.slabMarks + 2 * kind * Region.marksBytes);
  }
  /** Every slab that is not full. */
  @inline static notFull(kind: u32): Marks {
    return changetype<Marks>(Region.slabMarks + (2 * kind + 1) * Region.marksBytes);
  }

  @inline private summary(index: u32): Word<u64> {
    return word64(changetype<usize>(this) + ((index >> 12) << 3));
  }
  @inline private word(index: u32): Word<u64> {
    return word64(changetype<usize>(this) + Region.summaryBytes + ((index >> 6) << 3));
  }

  add(index: u32): void {
    const bit = (<u64>1) << index;
    if (!(this.word(index).loadUntraced() & bit)) this.word(index).or(bit);
    const summaryBit = (<u64>1) << (index >> 6);
    if (!(this.summary(index).loadUntraced() & summaryBit)) this.summary(index).or(summaryBit);
  }

  /** Clears a mark. Returns false if another thread has cleared it first. */
  remove(index: u32): bool {
    const bit = (<u64>1) << index;
    const before = this.word(index).and(~bit);
    if (before === bit) {
      const summaryBit = (<u64>1) << (index >> 6);
      this.summary(index).and(~summaryBit);
      // Pairs with `add`: either `add` finds the summary's bit clear and sets it, or this load finds the new mark.
      if (this.word(index).loadUntraced()) this.summary(index).or(summaryBit);
    }
    return (before & bit) !== 0;
  }

  /** The first mark from `index` on, or at least `end`. */
  next(index: u32, end: u32): u32 {
    while (index < end) {
      const words = this.summary(index).loadUntraced() >> (index >> 6);
      if (!words) {
        index = (index | 4095) + 1;
      } else if (!(words & 1)) {
        index = ((index >> 6) + <u32>ctz(words)) << 6;
      } else {
        const bits = this.word(index).loadUntraced() >> index;
        if (bits) return index + <u32>ctz(bits);
        index = (index | 63) + 1;
      }
    }
    return end;
  }
}
