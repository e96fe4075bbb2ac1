// The clock by which this thread judges expiry, for reads and writes alike: `performance.now()`, of whichever object
// is `performance` at present. A test runner's fake timers replace that with one that starts at 0, and later put the
// real one back. The clock goes on across each change from where it stood.

import { idleTimeout, isFake, isWorkerd } from './timers.js';

/** Times are multiples of this, in milliseconds, plus a reading. So with whole fake readings, sums are exact. */
const GRAIN = 2 ** -10;

let source = performance;
let shift = 0;

function changeSource(): void {
  const reached = source.now() + shift;
  source = performance;
  // All that a fake clock shows has passed since it was installed. What a real one shows has passed before.
  shift = Math.ceil((reached - (isFake(source) ? 0 : source.now())) / GRAIN) * GRAIN;
}

export function expiryTime(): number {
  if (performance !== source) changeSource();
  return source.now() + shift;
}

/** A thread that never yields runs no timer, so a reading also ends after this many uses. */
const MAX_REUSES = 100;

/** Says for how long a cache's hits may reuse a reading of the clock, which costs a third of a hit. */
export class ReadingLease {
  readonly #resolution: number;
  readonly #hasLastingTimers = !isWorkerd();
  #reusesLeft = 0;
  #hasTimer = false;

  /** @param resolution The milliseconds after which a timer ends a reading. */
  constructor(resolution: number) {
    this.#resolution = resolution;
  }

  /** Whether the last reading serves for one more hit. */
  mayReuse(): boolean {
    return this.#reusesLeft > 0 && this.#reusesLeft-- > 0;
  }

  /** Call after taking a new reading. */
  renew(): void {
    // A fake clock jumps without running the real timer. Looking for one in each hit would cost a tenth of the hit.
    const isReusable = this.#hasLastingTimers && !isFake(performance);
    if (isReusable && !this.#hasTimer) this.#hasTimer = idleTimeout(this.#resolution, () => this.#expire());
    this.#reusesLeft = isReusable && this.#hasTimer ? MAX_REUSES : 0;
  }

  #expire(): void {
    this.#hasTimer = false;
    this.#reusesLeft = 0;
  }
}
