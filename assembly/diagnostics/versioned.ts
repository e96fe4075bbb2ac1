// Several floats that must be read as one, without a lock or a memory fence. Each float is split over two words, and
// each word also holds a version that identifies the write. An aligned word cannot tear, so words with the same version
// come from the same write, in whatever order the processor has made them visible.

import { field, Word } from '../sync/atomic';

export const VERSIONED_BYTES: u32 = 16;

/** In memory: the version, the float, and the version again. */
@unmanaged
export class Versioned {
  @inline private get low(): Word<u64> {
    return field<Word<u64>, Versioned>(this, 0);
  }
  @inline private get high(): Word<u64> {
    return field<Word<u64>, Versioned>(this, 8);
  }

  @inline private static lowOf(value: f64, version: u32): u64 {
    return (reinterpret<u64>(value) << 32) | version;
  }
  @inline private static highOf(value: f64, version: u32): u64 {
    return ((<u64>version) << 32) | (reinterpret<u64>(value) >> 32);
  }

  @inline get version(): u32 {
    return <u32>this.low.load();
  }

  /** The float, or NaN unless both of its words have this version. */
  load(version: u32): f64 {
    const low = this.low.load();
    const high = this.high.load();
    return <u32>low === version && <u32>(high >> 32) === version ? reinterpret<f64>((high << 32) | (low >> 32)) : NaN;
  }

  /** Reads the float across its two words. Only a sole writer may use this. */
  @inline peek(): f64 {
    return field<Word<f64>, Versioned>(this, 4).peek();
  }

  /** Writes the float with plain stores. Only a sole writer may use this. */
  @inline poke(value: f64, version: u32): void {
    this.low.poke(Versioned.lowOf(value, version));
    this.high.poke(Versioned.highOf(value, version));
  }

  /**
   * Writes the float where there may be several writers. The later version wins, so a delayed writer spoils nothing.
   */
  offer(value: f64, version: u32): void {
    Versioned.offerWord(this.low, Versioned.lowOf(value, version), 0);
    Versioned.offerWord(this.high, Versioned.highOf(value, version), 32);
  }

  private static offerWord(word: Word<u64>, next: u64, versionAt: u64): void {
    let seen = word.load();
    while (<i32>((next >> versionAt) - (seen >> versionAt)) > 0 && !word.replace(seen, next)) seen = word.load();
  }
}
