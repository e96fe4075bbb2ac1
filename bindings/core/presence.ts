// Hearing that other threads have joined or left, without keeping the process alive for it.

import { Layout } from '../../assembly/abi.js';
import { inBackground } from './background.js';
import type { Core } from './core.js';
import { delay } from './timers.js';
import { hasWaitAsync } from './waiting.js';

/** Only browsers lack `waitAsync` and have other threads, and their timers keep nothing alive. */
const POLL_MS = 250;

/** Calls `listener` after each change, from the event loop, until the thread detaches. */
export async function onComingsAndGoings(core: Core, listener: () => void): Promise<void> {
  if (!hasWaitAsync && typeof Worker === 'undefined') return;
  const word = new Int32Array(core.memory.buffer as never as SharedArrayBuffer, Layout.ComingsAndGoings, 1);
  for (let seen = Atomics.load(word, 0); ; ) {
    await (hasWaitAsync ? Atomics.waitAsync(word, 0, seen).value : delay(POLL_MS));
    if (core.detached) return;
    const before = seen;
    seen = Atomics.load(word, 0);
    if (seen !== before) inBackground(core, 'following other threads', listener);
  }
}
