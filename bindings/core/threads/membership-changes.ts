// Hearing that other threads have joined or left, or have abandoned a write, without keeping the process alive for it.

import { Layout } from '../../../assembly/abi.js';
import type { Core } from '../core.js';
import { inBackground } from '../scheduling/background.js';
import { delay } from '../scheduling/timers.js';
import { hasWaitAsync } from './waiting.js';

/** Only browsers lack `waitAsync` and have other threads, and their timers keep nothing alive. */
const POLL_MS = 250;

/** Calls `listener` after a thread has joined or left, from the event loop, until this one detaches. */
export async function onMembershipChange(core: Core, listener: () => void): Promise<void> {
  if (!hasWaitAsync && typeof Worker === 'undefined') return;
  const word = new Int32Array(core.memory.buffer as never as SharedArrayBuffer, Layout.MembershipChanges, 1);
  // No built-in reaches another process. There, the link looks for abandoned calls now and then.
  if (!core.link)
    core.alertWatchers = (Atomics.notify as (word: Int32Array, index: number) => void).bind(Atomics, word, 0);
  let seen = Atomics.load(word, 0);
  const change = (): unknown => (hasWaitAsync ? core.waits.waitAsync(word, 0, seen).value : delay(POLL_MS));
  for (let next = change(); ; ) {
    await next;
    if (core.detached) return;
    const before = seen;
    seen = Atomics.load(word, 0);
    // An alert leaves the word as it is. One that came since the last wait ended is covered by waking the watchers
    // only after the next has begun.
    next = change();
    core.wakeSleepers();
    if (seen !== before) inBackground(core, 'following other threads', listener);
  }
}
