// Showing that work does not wait for a lock, without timing it. The heap's lock timeout is so long that a wait
// would fail the test, and the lock's holder is a simulated thread that has stopped and is not yet recovered.

import { onTestFinished, vi } from 'vitest';
import { realTime } from '../../dist/bindings/core/scheduling/timers.js';
import { newHeap } from './heaps.js';
import { anotherThread, coreOf, killAt } from './steps.js';

const LOCK_TIMEOUT_MS = 10_000;

export const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

export const longTimeoutHeap = (options) => newHeap('checked', { lockTimeout: LOCK_TIMEOUT_MS, ...options });

/** Whether `action` fails for want of a lock. */
export function isBlocked(heap, action) {
  try {
    heap.withLockTimeout(0, action);
    return false;
  } catch (error) {
    if (error.code !== 'ERR_LOCK_TIMEOUT') throw error;
    return true;
  }
}

/**
 * Stops a new thread at the first step of its write at which `probe` then fails for want of a lock. `prepare` is
 * given the thread, and returns that write. The result recovers the thread.
 */
export function stopWithLock(heap, prepare, probe) {
  for (let step = 0; ; step++) {
    const victim = anotherThread(heap);
    const recover = () => {
      heap.recover(victim.threadId);
      victim.detach();
    };
    if (!killAt(step, victim, prepare(victim))) throw new Error('The write has never held that lock');
    if (isBlocked(heap, probe)) return recover;
    recover();
  }
}

/** Records each of this thread's calls into the core that has had the heap's whole lock timeout, and has run it out. */
export function recordStalls(heap) {
  const core = coreOf(heap);
  const { wasm } = core;
  const stalls = [];
  const observe =
    (name) =>
    (...args) => {
      const start = realTime();
      const result = wasm[name](...args);
      if (realTime() - start >= LOCK_TIMEOUT_MS) stalls.push(name);
      return result;
    };
  core.wasm = Object.fromEntries(Object.keys(wasm).map((name) => [name, observe(name)]));
  return stalls;
}

/** The messages of the warnings on the console, for the rest of the test. */
export function recordWarnings() {
  const messages = [];
  const spy = vi
    .spyOn(console, 'warn')
    .mockImplementation((_, message, cause) => messages.push(`${message}: ${cause}`));
  onTestFinished(() => spy.mockRestore());
  return messages;
}
