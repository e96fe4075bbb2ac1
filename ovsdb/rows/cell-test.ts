// Tests the cells of a row's record against many values, in place in the heap.

import type { ByteTest } from '../../bindings/sift/index.js';
import { CELLS_OFFSET, NEWLINE } from './versions.js';

/** A column's values are marked in a table of 2^this flags, by their hashes. */
const HASH_BITS = 15;

const encoder = new TextEncoder();

const mix = (hash: number, byte: number): number => (Math.imul(hash, 31) + byte) | 0;
const slotOf = (hash: number): number => Math.imul(hash, 0x9e3779b1) >>> (32 - HASH_BITS);

function flagsOf(cells: readonly string[]): Uint8Array {
  const flags = new Uint8Array(2 ** HASH_BITS);
  for (const cell of cells) flags[slotOf(encoder.encode(cell).reduce(mix, 0))] = 1;
  return flags;
}

/**
 * Makes a test that passes a record if any of these columns, given by index, has one of the listed cells or is not
 * empty. It compares hashes, so a few other records pass too.
 */
export function cellTest(wanted: ReadonlyMap<number, readonly string[] | 'not empty'>): ByteTest {
  const indexes = [...wanted.keys()].sort((a, b) => a - b);
  const allFlags = indexes
    .map((index) => wanted.get(index))
    .map((cells) => (typeof cells === 'object' ? flagsOf(cells) : undefined));
  return (bytes, start, end) => {
    let at = start + CELLS_OFFSET;
    for (let number = 0, index = 0; number < indexes.length; number++) {
      // The record has a newline after every cell but its last.
      for (; index < indexes[number]; index++) while (bytes[at++] !== NEWLINE);
      const flags = allFlags[number];
      if (!flags) {
        if (at < end && bytes[at] !== NEWLINE) return true;
        continue;
      }
      let hash = 0;
      for (; at < end && bytes[at] !== NEWLINE; at++) hash = mix(hash, bytes[at]);
      if (flags[slotOf(hash)] === 1) return true;
    }
    return false;
  };
}
