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

/** As `uniform`, where the nth key is used in proportion to 1 / n^0.99. @param {number} size @param {number} count */
export function zipf(size, count) {
  const power = 1 - 0.99;
  const top = (size + 1) ** power - 1;
  // The inverse of the continuous distribution. Ranks are scattered, so that age and popularity are unrelated.
  const rank = (/** @type {number} */ n) => Math.floor((1 + (top * scramble(n + 7)) / 2 ** 32) ** (1 / power));
  return new Uint32Array(count).map((_, n) => scramble(rank(n)) % size);
}

/** The keys numbered from `first` on. @param {number} count */
export const numberKeys = (count, first = 0) => new Uint32Array(count).map((_, n) => scramble(first + n));

/**
 * New, flat strings for the numbered keys, which no Map has hashed yet, as if read from a socket.
 * @param {ArrayLike<number>} numbers @param {number} length
 */
export function stringKeys(numbers, length) {
  const buffer = Buffer.alloc(length, '/some/shared/path');
  return Array.from(numbers, (n) => {
    buffer.write(scramble(n).toString(16).padStart(8, '0'), length - 8, 'latin1');
    buffer.write(scramble(~n).toString(16).padStart(8, '0'), length - 16, 'latin1');
    return buffer.toString('latin1');
  });
}

/** @param {number} count */
export const upTo = (count) => new Uint32Array(count).map((_, n) => n);

/** @param {Uint32Array} numbers */
export const total = (numbers) => numbers.reduce((sum, n) => sum + n, 0);

/** A copy that workers can share. @param {Uint32Array} numbers */
export function shared(numbers) {
  const copy = new Uint32Array(new SharedArrayBuffer(numbers.byteLength));
  copy.set(numbers);
  return copy;
}

/** @param {number} size */
export const sized = (size) => (size >= 1e6 ? `${size / 1e6}M` : `${size / 1e3}k`);
