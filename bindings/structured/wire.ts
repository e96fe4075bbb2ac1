// Trees as MessagePack. No code of the user's runs in here, so one pair of buffers serves the thread.

import { clearSource, Packr, REUSE_BUFFER_MODE, Unpackr } from './msgpackr.js';
import type { Tree } from './tree.js';

const OUTPUT_BYTES = 65_536;
/** Up to here, making a view of a value's bytes would be much of the cost. */
const SHORT_BYTES = 1024;
const NIL = Uint8Array.of(0xc0);

const packr = new Packr({ useRecords: false });
const unpackr = new Unpackr({ useRecords: false, mapsAsObjects: false, structuredClone: false, copyBuffers: true });

const output = new Uint8Array(OUTPUT_BYTES);
const outputByLength: (Uint8Array | undefined)[] = new Array(SHORT_BYTES + 1).fill(undefined);
const input = new Uint8Array(SHORT_BYTES);

/** The result is good until the next call. */
export function pack(tree: Tree): Uint8Array {
  let target: Uint8Array;
  let length: number;
  try {
    packr.useBuffer(output as Buffer);
    target = packr.pack(tree, REUSE_BUFFER_MODE);
    length = (target as Uint8Array & { end: number }).end;
  } finally {
    // If it has moved to a larger buffer, it would keep that for ever.
    packr.useBuffer(output as Buffer);
  }
  if (target !== output || length > SHORT_BYTES) return target.subarray(0, length);
  outputByLength[length] ??= output.subarray(0, length);
  return outputByLength[length] as Uint8Array;
}

/** Reads the first `length` bytes, and may add a property to `bytes`. The result shares no memory with them. */
export function unpack(bytes: Uint8Array, length: number): Tree {
  // A stack overflow can leave it believing that the last call is still under way.
  clearSource();
  if (bytes.length <= SHORT_BYTES) {
    input.set(bytes);
    return unpackr.unpack(input, length);
  }
  if (bytes.length <= OUTPUT_BYTES) return unpackr.unpack(bytes, length);
  try {
    return unpackr.unpack(bytes, length);
  } finally {
    // It keeps a view of the last bytes that it read.
    unpackr.unpack(NIL);
  }
}
