// A sign of life, in browsers, for a worker that does not have its Web Lock yet.
//
// Chromium sends the request for a lock only once the worker is back in its event loop. That never happens if the
// worker's first message starts the very computation during which it is killed. But `Atomics.waitAsync` takes effect at
// once, and a waiter is dropped only with its thread. So the worker leaves a stock of waiters, its *beats*, on a word
// of its thread slot, and other threads wake them one at a time. If a beat should be left and `notify` finds none, the
// worker is gone. Timers decide only when to check, never the answer.
//
// The word holds the thread's id in its upper half and the number of claimed beats in its lower, or is 0. A thread
// claims a beat before it wakes one, and the word is cleared before beats are removed in any other way.

import { Layout, Limit } from '../../assembly/abi.js';
import type { Core } from '../core/core.js';
import { delay } from '../core/scheduling/timers.js';
import { listThreads } from '../core/threads/threads.js';
import { hasWaitAsync } from '../core/threads/waiting.js';

const BEATS = 1024;
const FIRST_PAUSE_MS = 100;
/** After this many beats, each pause is a 64th longer than the last, so that the stock of beats lasts for months. */
const STEADY_BEATS = 64;

/**
 * How many more heartbeats this thread may start. Each takes memory until the worker returns to its event loop, and a
 * worker may attach in a loop.
 */
let startsLeft = 64;

/** True in the engines that are known to keep a waiter for as long as its thread can run. */
const canHaveHeartbeat = hasWaitAsync && /(Chrome|Firefox)\//.test(globalThis.navigator?.userAgent ?? '');

/** The heartbeat's word: the last eight bytes of the thread's slot, which the core does not use. */
function wordOf(core: Core, threadId: number): BigInt64Array<SharedArrayBuffer> {
  const slotEnd = Layout.HeaderBytes + (((threadId - 1) % Limit.Threads) + 1) * Layout.ThreadSlotBytes;
  return new BigInt64Array(core.memory.buffer as never as SharedArrayBuffer, slotEnd - 8, 1);
}

/**
 * Gives this thread a heartbeat, if it can have one. Returns the function that stops the heartbeat, which must not be
 * called after the thread has given up its slot.
 */
export function startHeartbeat(core: Core): (() => void) | undefined {
  if (!canHaveHeartbeat || startsLeft-- <= 0) return undefined;
  const word = wordOf(core, core.threadId);
  const stop = (): void => {
    Atomics.store(word, 0, 0n);
    Atomics.notify(word, 0);
  };
  // The slot's last owner may have left beats.
  stop();
  // One extra beat for each thread, which may have claimed a beat of the last owner and now wake one of these.
  for (let beats = BEATS + listThreads(core).length; beats > 0; beats--) Atomics.waitAsync(word, 0, 0n);
  Atomics.store(word, 0, BigInt(core.threadId) << 32n);
  return stop;
}

/**
 * Resolves to true once the thread's heartbeat shows that it is dead, and to false if `isWanted` no longer holds, the
 * beats have run out, or this engine has no heartbeats.
 */
export async function losesHeartbeat(core: Core, threadId: number, isWanted: () => boolean): Promise<boolean> {
  const word = wordOf(core, threadId);
  const isItsOwn = (state: bigint): boolean => Number(state >> 32n) === threadId;
  while (canHaveHeartbeat) {
    const state = Atomics.load(word, 0);
    const claimed = isItsOwn(state) ? Number(BigInt.asUintN(32, state)) : 0;
    await delay(FIRST_PAUSE_MS * (1 + 1 / STEADY_BEATS) ** Math.max(0, claimed - STEADY_BEATS));
    if (claimed === BEATS || !isWanted()) break;
    // The claim fails if another thread has made one during the pause, so many threads use no more beats than one.
    if (!isItsOwn(state) || Atomics.compareExchange(word, 0, state, state + 1n) !== state) continue;
    if (Atomics.notify(word, 0, 1) === 0 && isItsOwn(Atomics.load(word, 0))) return true;
  }
  return false;
}
