// Counters that a test and its processes share, in a heap beside the one under test.

import { join } from 'node:path';
import { openHeap } from 'shared-cuckoo/processes';

const held = [];

export const signalsHeap = (directory) =>
  openHeap('signals', { directory: join(directory, 'signals'), maxBytes: 2 ** 22 });

/** The same `Int32Array` in every process that gives that key. `Atomics.wait` does not work on it. */
export function signalsIn(directory, key) {
  const refs = signalsHeap(directory).refMap('signals', { key: 'u32', value: 'bytes', init: () => new Uint8Array(64) });
  const { buffer, byteOffset } = held[held.push(refs.ref(key)) - 1].view();
  return new Int32Array(buffer, byteOffset, 16);
}
