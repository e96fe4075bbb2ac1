// Waiting and notifying across processes, where `Atomics.wait` and `Atomics.notify` do not reach. A blocked thread
// sleeps on a futex in its own slot, and an event loop is woken through a pipe. assembly/processes/waiters.ts records
// which thread waits on which address.

import { Layout, Life, Limit } from '../../assembly/abi.js';
import { Woken } from '../../assembly/processes/abi.js';
import type { Core } from '../core/core.js';
import { realTime } from '../core/scheduling/timers.js';
import type { AsyncWait, Waits } from '../core/threads/link.js';
import type { WaitResult } from '../core/threads/waiting.js';
import type { Exports } from '../core/wasm/exports.js';
import { AsyncWaits } from './async-waits.js';
import type { Deaths } from './deaths.js';
import { libc } from './libc.js';
import type { Pipes } from './pipes.js';

const [FUTEX_WAIT, FUTEX_WAKE] = [0, 1];
/**
 * A blocked thread wakes this often, to check whether the thread that holds it up has died. A worker cannot be
 * terminated inside a system call, so this is also the longest that a wait delays a `terminate` or an exit.
 */
const SLICE_MS = 20;

/** A notify with this count or more wakes all waiters. */
const EVERYBODY = 2 ** 31 - 1;

/** A `struct timespec` of less than a second. */
const timeout = new Int32Array(4);

type Words = Int32Array<SharedArrayBuffer>;

const addressOf = (words: Words, index: number): number => words.byteOffset + index * words.BYTES_PER_ELEMENT;
export const slotIndexOf = (threadId: number): number => (threadId - 1) % Limit.Threads;
export const slotAddress = (index: number): number => Layout.HeaderBytes + index * Layout.ThreadSlotBytes;

/**
 * One thread's waits and notifies. `notifyAll` reaches every thread, while `notify` ends only this thread's own waits.
 */
export class ProcessWaits implements Waits {
  readonly asyncWaits: AsyncWaits;
  readonly #core: Core;
  readonly #wasm: Exports;
  /** The address, in this process, at which the heap's memory starts. The futex calls need real addresses. */
  readonly #base: number;
  readonly #pipes: Pipes;
  readonly #deaths: Deaths;
  /** The slot at which a notify starts. It rotates, so that notifies with a small count do not favour some threads. */
  #firstSlot = 0;

  constructor(core: Core, base: number, pipes: Pipes, deaths: Deaths) {
    this.#core = core;
    this.#wasm = core.bare as Exports;
    this.#base = base;
    this.#pipes = pipes;
    this.#deaths = deaths;
    this.asyncWaits = new AsyncWaits(this.#wasm, () => deaths.recoverIfDue());
  }

  /** Ends up to `count` of all threads' waits on the address, and returns how many. */
  notifyAll(address: number, count: number): number {
    const slots = this.#wasm.waitersSlots();
    let ended = 0;
    this.#firstSlot = (this.#firstSlot + 1) % slots;
    for (let step = 0; step < slots && ended < count; step++) {
      const index = (this.#firstSlot + step) % slots;
      const id = this.#wasm.slotOwner(index, Life.Running);
      const woken = this.#wasm.waitersWake(index, address, count - ended);
      if (woken === 0) continue;
      const futex = this.#base + slotAddress(index) + Layout.BlockedOn;
      const wasAsleep = woken & Woken.Blocked && libc().futex(futex, FUTEX_WAKE, 1, null) > 0;
      if (woken & Woken.Async) this.#pipes.wake(index);
      // A wait of a thread that has died unnoticed must not count towards `count`, or a live waiter would stay asleep.
      const isCounted = count >= EVERYBODY || wasAsleep || id === 0 || !this.#deaths.markIfDead(id);
      if (isCounted) ended += woken >>> Woken.CountShift;
    }
    return ended;
  }

  wait(words: Words, index: number, value: number, milliseconds: number): WaitResult {
    return this.#block(words, index, value, milliseconds, () => this.#deaths.recoverIfDue());
  }

  /**
   * A blocking wait in the middle of a call into the core. Recovery cannot run there, so this only marks dead threads,
   * and the core then ends their unfinished calls by itself.
   */
  waitInCore(address: number, value: number, milliseconds: number): void {
    this.#block(this.#core.heapWords as Words, address / 4, value, milliseconds, () => this.#deaths.markIfDue());
  }

  #block(words: Words, index: number, value: number, milliseconds: number, checkForDeaths: () => void): WaitResult {
    const address = addressOf(words, index);
    if (address === Layout.ZeroWord) {
      // Nobody notifies this word. A wait on it is only a sleep between two polls of another thread's progress.
      checkForDeaths();
      return Atomics.wait(words, index, value, milliseconds);
    }
    const futex = slotAddress(slotIndexOf(this.#core.threadId)) + Layout.BlockedOn;
    const isWaiting = (): boolean => Atomics.load(this.#core.heapWords, futex / 4) !== 0;
    const deadline = realTime() + milliseconds;
    let result: WaitResult = 'timed-out';
    this.#wasm.waiterBlock(address);
    try {
      if (Atomics.load(words, index) !== value) result = 'not-equal';
      for (let left = milliseconds; result === 'timed-out' && left > 0 && isWaiting(); left = deadline - realTime()) {
        // Index 2 is the low word of the nanoseconds.
        timeout[2] = Math.min(left, SLICE_MS) * 1e6;
        libc().futex(this.#base + futex, FUTEX_WAIT, address, timeout);
        if (isWaiting()) checkForDeaths();
      }
    } finally {
      if (this.#wasm.waiterUnblock()) result = 'ok';
    }
    return result;
  }

  waitAsync(words: Words, index: number, value: number, milliseconds = Number.POSITIVE_INFINITY): AsyncWait {
    return this.asyncWaits.begin(addressOf(words, index), () => Atomics.load(words, index) === value, milliseconds);
  }

  notify(words: Words, index: number): void {
    this.asyncWaits.endAll(slotIndexOf(this.#core.threadId), addressOf(words, index));
  }
}
