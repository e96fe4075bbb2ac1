// Browsers: a sign of life for a worker that does not have its Web Lock yet.
//
// Chromium sends the request for a lock only once the worker is back in its event loop, which it never is
// if its first message starts the very computation that it will be killed for. But `Atomics.waitAsync`
// takes effect at once, and a waiter is dropped only with its thread. So the worker leaves a stock of
// waiters, its *beats*, on a word of its slot, and other threads wake them one at a time. If one is due
// and there is none to wake, the worker is gone. Time decides only when to look, never the answer.
//
// The word holds the thread's id above the number of beats claimed, or 0. Whoever wakes a beat has claimed
// it first, and the word is cleared before beats are removed in any other way.

import { Layout, Limit } from '../../assembly/abi.js';
import type { Core } from '../core/core.js';
import { delay } from '../core/scheduling/timers.js';
import { listThreads } from '../core/threads/threads.js';
import { hasWaitAsync } from '../core/threads/waiting.js';

const BEATS = 1024;
const FIRST_PAUSE_MS = 100;
/** After this many beats, each pause is longer than the last by one part in this many: the stock lasts for months. */
const STEADY_BEATS = 64;

/** Each start takes memory until the worker returns to its event loop, and it may attach in a loop. */
let startsLeft = 64;

/** The engines that are known to keep a waiter for as long as its thread can run. */
const canHaveHeartbeat = hasWaitAsync && /(Chrome|Firefox)\//.test(globalThis.navigator?.userAgent ?? '');

/** The last eight bytes of the thread's slot, which the core leaves alone. */
function wordOf(core: Core, threadId: number): BigInt64Array<SharedArrayBuffer> {
  const slotEnd = Layout.HeaderBytes + (((threadId - 1) % Limit.Threads) + 1) * Layout.ThreadSlotBytes;
  return new BigInt64Array(core.memory.buffer as never as SharedArrayBuffer, slotEnd - 8, 1);
}

/** Gives this thread a heartbeat. Returns what stops it, which must not be called once the slot is given up. */
export function startHeartbeat(core: Core): (() => void) | undefined {
  if (!canHaveHeartbeat || startsLeft-- <= 0) return undefined;
  const word = wordOf(core, core.threadId);
  const stop = (): void => {
    Atomics.store(word, 0, 0n);
    Atomics.notify(word, 0);
  };
  // The slot's last owner may have left beats.
  stop();
  // Each other thread may have claimed one of those, and be about to wake one of these instead.
  for (let beats = BEATS + listThreads(core).length; beats > 0; beats--) Atomics.waitAsync(word, 0, 0n);
  Atomics.store(word, 0, BigInt(core.threadId) << 32n);
  return stop;
}

/** True once the thread's heartbeat shows that it is dead. False if the answer is no longer wanted, or cannot be had. */
export async function losesHeartbeat(core: Core, threadId: number, isWanted: () => boolean): Promise<boolean> {
  const word = wordOf(core, threadId);
  const isItsOwn = (state: bigint): boolean => Number(state >> 32n) === threadId;
  while (canHaveHeartbeat) {
    const state = Atomics.load(word, 0);
    const claimed = isItsOwn(state) ? Number(BigInt.asUintN(32, state)) : 0;
    await delay(FIRST_PAUSE_MS * (1 + 1 / STEADY_BEATS) ** Math.max(0, claimed - STEADY_BEATS));
    if (claimed === BEATS || !isWanted()) break;
    // This fails if another thread has looked during the pause, so many threads use no more beats than one.
    if (!isItsOwn(state) || Atomics.compareExchange(word, 0, state, state + 1n) !== state) continue;
    if (Atomics.notify(word, 0, 1) === 0 && isItsOwn(Atomics.load(word, 0))) return true;
  }
  return false;
}
