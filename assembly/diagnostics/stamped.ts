// Several floats that must be read as one, without a lock or a fence. Each is kept in two words, beside
// a stamp that names the write. An aligned word cannot tear, so words with one stamp come from one
// write, in whatever order the processor has let them be seen.

import { field, Word } from '../sync/atomic';

export const STAMPED_BYTES: u32 = 16;

/** In memory: the stamp, the float, and the stamp again. */
@unmanaged
export class Stamped {
  @inline private get low(): Word<u64> {
    return field<Word<u64>, Stamped>(this, 0);
  }
  @inline private get high(): Word<u64> {
    return field<Word<u64>, Stamped>(this, 8);
  }

  @inline private static lowOf(value: f64, stamp: u32): u64 {
    return (reinterpret<u64>(value) << 32) | stamp;
  }
  @inline private static highOf(value: f64, stamp: u32): u64 {
    return ((<u64>stamp) << 32) | (reinterpret<u64>(value) >> 32);
  }

  @inline get stamp(): u32 {
    return <u32>this.low.load();
  }

  /** NaN, unless it bears this stamp. */
  load(stamp: u32): f64 {
    const low = this.low.load();
    const high = this.high.load();
    return <u32>low === stamp && <u32>(high >> 32) === stamp ? reinterpret<f64>((high << 32) | (low >> 32)) : NaN;
  }

  /** For the only writer, which can read across the two words. */
  @inline peek(): f64 {
    return field<Word<f64>, Stamped>(this, 4).peek();
  }

  /** For the only writer. */
  @inline poke(value: f64, stamp: u32): void {
    this.low.poke(Stamped.lowOf(value, stamp));
    this.high.poke(Stamped.highOf(value, stamp));
  }

  /** For one of several writers: the later stamp stays, so one that was held up spoils nothing. */
  offer(value: f64, stamp: u32): void {
    Stamped.offerWord(this.low, Stamped.lowOf(value, stamp), 0);
    Stamped.offerWord(this.high, Stamped.highOf(value, stamp), 32);
  }

  private static offerWord(word: Word<u64>, next: u64, stampAt: u64): void {
    let seen = word.load();
    while (<i32>((next >> stampAt) - (seen >> stampAt)) > 0 && !word.replace(seen, next)) seen = word.load();
  }
}
