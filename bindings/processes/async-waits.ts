// One thread's asynchronous waits, which assembly/processes/waiters.ts counts where other threads can end them.

import { clearTimeout, setImmediate, setTimeout } from 'node:timers';
import type { AsyncWait } from '../core/threads/link.js';
import type { Exports } from '../core/wasm/exports.js';

/** As they are at import, before a test runner can have replaced them. */
const timers = { setTimeout, clearTimeout, setImmediate };
const MAX_TIMER_MS = 2 ** 31 - 1;

interface Waiter {
  readonly resolve: (result: 'ok' | 'timed-out') => void;
  timer?: NodeJS.Timeout;
}

export class AsyncWaits {
  readonly #wasm: Exports;
  readonly #onTimeout: () => void;
  /** By the entry that counts them, oldest first. Those beyond the entry's count have been ended by a notifier. */
  readonly #queues = new Map<number, Set<Waiter>>();
  #finishing: NodeJS.Immediate | undefined;

  /** `onTimeout` is called when a wait has been in vain, before it ends. */
  constructor(wasm: Exports, onTimeout: () => void) {
    this.#wasm = wasm;
    this.#onTimeout = onTimeout;
  }

  /** As `Atomics.waitAsync`: it keeps no process alive. `isUnchanged` loads the word. */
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

  /** If a notifier has come first, its wait ends as notified instead. */
  #withdraw(entry: number, waiter: Waiter, result: 'ok' | 'timed-out'): void {
    for (const queue = this.#queues.get(entry); queue?.has(waiter); this.#finishNotified(entry, queue)) {
      if (this.#wasm.waiterWithdraw(entry, queue.size)) return void this.#finish(entry, queue, waiter, result);
    }
  }

  /** Resolves the waits that notifiers have ended. */
  finishNotified(): void {
    for (const [entry, queue] of this.#queues) this.#finishNotified(entry, queue);
  }

  /** Ends the waits on that address of this thread, which has that slot. */
  endAll(index: number, address: number): void {
    if (this.#queues.size === 0 || this.#wasm.waitersWake(index, address, -1) === 0) return;
    // Once for many calls, and with a turn of the event loop between a wait and the next, as after any notify.
    this.#finishing ??= timers.setImmediate(() => {
      this.#finishing = undefined;
      this.finishNotified();
    });
  }

  /** Ends all waits, and touches no entry: the slot may have another owner already. */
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
