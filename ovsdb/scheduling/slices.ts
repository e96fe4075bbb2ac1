// Shares a thread among pieces of long work. Each runs for a short time slice, and then waits for its next behind all
// the others. The event loop turns after every slice, so however many are waiting, new input is seen at once.

import { runSlice, type Steps } from './steps.js';

// These are taken at import, so that a test runner's fake timers cannot leave a transaction paused for ever.
const { setImmediate, setTimeout } = globalThis;

/** The length of a time slice. It is long where a pause needs a timer, which browsers delay by several milliseconds. */
export const SLICE_MS = setImmediate === undefined ? 50 : 3;

/** Resolves in the next turn of the event loop. */
export const nextTurn = (): Promise<void> => new Promise((resolve) => (setImmediate ?? setTimeout)(resolve));

/** Resolves when the latest caller of `nextSlice` gets its slice. */
let lastInLine: Promise<void> = Promise.resolve();

/** Resolves when the caller may run for `SLICE_MS`, which is after all earlier callers have. */
export function nextSlice(): Promise<void> {
  lastInLine = lastInLine.then(nextTurn);
  return lastInLine;
}

/** Runs the work to its end, a slice at a time. The first slice runs at once. */
export async function runInSlices<R>(steps: Steps<R>): Promise<R> {
  for (; ; await nextTurn()) {
    const step = runSlice(steps, performance.now() + SLICE_MS);
    if (step.done) return step.value;
  }
}
