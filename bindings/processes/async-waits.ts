// `Atomics.waitAsync` for a heap that processes share. This file keeps the promises of one thread's waits.
// assembly/processes/waiters.ts counts those waits in the heap, in one entry for each address. A notifier in any
// process ends a wait by lowering that count.

import { clearTimeout, setImmediate, setTimeout } from 'node:timers';
import type { AsyncWait } from '../core/threads/link.js';
import type { Exports } from '../core/wasm/exports.js';

/** The timer functions as they are at import, before a test runner can have replaced them with fakes. */
const timers = { setTimeout, clearTimeout, setImmediate };
const MAX_TIMER_MS = 2 ** 31 - 1;

interface Waiter {
  readonly resolve: (result: 'ok' | 'timed-out') => void;
  timer?: NodeJS.Timeout;
}

export class AsyncWaits {
  readonly #wasm: Exports;
  readonly #onTimeout: () => void;
  /**
   * The unresolved waits, oldest first, by the heap entry that counts them. If a queue is longer than its entry's
   * count, a notifier has ended that many of the oldest.
   */
  readonly #queues = new Map<number, Set<Waiter>>();
  #finishing: NodeJS.Immediate | undefined;

  /** `onTimeout` is called when a wait's time is up, just before the wait ends. */
  constructor(wasm: Exports, onTimeout: () => void) {
    this.#wasm = wasm;
    this.#onTimeout = onTimeout;
  }

  /**
   * Starts a wait, as `Atomics.waitAsync` does, and likewise keeps no process alive. `isUnchanged` loads the word and
   * says whether it still has the expected value.
   */
  begin(address: number, isUnchanged: () => boolean, milliseconds: number): AsyncWait {
    if (!isUnchanged()) return { async: false, value: 'not-equal' };
    if (milliseconds <= 0) return { async: false, value: 'timed-out' };
    let resolve: Waiter['resolve'] = () => {};
    const value = new Promise<'ok' | 'timed-out'>((settle) => {
      resolve = settle;
    });
    const waiter: Waiter = { resolve };
    const entry = this.#wasm.waiterAdd(address);
    this.#queues.set(entry, (this.#queues.get(entry) ?? new Set()).add(waiter));
    // Load the word again now that the wait is registered. A notifier stores the word and then reads the registrations,
    // so either this load sees the store or the notifier sees the wait.
    if (!isUnchanged()) {
      this.#withdraw(entry, waiter, 'ok');
      return { async: false, value: 'not-equal' };
    }
    const expire = (): void => {
      this.#onTimeout();
      this.#withdraw(entry, waiter, 'timed-out');
    };
    if (milliseconds < Number.POSITIVE_INFINITY)
      waiter.timer = timers.setTimeout(expire, Math.min(Math.ceil(milliseconds), MAX_TIMER_MS)).unref();
    return { async: true, value };
  }

  #finish(entry: number, queue: Set<Waiter>, waiter: Waiter, result: 'ok' | 'timed-out'): void {
    timers.clearTimeout(waiter.timer);
    waiter.resolve(result);
    queue.delete(waiter);
    if (queue.size > 0) return;
    this.#queues.delete(entry);
    this.#wasm.waiterRelease(entry);
  }

  #finishNotified(entry: number, queue: Set<Waiter>): void {
    const waiting = this.#wasm.waiterCount(entry);
    if (waiting >= queue.size) return;
    for (const waiter of queue) {
      if (queue.size <= waiting) break;
      this.#finish(entry, queue, waiter, 'ok');
    }
  }

  /**
   * Takes a wait out of its entry's count, and ends it with `result`, or with 'ok' if a notifier has ended it first.
   */
  #withdraw(entry: number, waiter: Waiter, result: 'ok' | 'timed-out'): void {
    for (const queue = this.#queues.get(entry); queue?.has(waiter); this.#finishNotified(entry, queue)) {
      if (this.#wasm.waiterWithdraw(entry, queue.size)) return void this.#finish(entry, queue, waiter, result);
    }
  }

  /** Resolves the waits that notifiers have ended. */
  finishNotified(): void {
    for (const [entry, queue] of this.#queues) this.#finishNotified(entry, queue);
  }

  /** Ends all of this thread's own waits on `address`. `index` is this thread's slot. */
  endAll(index: number, address: number): void {
    if (this.#queues.size === 0 || this.#wasm.waitersWake(index, address, -1) === 0) return;
    // One callback serves many calls. It also puts a turn of the event loop between a wait and the next, as any other
    // notify does.
    this.#finishing ??= timers.setImmediate(() => {
      this.#finishing = undefined;
      this.finishNotified();
    });
  }

  /** Resolves all waits. It touches no entry in the heap, because the slot may already belong to another thread. */
  close(): void {
    for (const queue of this.#queues.values()) {
      for (const { timer, resolve } of queue) {
        timers.clearTimeout(timer);
        resolve('ok');
      }
    }
    this.#queues.clear();
  }
}
