// Keeps a database from filling its heap. Even changing or deleting a row needs room for an undo record, and undoing a
// change needs room as well. So commits that make the database grow are refused well before the heap is full, and large
// transactions of any kind a little later.

import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import { OvsdbError } from '../values/error.js';
import type { History } from './history.js';

/** The share of the heap above which a commit may not make the database larger, except slightly. */
const GROWTH_LIMIT = 0.8;
/** The share of the heap above which even a commit that inserts no row and adds little is refused. */
const SLIGHT_GROWTH_LIMIT = 0.85;
/** The share of the heap above which a large transaction or a conversion is stopped part of the way through. */
const STAGING_LIMIT = 0.9;

export class HeapQuota {
  readonly #heap: SharedHeap;
  readonly #history: History;
  readonly #maxBytes: number;
  /** Measuring the heap is slow, so about this many characters are written between one measurement and the next. */
  readonly #step: number;
  /** The value of `History.written` at which `checkGrowth` next measures the heap. */
  #nextGrowthCheck = 0;
  /** The value of `History.written` at which `checkStaging` next measures the heap. */
  #nextStagingCheck = 0;

  constructor(heap: SharedHeap, history: History) {
    this.#heap = heap;
    this.#history = history;
    this.#maxBytes = heap.stats().maxBytes;
    this.#step = this.#maxBytes / 256;
  }

  /** Returns how many more bytes can be used before `share` of the heap is in use. Throws if there are none. */
  #roomBelow(share: number, advice: string): number {
    const { maxBytes, usedBytes, retiredBytes } = this.#heap.stats();
    const room = share * maxBytes - (usedBytes - retiredBytes);
    if (room > 0) return room;
    const details = `That would leave the heap of ${maxBytes} bytes over ${100 * share}% full.`;
    throw new OvsdbError('resources exhausted', `${details} ${advice}, or raise maxBytes (--max-memory).`);
  }

  /** Call this before a commit is staged. `checkStaging` then measures nothing unless the commit is large. */
  begin(): void {
    this.#nextStagingCheck = this.#history.written + 4 * this.#step;
  }

  /** Call this after each row that is staged. Throws if the heap is too full to go on. */
  readonly checkStaging = (): void => {
    if (this.#history.written < this.#nextStagingCheck) return;
    this.#nextStagingCheck = this.#history.written + this.#step;
    this.#roomBelow(STAGING_LIMIT, 'Change fewer rows at a time');
  };

  /** Call this after each batch of rows that a conversion copies. Throws if the heap is too full to go on. */
  readonly checkCopying = (): void =>
    void this.#roomBelow(STAGING_LIMIT, 'A conversion needs room for two copies of the rows: delete some');

  /**
   * Call this after staging a commit that makes the database larger. Throws if the commit must be refused. `isSlight`
   * means that the commit inserts no row and adds few characters.
   */
  checkGrowth(isSlight: boolean): void {
    if (this.#history.written < this.#nextGrowthCheck) return;
    const room = this.#roomBelow(isSlight ? SLIGHT_GROWTH_LIMIT : GROWTH_LIMIT, 'Delete rows');
    // Measurements become more frequent as the heap nears `GROWTH_LIMIT`, and beyond it every such commit is measured.
    const roomToGrow = room - (isSlight ? (SLIGHT_GROWTH_LIMIT - GROWTH_LIMIT) * this.#maxBytes : 0);
    this.#nextGrowthCheck = this.#history.written + Math.min(roomToGrow / 4, this.#step);
  }
}
