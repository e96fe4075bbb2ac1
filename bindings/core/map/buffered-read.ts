// Reads that allocate no buffer for the value: they use the stored bytes in place, or copy them to a reused buffer.

import { Scratch, type Status } from '../../../assembly/abi.js';
import type { BoundCodec } from '../../codec/bound.js';
import type { Plain } from '../../codec/field.js';
import type { Core } from '../core.js';
import type { Table } from './table.js';

const LENGTH = Scratch.Result / 4;
const START = LENGTH + 1;
const READ_BUFFER_BYTES = 65_536;
const SHORT_BYTES = 256;
let readBuffer: { bytes: Uint8Array; words: Int32Array } | undefined;

/**
 * Copies the value that the core has just found to the start of a private buffer, which the next call reuses unless the
 * value is large. The copy can go a word at a time because a stored value is aligned and padded to whole words.
 */
export function bufferResult({ heapBytes, heapWords, words: registers }: Core): Uint8Array {
  const length = registers[LENGTH];
  const start = registers[START] >>> 0;
  if (length > READ_BUFFER_BYTES) return heapBytes.slice(start, start + length);
  if (!readBuffer) {
    const buffer = new ArrayBuffer(READ_BUFFER_BYTES);
    readBuffer = { bytes: new Uint8Array(buffer), words: new Int32Array(buffer) };
  }
  const { bytes, words } = readBuffer;
  if (length > SHORT_BYTES) bytes.set(heapBytes.subarray(start, start + length));
  else for (let i = 0, from = start >>> 2; i << 2 < length; i++) words[i] = heapWords[from + i];
  return bytes;
}

/** Reads the key's value and decodes it with a bound codec. Returns `undefined` if the key is absent. */
export function decodeBuffered(table: Table, key: Plain, codec: BoundCodec): unknown {
  const { core, handle } = table;
  let status: Status;
  let bytes: Uint8Array | undefined;
  table.putKey(key);
  try {
    status = core.wasm.mapGet(handle.address);
    if (status > 0) {
      bytes = bufferResult(core);
      core.wasm.finish();
    }
  } catch (error) {
    core.wasm = core.repairing;
    core.abandon();
    throw error;
  }
  handle.check(status);
  return bytes && codec.decode(bytes, core.words[LENGTH]);
}

/** Calls `use` on the stored bytes themselves, in a read section. */
export function readInPlace<R>(table: Table, key: Plain, use: (view: Uint8Array) => R): R | undefined {
  const { core, handle } = table;
  let status: Status;
  table.putKey(key);
  const isOutermost = core.readDepth++ === 0;
  try {
    status = core.wasm.mapView(handle.address, isOutermost);
    if (status > 0) return use(new Uint8Array(core.buffer, core.words[START] >>> 0, core.words[LENGTH]));
  } finally {
    if (--core.readDepth === 0 && !core.detached) core.bare.rcuLeave();
  }
  handle.check(status);
  return undefined;
}
