// Waiting for another process that is making or removing a heap. That takes milliseconds, unless it has been stopped.

import { realTime } from '../core/scheduling/timers.js';
import { HeapError } from '../errors/heap-error.js';

/** Making the largest heap takes seconds, so a short `lockTimeout` does not apply. */
const LEAST_TIMEOUT_MS = 5000;
const LONGEST_PAUSE_MS = 20;

export function pause(milliseconds: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);
}

/** Calls `attempt` until it returns something. The pauses are random, so that racers do not keep meeting. */
export function untilDone<T>(path: string, lockTimeout: number, attempt: () => T | undefined): T {
  const deadline = realTime() + Math.max(lockTimeout, LEAST_TIMEOUT_MS);
  for (let longest = 0.25; ; longest = Math.min(2 * longest, LONGEST_PAUSE_MS)) {
    const result = attempt();
    if (result !== undefined) return result;
    if (realTime() >= deadline) {
      throw new HeapError(
        'ERR_LOCK_TIMEOUT',
        `Timed out waiting for another process that is opening or removing ${JSON.stringify(path)}. If it has been stopped, let it go on or end it.`,
      );
    }
    pause(longest * Math.random());
  }
}
