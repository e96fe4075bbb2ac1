// Changing or deleting a row needs room, for its undo record, and so does undoing that. So a database stops growing
// well before its heap is full, and a large transaction stops a little later.

import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import { OvsdbError } from '../values/error.js';
import type { History } from './history.js';

const GROWTH_LIMIT = 0.8;
const SLIGHT_GROWTH_LIMIT = 0.85;
const STAGING_LIMIT = 0.9;

export class HeapQuota {
  readonly #heap: SharedHeap;
  readonly #history: History;
  readonly #maxBytes: number;
  /** Measuring the heap is slow, so it waits until about this much more has been written. */
  readonly #step: number;
  #nextGrowthCheck = 0;
  #nextStagingCheck = 0;

  constructor(heap: SharedHeap, history: History) {
    this.#heap = heap;
    this.#history = history;
    this.#maxBytes = heap.stats().maxBytes;
    this.#step = this.#maxBytes / 256;
  }

  /** The bytes that are left below that share of the heap. Throws if there are none. */
  #roomBelow(share: number, advice: string): number {
    const { maxBytes, usedBytes, retiredBytes } = this.#heap.stats();
    const room = share * maxBytes - (usedBytes - retiredBytes);
    if (room > 0) return room;
    const details = `That would leave the heap of ${maxBytes} bytes over ${100 * share}% full.`;
    throw new OvsdbError('resources exhausted', `${details} ${advice}, or raise maxBytes (--max-memory).`);
  }

  begin(): void {
    this.#nextStagingCheck = this.#history.written + 4 * this.#step;
  }

  /** Call after each row that is staged. */
  readonly checkStaging = (): void => {
    if (this.#history.written < this.#nextStagingCheck) return;
    this.#nextStagingCheck = this.#history.written + this.#step;
    this.#roomBelow(STAGING_LIMIT, 'Change fewer rows at a time');
  };

  /** Call after each batch of rows that is copied to another store. */
  readonly checkCopying = (): void =>
    void this.#roomBelow(STAGING_LIMIT, 'A conversion needs room for two copies of the rows: delete some');

  /** Call with a commit staged that makes the database larger. `isSlight` if it adds no row, and little else. */
  checkGrowth(isSlight: boolean): void {
    if (this.#history.written < this.#nextGrowthCheck) return;
    const room = this.#roomBelow(isSlight ? SLIGHT_GROWTH_LIMIT : GROWTH_LIMIT, 'Delete rows');
    const roomToGrow = room - (isSlight ? (SLIGHT_GROWTH_LIMIT - GROWTH_LIMIT) * this.#maxBytes : 0);
    this.#nextGrowthCheck = this.#history.written + Math.min(roomToGrow / 4, this.#step);
  }
}
