// The clock by which this thread judges expiry, for reads and writes alike: `performance.now()`, of whichever object
// is `performance` at present. A test runner's fake timers replace that with one that starts at 0, and later put the
// real one back. The clock goes on across each change from where it stood.

import { isFake } from './timers.js';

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
