// The clock by which this thread judges a cache's expiry, for reads and writes alike. It follows `performance.now()` of
// whichever object is `performance` at present. A test runner's fake timers replace that object with one that starts at
// 0, and later put the real one back. Across each such change, this clock goes on from where it stood.

import { idleTimeout, isFake, isWorkerd } from './timers.js';

/** `shift` is a multiple of this many milliseconds, so that adding a fake clock's whole readings to it is exact. */
const GRAIN = 2 ** -10;

let source = performance;
/** What is added to the readings of `source`. */
let shift = 0;

function changeSource(): void {
  const reached = source.now() + shift;
  source = performance;
  // A fake clock's reading is time that has passed since it was installed, and counts. A real clock's does not.
  shift = Math.ceil((reached - (isFake(source) ? 0 : source.now())) / GRAIN) * GRAIN;
}

/** The present time in milliseconds, from an origin of this thread's own. */
export function expiryTime(): number {
  if (performance !== source) changeSource();
  return source.now() + shift;
}

/** A thread that never yields runs no timer, so a reading also expires after this many uses. */
const MAX_REUSES = 100;

/** Decides for how long a cache's hits may reuse one reading of the clock, since a reading costs a third of a hit. */
export class ReadingLease {
  readonly #resolution: number;
  readonly #hasLastingTimers = !isWorkerd();
  #reusesLeft = 0;
  #hasTimer = false;

  /** @param resolution The milliseconds after which a timer makes a reading expire. */
  constructor(resolution: number) {
    this.#resolution = resolution;
  }

  /** Whether the last reading may be used for one more hit. A true answer counts as a use. */
  mayReuse(): boolean {
    return this.#reusesLeft > 0 && this.#reusesLeft-- > 0;
  }

  /** Call after taking a new reading. */
  renew(): void {
    // A fake clock can jump without running the real timer, so its readings are never reused. The test is made here
    // because making it in each hit would cost a tenth of the hit.
    const isReusable = this.#hasLastingTimers && !isFake(performance);
    if (isReusable && !this.#hasTimer) this.#hasTimer = idleTimeout(this.#resolution, () => this.#expire());
    this.#reusesLeft = isReusable && this.#hasTimer ? MAX_REUSES : 0;
  }

  #expire(): void {
    this.#hasTimer = false;
    this.#reusesLeft = 0;
  }
}
