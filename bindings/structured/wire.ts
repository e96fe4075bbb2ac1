// Converting trees to and from MessagePack. None of the user's code runs here, so calls never nest, and one pair of
// buffers serves the whole thread.

import { clearSource, Packr, REUSE_BUFFER_MODE, Unpackr } from './msgpackr.js';
import type { Tree } from './tree.js';

const OUTPUT_BYTES = 65_536;
/** For values up to this length, creating a view of the bytes would be much of the cost, so views are reused. */
const SHORT_BYTES = 1024;
const NIL = Uint8Array.of(0xc0);

const packr = new Packr({ useRecords: false });
const unpackr = new Unpackr({ useRecords: false, mapsAsObjects: false, structuredClone: false, copyBuffers: true });

const output = new Uint8Array(OUTPUT_BYTES);
const outputByLength: (Uint8Array | undefined)[] = new Array(SHORT_BYTES + 1).fill(undefined);
const input = new Uint8Array(SHORT_BYTES);

/** Returns the tree as MessagePack. The result is valid only until the next call. */
export function pack(tree: Tree): Uint8Array {
  let target: Uint8Array;
  let length: number;
  try {
    packr.useBuffer(output as Buffer);
    target = packr.pack(tree, REUSE_BUFFER_MODE);
    length = (target as Uint8Array & { end: number }).end;
  } finally {
    // If msgpackr has moved to a larger buffer for this value, it would otherwise keep that buffer for ever.
    packr.useBuffer(output as Buffer);
  }
  if (target !== output || length > SHORT_BYTES) return target.subarray(0, length);
  outputByLength[length] ??= output.subarray(0, length);
  return outputByLength[length] as Uint8Array;
}

/**
 * Returns the tree in the first `length` bytes. The tree shares no memory with them. msgpackr may add a property to
 * `bytes`.
 */
export function unpack(bytes: Uint8Array, length: number): Tree {
  // After a stack overflow, msgpackr may still believe that its last call is under way, so reset it.
  clearSource();
  if (bytes.length <= SHORT_BYTES) {
    input.set(bytes);
    return unpackr.unpack(input, length);
  }
  if (bytes.length <= OUTPUT_BYTES) return unpackr.unpack(bytes, length);
  try {
    return unpackr.unpack(bytes, length);
  } finally {
    // msgpackr keeps a view of the last bytes that it read. Give it one byte, so that the large buffer can be freed.
    unpackr.unpack(NIL);
  }
}
