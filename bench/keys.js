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

/** Scrambling until the result is small again is a bijection on the small numbers. @param {number} n */
function scrambleSmall(n) {
  let key = scramble(n);
  while (key >= 2 ** 30) key = scramble(key);
  return key;
}

/** The keys numbered from `first` on. They are below 2^30, so no engine has to box them for a Map. @param {number} count */
export const numberKeys = (count, first = 0) => new Uint32Array(count).map((_, n) => scrambleSmall(first + n));

/** Keys from the whole range, of which a Map has to box half or more. @param {number} count */
export const largeKeys = (count) => new Uint32Array(count).map((_, n) => scramble(n));

/** An object of six fields. @param {number} id */
export const user = (id) => ({
  id,
  name: `user ${id}`,
  email: `user${id}@example.com`,
  score: id / 8,
  active: id % 2 === 0,
  tags: ['a', 'b'],
});

/**
 * New, flat strings for the numbered keys, which no Map has hashed yet, as if read from a socket.
 * @param {ArrayLike<number>} numbers @param {number} length
 */
export function stringKeys(numbers, length) {
  const codes = Array.from('/some/shared/path'.repeat(length).slice(0, length), (letter) => letter.charCodeAt(0));
  return Array.from(numbers, (n) => {
    for (let digit = 0; digit < 16; digit++) {
      const nibble = (scramble(digit < 8 ? ~n : n) >>> (4 * (digit % 8))) & 15;
      codes[length - 16 + digit] = nibble + (nibble < 10 ? 48 : 87);
    }
    return String.fromCharCode.apply(null, codes);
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
