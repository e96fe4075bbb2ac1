// Taking locks without blocking the thread for long. `fetch` needs this because its thread's event loop may be the one
// that has to learn of a lock holder's death.

import type { CacheTable } from '../core/cache/cache.js';
import { delay, realTime } from '../core/scheduling/timers.js';

const FIRST_PAUSE_MS = 1;
const LONGEST_PAUSE_MS = 50;

/**
 * Runs `action` at once, with a brief lock timeout. If it fails because a lock is busy, or because a reader keeps
 * memory from being freed, it is run again after a pause, for up to the heap's `lockTimeout`.
 */
export async function withoutBlocking<R>(cache: CacheTable, action: () => R): Promise<R> {
  const { core } = cache;
  let deadline: number | undefined;
  for (let pause = FIRST_PAUSE_MS; ; pause = Math.min(2 * pause, LONGEST_PAUSE_MS)) {
    try {
      return core.briefly(action);
    } catch (error) {
      deadline ??= realTime() + core.lockTimeout;
      if (!cache.isTransient(error) || realTime() >= deadline) throw error;
    }
    await delay(pause);
  }
}
