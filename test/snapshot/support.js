// Snapshots as bytes, and the format as docs/snapshots.md gives it, written without the package's code.

import { crc32 } from 'node:zlib';
import { save } from 'shared-cuckoo/snapshot';

const MAGIC = Buffer.from('89434b4f0d0a1a0a', 'hex');
const PREAMBLE_BYTES = 16;

export const bytesOf = async (source) => Buffer.from(await new Response(save(source)).arrayBuffer());

export async function* chunked(bytes, size = bytes.length) {
  for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
}

/** The error with which `promise` rejects. */
export const failureOf = (promise) =>
  promise.then(
    () => Promise.reject(new Error('Expected an error, and none was thrown')),
    (error) => error,
  );

export const u32 = (value) => Buffer.of(value, value >>> 8, value >>> 16, value >>> 24);
export const span = (content) => Buffer.concat([u32(Buffer.from(content).length), Buffer.from(content)]);

export function f64(value) {
  const bytes = Buffer.alloc(8);
  bytes.writeDoubleLE(value);
  return bytes;
}

export const types = (key, value, origin = 0) => ({
  kind: 1,
  body: Buffer.concat([Buffer.of(origin), span(key), span(value)]),
});
export const entries = (...fields) => ({ kind: 2, body: Buffer.concat(fields) });
export const end = (count) => ({ kind: 3, body: Buffer.concat([u32(count), u32(0)]) });

/** A snapshot of any blocks, with the right sums. */
export function assemble(blocks, version = 1) {
  const parts = blocks.flatMap(({ kind, body, length = body.length }) => [
    Buffer.concat([u32(kind), u32(length)]),
    body,
  ]);
  let sum = 0;
  return Buffer.concat(
    [Buffer.concat([MAGIC, u32(version)]), ...parts].flatMap((part) => {
      if (part.length > 0) sum = crc32(part, sum);
      return [part, u32(sum)];
    }),
  );
}

/** A sound snapshot's blocks. `whole` is a block with its head and sums. */
export function dissect(bytes) {
  const blocks = [];
  for (let at = PREAMBLE_BYTES; at < bytes.length; at += blocks.at(-1).whole.length) {
    const whole = bytes.subarray(at, at + 16 + bytes.readUInt32LE(at + 4));
    blocks.push({ kind: whole.readUInt32LE(0), body: whole.subarray(12, -4), whole });
  }
  return { preamble: bytes.subarray(0, PREAMBLE_BYTES), blocks };
}

export const NUMBERS = { key: 'u32', value: 'u32' };

/** Sets each key below `count` to three times itself. */
export function filled(map, count) {
  for (let key = 0; key < count; key++) map.set(key, 3 * key);
  return map;
}
