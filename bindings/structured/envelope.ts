// The self-contained form: a version, the MessagePack, and a CRC-32 of both. Without the sum, most damage
// would decode as another value.

const VERSION = 1;
const SUM_BYTES = 4;

const CRC_TABLE = Int32Array.from({ length: 256 }, (_, byte) => {
  let remainder = byte;
  for (let bit = 0; bit < 8; bit++) remainder = (remainder >>> 1) ^ (remainder & 1 ? 0xedb8_8320 : 0);
  return remainder;
});

function crc32(bytes: Uint8Array, length: number): number {
  let remainder = -1;
  for (let i = 0; i < length; i++) remainder = (remainder >>> 8) ^ CRC_TABLE[(remainder ^ bytes[i]) & 0xff];
  return ~remainder;
}

export function seal(body: Uint8Array): Uint8Array {
  const end = 1 + body.length;
  const bytes = new Uint8Array(end + SUM_BYTES);
  bytes[0] = VERSION;
  bytes.set(body, 1);
  const sum = crc32(bytes, end);
  for (let i = 0; i < SUM_BYTES; i++) bytes[end + i] = sum >>> (8 * i);
  return bytes;
}

/** The body, in a private copy: `sealed` may be in shared memory, which browsers' text decoders refuse. */
export function unseal(sealed: Uint8Array): Uint8Array {
  const bytes = new Uint8Array(sealed);
  const end = bytes.length - SUM_BYTES;
  if (end < 2) throw new Error('they are cut short');
  let sum = 0;
  for (let i = 0; i < SUM_BYTES; i++) sum |= bytes[end + i] << (8 * i);
  if (sum !== crc32(bytes, end)) throw new Error('their checksum is wrong');
  if (bytes[0] !== VERSION) throw new Error(`they are in version ${bytes[0]} of the format, and this is ${VERSION}`);
  return bytes.subarray(1, end);
}
