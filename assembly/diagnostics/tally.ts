// A stopwatch's tally: its count and sums, which must be read together. The sums are of distances from an origin, so a
// count that is off by one puts the mean off by a whole origin.
//
// Each thread slot has a share of the tally, with two copies of its sums. A recorder fills the spare copy, and then
// raises the count, whose lowest bit selects the current copy. So wherever the recorder stops, the current copy is
// complete. Each sum carries its count as a version. A reader that finds another version tries again, and that happens
// only because another sample has been completed. Storing the count atomically would not make the versions unnecessary,
// since the next sample's plain stores could become visible before it.

import { LINE } from '../heap/layout';
import { field, Word } from '../sync/atomic';
import { VERSIONED_BYTES, Versioned } from './versioned';

export const SHARE_BYTES: u32 = 2 * LINE;
const SUMS_BYTES: u32 = 3 * VERSIONED_BYTES;
export const SAVED_TALLY_BYTES: u32 = SUMS_BYTES + 3 * VERSIONED_BYTES;

/** What this thread has added up so far. The fields are globals, which are private to a thread's instance. */
export class Tally {
  static count: f64 = 0;
  static total: f64 = 0;
  static origin: f64 = 0;
  static sum: f64 = 0;
  static squares: f64 = 0;
  /** The magnitudes of all that went into `total` and `squares`, from which their rounding errors follow. */
  static grossTotal: f64 = 0;
  static grossSquares: f64 = 0;

  static clear(): void {
    Tally.count = Tally.total = Tally.origin = Tally.sum = Tally.squares = Tally.grossTotal = Tally.grossSquares = 0;
  }

  /**
   * Adds samples, or subtracts them if `sign` is -1. Returns false, with no change, if a figure has another version.
   */
  static merge(sign: f64, count: f64, origin: f64, sums: Sums, version: u32): bool {
    const total = sums.total.load(version);
    const sum = sums.sum.load(version);
    const squares = sums.squares.load(version);
    if (isNaN(count + origin + total + sum + squares)) return false;
    if (count === 0) return true;
    if (Tally.count === 0) Tally.origin = origin;
    const shift = origin - Tally.origin;
    Tally.count += sign * count;
    Tally.total += sign * total;
    Tally.sum += sign * (sum + count * shift);
    Tally.squares += sign * (squares + shift * (2 * sum + count * shift));
    Tally.grossTotal += total;
    Tally.grossSquares += squares + count * shift * shift;
    return true;
  }
}

@unmanaged
class Sums {
  /** The sum of the samples themselves. No sample is negative, so not even rounding can lower this sum. */
  @inline get total(): Versioned {
    return field<Versioned, Sums>(this, 0);
  }
  /** The sum of the samples' distances from the origin. Using distances keeps the variance from cancelling away. */
  @inline get sum(): Versioned {
    return field<Versioned, Sums>(this, VERSIONED_BYTES);
  }
  @inline get squares(): Versioned {
    return field<Versioned, Sums>(this, 2 * VERSIONED_BYTES);
  }

  @inline poke(total: f64, sum: f64, squares: f64, version: u32): void {
    this.total.poke(total, version);
    this.sum.poke(sum, version);
    this.squares.poke(squares, version);
  }
}

/** The samples of one thread slot. The slot's next owner continues from those of the previous owner. */
@unmanaged
export class Share {
  @inline private get count(): Word<u64> {
    return field<Word<u64>, Share>(this, SUMS_BYTES);
  }
  /** The share counts only while the stopwatch is in this era. */
  @inline get era(): Word<u32> {
    return field<Word<u32>, Share>(this, SUMS_BYTES + 8);
  }
  /** The slot's first sample of the era. */
  @inline private get origin(): Word<u64> {
    return field<Word<u64>, Share>(this, LINE + SUMS_BYTES);
  }
  @inline private sumsAt(count: u64): Sums {
    return field<Sums, Share>(this, (<u32>count & 1) * LINE);
  }

  /** Empties the share for a new era. The store of the era publishes the rest to the load in `Stopwatch.tryAddUp`. */
  begin(era: u32, origin: f64): void {
    this.count.store(0);
    this.origin.store(reinterpret<u64>(origin));
    for (let copy: u64 = 0; copy < 2; copy++) this.sumsAt(copy).poke(0, 0, 0, 0);
    this.era.store(era);
  }

  @inline add(sample: f64): void {
    const count = this.count.peek() + 1;
    const last = this.sumsAt(count - 1);
    const distance = sample - reinterpret<f64>(this.origin.peek());
    this.sumsAt(count).poke(
      last.total.peek() + sample,
      last.sum.peek() + distance,
      last.squares.peek() + distance * distance,
      <u32>count,
    );
    this.count.poke(count);
  }

  /** Adds the share to `Tally`. Returns false if the share's thread has overwritten the sums meanwhile. */
  tryAddToTally(): bool {
    const origin = reinterpret<f64>(this.origin.load());
    const count = this.count.load();
    return Tally.merge(1, <f64>count, origin, this.sumsAt(count), <u32>count);
  }
}

/** The tally of all threads at some moment. */
@unmanaged
export class SavedTally {
  @inline private get sums(): Sums {
    return changetype<Sums>(this);
  }
  @inline private get count(): Versioned {
    return field<Versioned, SavedTally>(this, SUMS_BYTES);
  }
  @inline private get origin(): Versioned {
    return field<Versioned, SavedTally>(this, SUMS_BYTES + VERSIONED_BYTES);
  }
  @inline private get era(): Versioned {
    return field<Versioned, SavedTally>(this, SUMS_BYTES + 2 * VERSIONED_BYTES);
  }

  /**
   * The version of the last save that has begun. `save` stores the era first, so its version is the first to change.
   */
  @inline get version(): u32 {
    return this.era.version;
  }

  save(era: u32, version: u32): void {
    this.era.offer(<f64>era, version);
    this.count.offer(Tally.count, version);
    this.origin.offer(Tally.origin, version);
    this.sums.total.offer(Tally.total, version);
    this.sums.sum.offer(Tally.sum, version);
    this.sums.squares.offer(Tally.squares, version);
  }

  /** Whether the save with this version has been completed. */
  isWhole(version: u32): bool {
    return !isNaN(this.sums.squares.load(version));
  }

  /**
   * Subtracts this tally from `Tally`. Returns false if a later save has overwritten it. A tally of an earlier era has
   * none of this era's samples, so nothing is subtracted.
   */
  tryTakeFromTally(era: u32, version: u32): bool {
    const saved = this.era.load(version);
    if (saved !== <f64>era) return !isNaN(saved);
    return Tally.merge(-1, this.count.load(version), this.origin.load(version), this.sums, version);
  }
}
