// Keys and access patterns, all made before timing and the same in every run.

/** A bijection on 32-bit numbers (MurmurHash3's finaliser): distinct keys that look random. @param {number} n */
export function scramble(n) {
  let mixed = Math.imul(n ^ (n >>> 16), 0x85ebca6b);
  mixed = Math.imul(mixed ^ (mixed >>> 13), 0xc2b2ae35);
  return (mixed ^ (mixed >>> 16)) >>> 0;
}

/** Which of `size` keys each of `count` operations uses. @param {number} size @param {number} count */
export function uniform(size, count, stream = 1) {
  return new Uint32Array(count).map((_, n) => scramble(scramble(stream) + n) % size);
}
