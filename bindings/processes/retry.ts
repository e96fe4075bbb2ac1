// Waiting for another process that is creating or removing a heap. That usually takes milliseconds, unless the process
// has been stopped.

import { realTime } from '../core/scheduling/timers.js';
import { HeapError } from '../errors/heap-error.js';

/** Creating the largest heap takes seconds, so a shorter `lockTimeout` is raised to this. */
const LEAST_TIMEOUT_MS = 5000;
const LONGEST_PAUSE_MS = 20;

/** Blocks the thread for that long. */
export function pause(milliseconds: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);
}

/**
 * Calls `attempt` until it returns something other than `undefined`, and throws `ERR_LOCK_TIMEOUT` when time runs out.
 * It blocks between tries, for a random time so that racing processes do not keep colliding.
 */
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
