// The CRC-32 of zlib and PNG, computed eight bytes at a time ("slicing-by-8").

/** At `256 * n + byte`: the remainder of that byte followed by `n` zeros. */
const TABLE = new Int32Array(8 * 256);
for (let index = 0; index < TABLE.length; index++) {
  let remainder = index < 256 ? index : TABLE[index - 256];
  for (let bit = 0; bit < 8; bit++) remainder = (remainder >>> 1) ^ (remainder & 1 ? 0xedb8_8320 : 0);
  TABLE[index] = remainder;
}

/** The checksum of `bytes` from `start` up to `end`, as a signed integer. To continue one, pass it as `before`. */
export function crc32(bytes: Uint8Array, start: number, end: number, before = 0): number {
  let remainder = ~before;
  let at = start;
  for (; at + 8 <= end; at += 8) {
    remainder =
      TABLE[0x700 | ((remainder & 0xff) ^ bytes[at])] ^
      TABLE[0x600 | (((remainder >>> 8) & 0xff) ^ bytes[at + 1])] ^
      TABLE[0x500 | (((remainder >>> 16) & 0xff) ^ bytes[at + 2])] ^
      TABLE[0x400 | ((remainder >>> 24) ^ bytes[at + 3])] ^
      TABLE[0x300 | bytes[at + 4]] ^
      TABLE[0x200 | bytes[at + 5]] ^
      TABLE[0x100 | bytes[at + 6]] ^
      TABLE[bytes[at + 7]];
  }
  for (; at < end; at++) remainder = (remainder >>> 8) ^ TABLE[(remainder ^ bytes[at]) & 0xff];
  return ~remainder;
}
