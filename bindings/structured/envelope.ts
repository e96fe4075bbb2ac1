// The self-contained form of a structured value: a version byte, the MessagePack, and a CRC-32 of both. Without the
// checksum, most damaged bytes would decode as some other value.

import { crc32 } from '../codec/crc32.js';

const VERSION = 1;
const SUM_BYTES = 4;

export function seal(body: Uint8Array): Uint8Array {
  const end = 1 + body.length;
  const bytes = new Uint8Array(end + SUM_BYTES);
  bytes[0] = VERSION;
  bytes.set(body, 1);
  const sum = crc32(bytes, 0, end);
  for (let i = 0; i < SUM_BYTES; i++) bytes[end + i] = sum >>> (8 * i);
  return bytes;
}

/**
 * Verifies the checksum and the version, and returns the MessagePack. The result is a private copy, because `sealed`
 * may be in shared memory, which browsers' text decoders refuse.
 */
export function unseal(sealed: Uint8Array): Uint8Array {
  const bytes = new Uint8Array(sealed);
  const end = bytes.length - SUM_BYTES;
  if (end < 2) throw new Error('they are cut short');
  let sum = 0;
  for (let i = 0; i < SUM_BYTES; i++) sum |= bytes[end + i] << (8 * i);
  if (sum !== crc32(bytes, 0, end)) throw new Error('their checksum is wrong');
  if (bytes[0] !== VERSION) throw new Error(`they are in version ${bytes[0]} of the format, and this is ${VERSION}`);
  return bytes.subarray(1, end);
}
