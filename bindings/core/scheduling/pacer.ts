// Lets long asynchronous work, such as saving a snapshot, share its thread with the event loop.

import { nextTurn } from './timers.js';

/** Milliseconds of work between turns of the event loop. */
const SLICE = 4;

/**
 * Call `yieldIfDue` in a long loop. A loop that awaits only promises that are ready runs on microtasks alone, and would
 * keep timers and I/O waiting until its end.
 */
export class Pacer {
  #since = performance.now();

  /** Whether `yieldIfDue` would wait. A tight loop tests this first, to save the cost of an `await`. */
  get isDue(): boolean {
    return performance.now() - this.#since >= SLICE;
  }

  async yieldIfDue(): Promise<void> {
    if (!this.isDue) return;
    await nextTurn();
    this.#since = performance.now();
  }
}
