import { nextTurn } from './timers.js';

/** Milliseconds of work between turns of the event loop. */
const SLICE = 4;

/** A loop over promises that are always ready runs on microtasks alone, and would keep timers and I/O waiting until its end. */
export class Pacer {
  #since = performance.now();

  /** Whether `yieldIfDue` would wait. It spares a tight loop an `await`. */
  get isDue(): boolean {
    return performance.now() - this.#since >= SLICE;
  }

  async yieldIfDue(): Promise<void> {
    if (!this.isDue) return;
    await nextTurn();
    this.#since = performance.now();
  }
}
