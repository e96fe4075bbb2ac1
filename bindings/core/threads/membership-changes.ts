// Listens for other threads that join or leave the heap, or abandon a write. Listening does not keep the process alive.

import { Layout } from '../../../assembly/abi.js';
import type { Core } from '../core.js';
import { inBackground } from '../scheduling/background.js';
import { delay } from '../scheduling/timers.js';
import { hasWaitAsync } from './waiting.js';

/** Polling is needed only in browsers that lack `waitAsync`, where a timer keeps nothing alive. */
const POLL_MS = 250;

/** Calls `listener` from the event loop after any thread has joined or left, until this thread detaches. */
export async function onMembershipChange(core: Core, listener: () => void): Promise<void> {
  if (!hasWaitAsync && typeof Worker === 'undefined') return;
  const word = new Int32Array(core.memory.buffer as never as SharedArrayBuffer, Layout.MembershipChanges, 1);
  // `Atomics.notify` does not reach other processes. In a heap that processes share, `core.link` instead looks
  // for abandoned calls periodically.
  if (!core.link)
    core.alertWatchers = (Atomics.notify as (word: Int32Array, index: number) => void).bind(Atomics, word, 0);
  let seen = Atomics.load(word, 0);
  const change = (): unknown => (hasWaitAsync ? core.waits.waitAsync(word, 0, seen).value : delay(POLL_MS));
  for (let next = change(); ; ) {
    await next;
    if (core.detached) return;
    const before = seen;
    seen = Atomics.load(word, 0);
    // `alertWatchers` notifies the word without changing it, so an alert between two waits would be lost. Waking the
    // watchers only after the next wait has begun covers such an alert.
    next = change();
    core.wakeSleepers();
    if (seen !== before) inBackground(core, 'following other threads', listener);
  }
}
