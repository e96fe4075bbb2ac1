// Hashing. A slot's key is a 32 or 64-bit word: the number itself, or the digest of a string or bytes. That word is
// mixed with the map's seed into 64 bits, which are used like this:
//
//   bits 0-15   the home bucket        bits 32-35  the bit in the home bucket's filter
//   bits 16-31  the second bucket      bits 32-63  the position: segment, and place in iteration

import { HashMode } from '../../abi';
import { Named } from '../../heap/names';
import { CHECKED } from '../../sync/check';

// Odd constants with well-mixed bits: 2^64 over the golden ratio, and one from SplitMix64.
const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;
const STIR: u64 = 0xbf58_476d_1ce4_e5b9;

export class Hash {
  /**
   * Mixes a word by a bijection. It multiplies twice, because with a single multiplication a flipped top bit would have
   * the same effect under every seed, and the next word of a chosen string could cancel it.
   */
  @inline static mix(word: u64): u64 {
    word *= SPREAD;
    word = (word ^ (word >> 32)) * STIR;
    return word ^ (word >> 32);
  }

  @inline static of(map: Named, key: u64): u64 {
    if (CHECKED && map.hashMode === HashMode.Identity) return (key << 32) | <u32>key;
    if (CHECKED && map.hashMode === HashMode.Constant) return SPREAD;
    // A product carries differences only towards its high bits. So keys that differ only in their top bits would be
    // mixed by just one of the two multiplications, and their hashes would form a lattice. The top half is therefore
    // folded in first, multiplied by the seed: a fixed fold would only move the weakness to other keys.
    return Hash.mix((key >> 32) * map.seed + (key ^ map.seed));
  }

  @inline static position(hash: u64): u32 {
    return <u32>(hash >> 32);
  }

  /** Digests bytes, which must be followed by 16 zeros. Two independent lanes keep the multiplier busy. */
  @inline static digest(map: Named, bytes: usize, length: u32): u32 {
    if (CHECKED && map.hashMode === HashMode.Identity) return load<u32>(bytes);
    if (CHECKED && map.hashMode === HashMode.Constant) return 0;
    return Hash.digestWith(map.seed, bytes, length);
  }

  @inline static digestWith(seed: u64, bytes: usize, length: u32): u32 {
    let even = seed;
    let odd = rotl<u64>(even, 29) * STIR;
    let at: u32 = 0;
    do {
      even = Hash.mix(even ^ load<u64>(bytes + at));
      odd = Hash.mix(odd ^ load<u64>(bytes + at, 8));
      at += 16;
    } while (at < length);
    return <u32>(even + rotl<u64>(odd, 17)) + length * <u32>SPREAD;
  }
}

/** `Hash.of` as a function that the build never inlines, to keep the binary small where speed does not matter. */
export function hashOf(map: Named, key: u64): u64 {
  return Hash.of(map, key);
}
