// A stored row starts with a small Bloom filter of its cells. A scan for a value reads only that and the sequence
// number, which is one cache line of each row, and decodes the few rows that pass.

import type { ByteTest } from '../../bindings/sift/index.js';
import type { Cell } from '../values/cell.js';
import { type Row, VERSION } from '../values/table.js';
import { BLOOM_FILTER_LENGTH, DIGIT, formatSeqno, SEQNO_LENGTH } from './versions.js';

/** Of a long cell, only so many characters at each end are hashed. */
const END_CHARACTERS = 32;
const BITS = 6 * BLOOM_FILTER_LENGTH;

const digits: number[] = Array(BLOOM_FILTER_LENGTH).fill(0);

/** Sets two bits for each cell that is neither a default nor chunked. */
function fillDigits(cells: readonly (Cell | undefined)[]): void {
  digits.fill(0);
  for (let index = VERSION + 1; index < cells.length; index++) {
    const cell = cells[index];
    if (typeof cell !== 'string' || cell === '') continue;
    let hash = index;
    for (let at = 0; at < cell.length; at++) {
      if (at === END_CHARACTERS) at = Math.max(at, cell.length - END_CHARACTERS);
      hash = Math.imul(hash ^ cell.charCodeAt(at), 0x01000193);
    }
    hash = Math.imul(hash ^ (hash >>> 16), 0x9e3779b1);
    const [first, second] = [(hash >>> 20) % BITS, ((hash >>> 8) & 0xfff) % BITS];
    digits[(first / 6) | 0] |= 1 << (first % 6);
    digits[(second / 6) | 0] |= 1 << (second % 6);
  }
}

export function bloomFilterOf(row: Row): string {
  fillDigits(row);
  for (let at = 0; at < BLOOM_FILTER_LENGTH; at++) digits[at] += DIGIT;
  return String.fromCharCode.apply(null, digits);
}

/**
 * Passes the records that may have these cells, and those that are newer than the sequence number, whose undo records
 * may have them.
 */
export function bloomFilterTest(cells: readonly (Cell | undefined)[], seqno: number): ByteTest {
  fillDigits(cells);
  const wanted = Int32Array.from(digits.flatMap((bits, at) => (bits ? [SEQNO_LENGTH + at, bits] : [])));
  const newest = Uint8Array.from(Number.isFinite(seqno) ? formatSeqno(seqno) : '~', (digit) => digit.charCodeAt(0));
  return (bytes, start, end) => {
    for (let at = 0; at < SEQNO_LENGTH && bytes[start + at] >= newest[at]; at++) {
      if (bytes[start + at] > newest[at]) return true;
    }
    for (let at = 0; at < wanted.length; at += 2) {
      if (start + wanted[at] >= end || ((bytes[start + wanted[at]] - DIGIT) & wanted[at + 1]) !== wanted[at + 1])
        return false;
    }
    return true;
  };
}
