// The small Bloom filter of its cells that each stored row has after its sequence number. A scan for a value reads only
// the sequence number and the filter, which is about one cache line of each row, and decodes only the rows that pass.

import type { ByteTest } from '../../bindings/sift/index.js';
import type { Cell } from '../values/cell.js';
import { type Row, VERSION } from '../values/table.js';
import { BLOOM_FILTER_LENGTH, DIGIT, SEQNO_LENGTH } from './versions.js';

/** Only this many characters at each end of a long cell are hashed. */
const END_CHARACTERS = 32;
/** Each character of the filter is a digit that holds six bits. */
const BITS = 6 * BLOOM_FILTER_LENGTH;

/** The output of `fillDigits`, which is reused to avoid an allocation for each row. */
const digits: number[] = Array(BLOOM_FILTER_LENGTH).fill(0);

/** Clears `digits`, and sets two bits for each cell of a declared column, unless the cell is empty or chunked. */
function fillDigits(cells: readonly (Cell | undefined)[]): void {
  for (let at = 0; at < BLOOM_FILTER_LENGTH; at++) digits[at] = 0;
  for (let index = VERSION + 1; index < cells.length; index++) {
    const cell = cells[index];
    if (typeof cell !== 'string' || cell === '') continue;
    let hash = index;
    for (let at = 0; at < cell.length; at++) {
      if (at === END_CHARACTERS) at = Math.max(at, cell.length - END_CHARACTERS);
      hash = Math.imul(hash ^ cell.charCodeAt(at), 0x01000193);
    }
    hash = Math.imul(hash ^ (hash >>> 16), 0x9e3779b1);
    const first = (hash >>> 20) % BITS;
    const second = ((hash >>> 8) & 0xfff) % BITS;
    digits[(first / 6) | 0] |= 1 << (first % 6);
    digits[(second / 6) | 0] |= 1 << (second % 6);
  }
}

export function bloomFilterOf(row: Row): string {
  fillDigits(row);
  for (let at = 0; at < BLOOM_FILTER_LENGTH; at++) digits[at] += DIGIT;
  return String.fromCharCode.apply(null, digits);
}

/** Makes a test that passes a row's record if its filter has the bits of all these cells, given by column index. */
export function bloomFilterTest(cells: readonly (Cell | undefined)[]): ByteTest {
  fillDigits(cells);
  // Pairs of an offset in the record and the bits that the digit there must have.
  const wanted = Int32Array.from(digits.flatMap((bits, at) => (bits ? [SEQNO_LENGTH + at, bits] : [])));
  return (bytes, start) => {
    for (let at = 0; at < wanted.length; at += 2) {
      if (((bytes[start + wanted[at]] - DIGIT) & wanted[at + 1]) !== wanted[at + 1]) return false;
    }
    return true;
  };
}
