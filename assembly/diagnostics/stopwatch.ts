// A stopwatch's shared data. Recording a sample adds 1 to a histogram that is never cleared, and updates the recording
// thread's share of the tally (see tally.ts). Time is divided into slices. Whoever first notices that a new slice has
// begun copies the histogram and the tally into a ring; such a copy is a mark. The figures for a window of time are the
// current ones less those of a mark.
//
// A reset also copies the histogram, and begins a new era, in which the shares of earlier eras do not count. So nothing
// is ever zeroed while another thread adds to it, and no timer is needed.

import { Header, LINE } from '../heap/layout';
import { Thread } from '../heap/thread';
import { field, Word, word32, word64 } from '../sync/atomic';
import { StopwatchLayout } from './abi';
import { SAVED_TALLY_BYTES, SavedTally, SHARE_BYTES, Share, Tally } from './tally';

const BINS: u32 = StopwatchLayout.Bins;
/** A bin is a float's exponent and the first five bits of its mantissa, so it is at most 1/32 as wide as its values. */
const BIN_SHIFT: u64 = 52 - StopwatchLayout.BinBits;
const FIRST_BIN: i32 = (1023 + StopwatchLayout.LowestExponent) << StopwatchLayout.BinBits;

const MARK_HEADER_BYTES: u32 = 2 * LINE;

/**
 * The totals at one moment, and the extreme samples since. The extremes are compared as bits, which for floats from 0
 * up have the same order as the floats.
 */
@unmanaged
class Mark {
  /** Unused in the mark of a reset, where the tally would be zero. */
  @inline get tally(): SavedTally {
    return changetype<SavedTally>(this);
  }
  @inline get greatest(): Word<u64> {
    return field<Word<u64>, Mark>(this, SAVED_TALLY_BYTES);
  }
  /** The least sample's bits, inverted so that 0 means none and the word is only ever raised, as `greatest` is. */
  @inline get least(): Word<u64> {
    return field<Word<u64>, Mark>(this, SAVED_TALLY_BYTES + 8);
  }
  /** The slice that began at this mark, or 0. A writer stores it last, and a reader checks it again afterwards. */
  @inline get slice(): Word<u32> {
    return field<Word<u32>, Mark>(this, SAVED_TALLY_BYTES + 16);
  }
  /** The copy of the histogram. A reset's mark has 64-bit counts; the ring's marks live ten minutes, and have 32. */
  @inline get bins(): usize {
    return changetype<usize>(this) + MARK_HEADER_BYTES;
  }

  @inline include(bits: u64): void {
    // Few samples are a new extreme, and in V8 even entering a loop costs time.
    if (bits <= this.greatest.load() && ~bits <= this.least.load()) return;
    Mark.storeMax(this.greatest, bits);
    Mark.storeMax(this.least, ~bits);
  }

  @inline private static storeMax(word: Word<u64>, bits: u64): void {
    for (let seen = word.load(); seen < bits && !word.replace(seen, bits); ) seen = word.load();
  }
}

const HISTOGRAM: usize = LINE;
const RESET_MARK: usize = HISTOGRAM + BINS * 8;
const RING: usize = RESET_MARK + MARK_HEADER_BYTES + BINS * 8;
const RING_MARK_BYTES: u32 = MARK_HEADER_BYTES + BINS * 4;
const THREADS: usize = RING + StopwatchLayout.Slices * RING_MARK_BYTES;

@unmanaged
export class Stopwatch {
  /** The slice that samples go to, or 0. */
  @inline get current(): Word<u32> {
    return field<Word<u32>, Stopwatch>(this, 0);
  }
  /** The latest slice that some thread has undertaken to mark. */
  @inline get claimed(): Word<u32> {
    return field<Word<u32>, Stopwatch>(this, 4);
  }
  @inline get resets(): Word<u32> {
    return field<Word<u32>, Stopwatch>(this, 16);
  }
  /** Eras count from 1, so that a share that was never used belongs to no era. */
  @inline get era(): u32 {
    return this.resets.load() + 1;
  }
  /** The last version given to a mark's tally. After a reset, two threads can be writing the same mark. */
  @inline get lastVersion(): Word<u32> {
    return field<Word<u32>, Stopwatch>(this, 8);
  }
  @inline get resetMark(): Mark {
    return field<Mark, Stopwatch>(this, RESET_MARK);
  }
  @inline bin(index: u32): Word<u64> {
    return field<Word<u64>, Stopwatch>(this, HISTOGRAM + (index << 3));
  }
  @inline ringMark(slice: u32): Mark {
    return field<Mark, Stopwatch>(this, RING + (slice % StopwatchLayout.Slices) * RING_MARK_BYTES);
  }
  @inline shareOf(index: u32): Share {
    return field<Share, Stopwatch>(this, THREADS + index * SHARE_BYTES);
  }

