// Lets a long asynchronous loop give the event loop a turn now and then. Awaiting promises that are already resolved
// gives the event loop no turn, so without this, sockets and timers would starve.

import { nextTurn, SLICE_MS } from './slices.js';

export class EventLoopYielder {
  /** Resolves when the event loop next turns. While it is set, the loop has not turned since `#since`. */
  #turn: Promise<void> | undefined;
  #since = 0;

  /** Returns a promise for the caller to await if the event loop has had no turn for `SLICE_MS`. */
  yieldIfDue(now = performance.now()): Promise<void> | undefined {
    if (this.#turn) return now - this.#since > SLICE_MS ? this.#turn : undefined;
    this.#since = now;
    this.#turn = nextTurn().then(() => {
      this.#turn = undefined;
    });
    return undefined;
  }
}
