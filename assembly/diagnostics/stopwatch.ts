// A stopwatch's shared data. Recording adds 1 to a histogram that is never cleared, and updates sums
// that only the recording thread writes. Whoever first notices that a new slice of time has begun
// copies those into a ring. A window's figures are the present ones less such a copy, and a reset is
// one more copy: so nothing that a recorder writes is ever zeroed under it, and no timer is needed.

import { Header, LINE } from '../heap/layout';
import { Thread } from '../heap/thread';
import { field, Word, word32, word64 } from '../sync/atomic';
import { Watch } from './abi';

const BINS: u32 = Watch.Bins;
/** A bin is a float's exponent and its first five bits: it is at most 1/32 as wide as its values. */
const BIN_SHIFT: u64 = 52 - Watch.BinBits;
const FIRST_BIN: i32 = (1023 + Watch.LowestExponent) << Watch.BinBits;

/** Sums of the samples' distances from the origin, which keeps the variance from cancelling away. */
@unmanaged
class Moments {
  @inline get sum(): Word<u64> {
    return field<Word<u64>, Moments>(this, 0);
  }
  @inline get squares(): Word<u64> {
    return field<Word<u64>, Moments>(this, 8);
  }
  /** Of a thread's own sums: they count only if no reset has come since, and their thread then starts them anew. */
  @inline get resets(): Word<u32> {
    return field<Word<u32>, Moments>(this, 16);
  }
}

/** The totals at one moment, and the extremes since. The bits of floats from 0 up order as the floats do. */
@unmanaged
class Mark {
  @inline get moments(): Moments {
    return changetype<Moments>(this);
  }
  @inline get greatest(): Word<u64> {
    return field<Word<u64>, Mark>(this, 16);
  }
  /** Inverted, so that 0 stands for none and it is raised as the other is. */
  @inline get least(): Word<u64> {
    return field<Word<u64>, Mark>(this, 24);
  }
  /** The slice that began at this mark, or 0. Stored last, and checked again after reading. */
  @inline get slice(): Word<u32> {
    return field<Word<u32>, Mark>(this, 32);
  }
  /** The mark of a reset keeps whole counts; one of the ring, which lives ten minutes, their low halves. */
  @inline get bins(): usize {
    return changetype<usize>(this) + LINE;
  }

  @inline include(bits: u64): void {
    Mark.raise(this.greatest, bits);
    Mark.raise(this.least, ~bits);
  }

  @inline private static raise(word: Word<u64>, bits: u64): void {
    for (let seen = word.load(); seen < bits && !word.replace(seen, bits); ) seen = word.load();
  }
}

const HISTOGRAM: usize = LINE;
const RESET_MARK: usize = HISTOGRAM + BINS * 8;
const RING: usize = RESET_MARK + LINE + BINS * 8;
const RING_MARK_BYTES: u32 = LINE + BINS * 4;
const THREADS: usize = RING + Watch.Slices * RING_MARK_BYTES;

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
  /** The first sample since the last reset, inverted. */
  @inline get origin(): Word<u64> {
    return field<Word<u64>, Stopwatch>(this, 8);
  }
  @inline get resetMark(): Mark {
    return field<Mark, Stopwatch>(this, RESET_MARK);
  }
  @inline bin(index: u32): Word<u64> {
    return field<Word<u64>, Stopwatch>(this, HISTOGRAM + (index << 3));
  }
  @inline ringMark(slice: u32): Mark {
    return field<Mark, Stopwatch>(this, RING + (slice % Watch.Slices) * RING_MARK_BYTES);
  }
  @inline momentsOf(index: u32): Moments {
    return field<Moments, Stopwatch>(this, THREADS + index * LINE);
  }

  total(squares: bool): f64 {
    let total: f64 = 0;
    for (let index: u32 = 0, end = Header.slotsUsed.load(); index < end; index++) {
      const moments = this.momentsOf(index);
      if (moments.resets.load() !== this.resets.load()) continue;
      total += reinterpret<f64>((squares ? moments.squares : moments.sum).load());
    }
    return total;
  }

  /** The present slice then begins anew. */
  forgetRing(): void {
    for (let index: u32 = 0; index < <u32>Watch.Slices; index++) this.ringMark(index).slice.store(0);
    this.claimed.store(0);
    this.current.store(0);
  }

  mark(mark: Mark): void {
    mark.greatest.store(0);
    mark.least.store(0);
    mark.moments.sum.store(reinterpret<u64>(this.total(false)));
    mark.moments.squares.store(reinterpret<u64>(this.total(true)));
    for (let index: u32 = 0; index < BINS; index++) {
      const count = this.bin(index).load();
      if (mark === this.resetMark) word64(mark.bins + (index << 3)).store(count);
      else word32(mark.bins + (index << 2)).store(<u32>count);
    }
  }
}

export function stopwatchBytes(): u32 {
  return <u32>THREADS + Header.settings.maxThreads * LINE;
}

/** Begins a slice, unless it has begun. A thread that dies in here only joins that slice to the last. */
export function stopwatchAdvance(watch: Stopwatch, slice: u32): void {
  // The clock has been set back by more than the ring: the windows could never move again.
  if (watch.claimed.load() > slice + Watch.Slices) watch.forgetRing();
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
  const resets = watch.resets.load();
  let origin = watch.origin.load();
  if (!origin) origin = watch.origin.compareExchange(0, ~bits);
  const distance = origin ? sample - reinterpret<f64>(~origin) : 0;
  const moments = watch.momentsOf(Thread.current.index);
  if (moments.resets.peek() !== resets) {
    moments.sum.poke(0);
    moments.squares.poke(0);
    moments.resets.store(resets);
  }
  moments.sum.poke(reinterpret<u64>(reinterpret<f64>(moments.sum.peek()) + distance));
  moments.squares.poke(reinterpret<u64>(reinterpret<f64>(moments.squares.peek()) + distance * distance));
  const bin = <i32>(reinterpret<u64>(abs(sample) * scale) >> BIN_SHIFT) - FIRST_BIN;
  watch.bin(min<i32>(max<i32>(bin, 0), BINS - 1)).add(1);
}

export function stopwatchReset(watch: Stopwatch, slice: u32): void {
  watch.origin.store(0);
  watch.resets.add(1);
  watch.mark(watch.resetMark);
  watch.forgetRing();
  stopwatchAdvance(watch, slice);
}