  /** Leaves all samples since the last reset in `Tally`, and returns their era. */
  addUp(): u32 {
    let era = this.era;
    while (!this.tryAddUp(era)) era = this.era;
    return era;
  }

  /** The shares are always added in the order of the thread slots, so that rounding cannot make a total fall. */
  private tryAddUp(era: u32): bool {
    Tally.clear();
    for (let index: u32 = 0, end = Header.slotsUsed.load(); index < end; index++) {
      const share = this.shareOf(index);
      if (share.era.load() !== era) continue;
      // After a reset, the share's thread may stop half way through `Share.begin`, so it must not be waited for.
      while (!share.tryAddToTally()) if (this.era !== era) return false;
    }
    return this.era === era;
  }

  /** Empties the ring, after which the current slice begins again. */
  forgetRing(): void {
    for (let index: u32 = 0; index < <u32>StopwatchLayout.Slices; index++) this.ringMark(index).slice.store(0);
    this.claimed.store(0);
    this.current.store(0);
  }

  mark(mark: Mark): void {
    mark.greatest.store(0);
    mark.least.store(0);
    if (mark !== this.resetMark) {
      const version = this.lastVersion.add(1) + 1;
      mark.tally.save(this.addUp(), version);
    }
    for (let index: u32 = 0; index < BINS; index++) {
      const count = this.bin(index).load();
      if (mark === this.resetMark) word64(mark.bins + (index << 3)).store(count);
      else word32(mark.bins + (index << 2)).store(<u32>count);
    }
  }
}

export function stopwatchBytes(): u32 {
  return <u32>THREADS + Header.settings.maxThreads * SHARE_BYTES;
}

/** Begins a slice, unless it has begun. If a thread dies in here, the slice merely becomes part of the one before. */
export function stopwatchAdvance(watch: Stopwatch, slice: u32): void {
  // If the clock has been set back by more than the ring covers, the windows would stop moving, so start again.
  if (watch.claimed.load() > slice + StopwatchLayout.Slices) watch.forgetRing();
  const claimed = watch.claimed.load();
  if (claimed >= slice || !watch.claimed.replace(claimed, slice)) return;
  const mark = watch.ringMark(slice);
  mark.slice.store(0);
  watch.mark(mark);
  mark.slice.store(slice);
  for (let seen = watch.current.load(); seen < slice && !watch.current.replace(seen, slice); )
    seen = watch.current.load();
}

/** Records a sample, which `scale` turns into nanoseconds. `slice` is the current slice, or 0 if not known. */
export function stopwatchRecord(watch: Stopwatch, sample: f64, scale: f64, slice: u32): void {
  if (slice && slice !== watch.current.load()) stopwatchAdvance(watch, slice);
  const bits = reinterpret<u64>(abs(sample));
  watch.resetMark.include(bits);
  watch.ringMark(watch.current.load()).include(bits);
  const era = watch.era;
  const bin = <i32>(reinterpret<u64>(abs(sample) * scale) >> BIN_SHIFT) - FIRST_BIN;
  watch.bin(min<i32>(max<i32>(bin, 0), BINS - 1)).add(1);
  // The share is updated last, so that the atomic addition above does not have to wait for these stores.
  const share = watch.shareOf(Thread.current.index);
  if (share.era.peek() !== era) share.begin(era, abs(sample));
  share.add(abs(sample));
}

export function stopwatchReset(watch: Stopwatch, slice: u32): void {
  watch.resets.add(1);
  watch.mark(watch.resetMark);
  watch.forgetRing();
  stopwatchAdvance(watch, slice);
}
