// A stopwatch's shared data. Recording adds 1 to a histogram that is never cleared, and updates the
// recording thread's share of the tally. Whoever first notices that a new slice of time has begun copies
// both into a ring. A window's figures are the present ones less such a copy. A reset copies the histogram
// too, and begins an era, in which older shares do not count: so nothing that a recorder adds to is ever
// zeroed under it, and no timer is needed.

import { Header, LINE } from '../heap/layout';
import { Thread } from '../heap/thread';
import { field, Word, word32, word64 } from '../sync/atomic';
import { StopwatchLayout } from './abi';
import { SAVED_TALLY_BYTES, SavedTally, SHARE_BYTES, Share, Tally } from './tally';

const BINS: u32 = StopwatchLayout.Bins;
/** A bin is a float's exponent and its first five bits: it is at most 1/32 as wide as its values. */
const BIN_SHIFT: u64 = 52 - StopwatchLayout.BinBits;
const FIRST_BIN: i32 = (1023 + StopwatchLayout.LowestExponent) << StopwatchLayout.BinBits;

const MARK_HEADER_BYTES: u32 = 2 * LINE;

/** The totals at one moment, and the extremes since. The bits of floats from 0 up order as the floats do. */
@unmanaged
class Mark {
  /** Unused in the mark of a reset, where it would be zero. */
  @inline get tally(): SavedTally {
    return changetype<SavedTally>(this);
  }
  @inline get greatest(): Word<u64> {
    return field<Word<u64>, Mark>(this, SAVED_TALLY_BYTES);
  }
  /** Inverted, so that 0 stands for none and it is raised as the other is. */
  @inline get least(): Word<u64> {
    return field<Word<u64>, Mark>(this, SAVED_TALLY_BYTES + 8);
  }
  /** The slice that began at this mark, or 0. Stored last, and checked again after reading. */
  @inline get slice(): Word<u32> {
    return field<Word<u32>, Mark>(this, SAVED_TALLY_BYTES + 16);
  }
  /** The mark of a reset keeps whole counts; one of the ring, which lives ten minutes, their low halves. */
  @inline get bins(): usize {
    return changetype<usize>(this) + MARK_HEADER_BYTES;
  }

  @inline include(bits: u64): void {
    // Few samples set a record, and V8 charges for entering a loop.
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
  /** From 1, so that a share that was never used belongs to none. */
  @inline get era(): u32 {
    return this.resets.load() + 1;
  }
  /** The last version given to a mark. After a reset, two threads can be writing the same one. */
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

  /** Always in the order of the slots, so that a total of shares that have not fallen does not fall. */
  private tryAddUp(era: u32): bool {
    Tally.clear();
    for (let index: u32 = 0, end = Header.slotsUsed.load(); index < end; index++) {
      const share = this.shareOf(index);
      if (share.era.load() !== era) continue;
      // After a reset its thread may stop half way through beginning anew, and must not be waited for.
      while (!share.tryAddToTally()) if (this.era !== era) return false;
    }
    return this.era === era;
  }

  /** The present slice then begins anew. */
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

/** Begins a slice, unless it has begun. A thread that dies in here only joins that slice to the last. */
export function stopwatchAdvance(watch: Stopwatch, slice: u32): void {
  // The clock has been set back by more than the ring: the windows could never move again.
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

/** `scale` turns the sample into nanoseconds. `slice` is the present one, or 0 if the caller has not looked. */
export function stopwatchRecord(watch: Stopwatch, sample: f64, scale: f64, slice: u32): void {
  if (slice && slice !== watch.current.load()) stopwatchAdvance(watch, slice);
  const bits = reinterpret<u64>(abs(sample));
  watch.resetMark.include(bits);
  watch.ringMark(watch.current.load()).include(bits);
  const era = watch.era;
  const bin = <i32>(reinterpret<u64>(abs(sample) * scale) >> BIN_SHIFT) - FIRST_BIN;
  watch.bin(min<i32>(max<i32>(bin, 0), BINS - 1)).add(1);
  // Last, so that the addition above does not have to wait for these stores.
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
