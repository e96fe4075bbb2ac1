import { Status } from '../../assembly/abi.js';
import type { WaitOptions } from '../codec/types.js';
import type { Core } from '../core/core.js';
import type { OpenObjects } from '../core/objects/objects.js';
import { block, Deadline, settle, type Waiting } from '../core/threads/waiting.js';
import { checkFunction, checkTimeout, isThenable } from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';

// Whoever waits for readers sleeps, for longer and longer. Waking it would cost every reader.
const FIRST_SLEEP_MS = 0.05;
const LONGEST_SLEEP_MS = 8;

interface Postponed {
  graceEpoch: number;
  callback: () => void;
  next?: Postponed;
}

/**
 * Read-copy-update for resources of your own: readers mark where they use one, and whoever has
 * unpublished it waits for the readers from before that. A thread outside `read` delays nothing.
 */
export class Rcu {
  readonly #objects: OpenObjects;
  readonly #core: Core;
  #first: Postponed | undefined;
  #last: Postponed | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;

  /** @internal */
  constructor(objects: OpenObjects) {
    this.#objects = objects;
    this.#core = objects.core;
  }

  /** Runs `action`, which must be synchronous, as a read section. Sections nest. No memory is freed during one. */
  read<R>(action: () => R): R {
    checkFunction('rcu.read: the callback', action);
    const result = this.#core.read(action);
    if (isThenable(result))
      throw new TypeError('rcu.read: the callback returned a promise, and a read section cannot span one');
    return result;
  }

  /**
   * Runs `callback` on this thread once all current readers have left: from the event loop, or in
   * `barrier`. A thread's callbacks run in order.
   */
  postpone(callback: () => void): void {
    checkFunction('rcu.postpone: the callback', callback);
    const postponed = { graceEpoch: this.#core.wasm.rcuAdvanceEpoch(), callback };
    if (this.#first) (this.#last as Postponed).next = postponed;
    else this.#first = postponed;
    this.#last = postponed;
    this.#poll(0);
  }

  #poll(milliseconds: number): void {
    this.#timer ??= setTimeout(() => {
      this.#timer = undefined;
      try {
        if (this.#core.detached) this.#first = undefined;
        else this.#runDue();
      } finally {
        if (this.#first) this.#poll(Math.min(milliseconds + 1, LONGEST_SLEEP_MS));
      }
    }, milliseconds);
  }

  #runDue(errors?: unknown[]): void {
    const now = this.#core.wasm.rcuAdvanceEpoch();
    // Not those that the callbacks themselves postpone, which could go on for ever.
    while (
      this.#first &&
      this.#first.graceEpoch < now &&
      !this.#core.detached &&
      this.#core.wasm.rcuHasPassed(this.#first.graceEpoch)
    ) {
      const { callback, next } = this.#first;
      this.#first = next;
      if (!next) this.#last = undefined;
      try {
        callback();
      } catch (error) {
        if (!errors) throw error;
        errors.push(error);
      }
    }
  }

  *#gracePeriod(subject: string, options: WaitOptions | undefined): Waiting<void> {
    const core = this.#core;
    const deadline = new Deadline(core, checkTimeout(subject, options));
    if (core.readDepth > 0) {
      throw new HeapError('ERR_DEADLOCK', `${subject} inside a read section would wait for itself. Use rcu.postpone.`);
    }
    const graceEpoch = core.wasm.rcuAdvanceEpoch();
    for (
      let sleepMs = FIRST_SLEEP_MS;
      !core.wasm.rcuHasPassed(graceEpoch);
      sleepMs = Math.min(2 * sleepMs, LONGEST_SLEEP_MS)
    ) {
      const left = deadline.left();
      if (left <= 0) throw core.error(Status.LockTimeout, subject);
      yield { milliseconds: Math.min(sleepMs, left) };
      core.observer?.tick();
    }
  }

  /** Waits until every read section that has begun, on any thread, has ended. */
  synchronize(options?: WaitOptions): void {
    block(this.#core, this.#gracePeriod('rcu.synchronize', options));
  }

  /** As `synchronize`, without blocking. */
  synchronizeAsync(options?: WaitOptions): Promise<void> {
    return settle(this.#core, this.#gracePeriod('rcu.synchronizeAsync', options));
  }

  /** As `synchronize`; then runs this thread's postponed callbacks, and frees all that any thread had retired. */
  barrier(options?: WaitOptions): void {
    const core = this.#core;
    block(core, this.#gracePeriod('rcu.barrier', options));
    this.#runDue();
    this.#objects.letGoOfDestroyed();
    const status = core.wasm.rcuReclaim(options?.timeout ?? core.lockTimeout);
    if (status !== Status.Ok) throw core.error(status, 'rcu.barrier');
  }

  /** @internal */
  get hasPostponed(): boolean {
    return this.#first !== undefined;
  }

  /** @internal Runs what is postponed, before the thread detaches, and collects the errors. */
  flush(errors: unknown[]): void {
    try {
      if (!this.#first) return;
      block(this.#core, this.#gracePeriod('heap.detach', undefined));
      this.#runDue(errors);
    } catch (error) {
      errors.push(error);
      this.#first = this.#last = undefined;
    }
  }
}
