// `fetch` never blocks its thread, whose event loop may be the one that has to hear of a lock holder's death.

import type { CacheTable } from '../core/cache/cache.js';
import { delay, realTime } from '../core/scheduling/timers.js';

const FIRST_PAUSE_MS = 1;
const LONGEST_PAUSE_MS = 50;

/**
 * Runs `action` at once, with a brief lock timeout. While a lock or a reader is in its way, it runs it again after
 * a pause, for up to the heap's `lockTimeout`.
 */
export async function withoutBlocking<R>(cache: CacheTable, action: () => R): Promise<R> {
  const { core } = cache;
  let deadline: number | undefined;
  for (let pause = FIRST_PAUSE_MS; ; pause = Math.min(2 * pause, LONGEST_PAUSE_MS)) {
    try {
      return core.briefly(action);
    } catch (error) {
      deadline ??= realTime() + core.lockTimeout;
      if (!cache.isPassing(error) || realTime() >= deadline) throw error;
    }
    await delay(pause);
  }
}
