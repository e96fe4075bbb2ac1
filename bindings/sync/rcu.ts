// `Rcu`: read sections, grace periods and postponed callbacks, on the epochs by which the heap frees its own memory.

import { Status } from '../../assembly/abi.js';
import type { WaitOptions } from '../codec/types.js';
import type { Core } from '../core/core.js';
import type { OpenObjects } from '../core/objects/objects.js';
import { block, Deadline, settle, type Waiting } from '../core/threads/waiting.js';
import { checkFunction, checkTimeout, isThenable } from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';

// A thread that waits for readers polls, with sleeps that double. Having readers wake it would slow every reader.
const FIRST_SLEEP_MS = 0.05;
const LONGEST_SLEEP_MS = 8;

/** A postponed callback, in a linked list. It may run once every reader from before `graceEpoch` has left. */
interface Postponed {
  graceEpoch: number;
  callback: () => void;
  next?: Postponed;
}

/**
 * Read-copy-update (RCU) for resources of your own. Readers use a resource inside `read`. A writer first makes the
 * resource unreachable, and then waits for the earlier readers, with `synchronize` or `postpone`, before it frees the
 * resource. A thread outside `read` delays nothing. Get it from `heap.rcu`.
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

  /**
   * Runs the synchronous `action` as a read section, and returns or throws what it did. Sections nest. Keep them short:
   * the heap frees nothing that is removed during one. Never blocks.
   *
   * @throws `TypeError` if `action` is not a function, or returns a promise.
   * @throws `ERR_CLOSED` after `heap.detach`.
   */
  read<R>(action: () => R): R {
    checkFunction('rcu.read: the callback', action);
    const result = this.#core.read(action);
    if (isThenable(result))
      throw new TypeError('rcu.read: the callback returned a promise, and a read section cannot span one');
    return result;
  }

  /**
   * Runs `callback` once, on this thread, after every read section that has begun on any thread has ended: from a
   * timer, or in `barrier` or `heap.detach`. A thread's callbacks run in order, and keep the process alive until then.
   * An error that a callback throws in the timer is uncaught. Never blocks.
   *
   * @throws `TypeError` if `callback` is not a function.
   * @throws `ERR_CLOSED` after `heap.detach`.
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

  /** Runs the callbacks whose readers have left. Their errors go into `errors`; without it, the first is thrown. */
  #runDue(errors?: unknown[]): void {
    const now = this.#core.wasm.rcuAdvanceEpoch();
    // Comparing with `now` leaves out what the callbacks themselves postpone, or this loop might never end.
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

  /** Waits until every read section that has begun has ended. `subject` names the public method, for errors. */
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

  /**
   * Blocks until every read section that has begun, on any thread, has ended. A page's main thread cannot sleep and
   * spins instead, so use `synchronizeAsync` there.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_LOCK_TIMEOUT` after `options.timeout` milliseconds, by default the heap's `lockTimeout`.
   * @throws `ERR_DEADLOCK` inside a read section, and `ERR_CLOSED` after `heap.detach`.
   */
  synchronize(options?: WaitOptions): void {
    block(this.#core, this.#gracePeriod('rcu.synchronize', options));
  }

  /**
   * Resolves once every read section that has begun, on any thread, has ended. Never blocks.
   *
   * Rejects with `ERR_LOCK_TIMEOUT` after `options.timeout` milliseconds, by default the heap's `lockTimeout`; with
   * `ERR_DEADLOCK` if called inside a read section; with `ERR_CLOSED` after `heap.detach`; and with a `TypeError` or
   * `RangeError` for a bad argument.
   */
  synchronizeAsync(options?: WaitOptions): Promise<void> {
    return settle(this.#core, this.#gracePeriod('rcu.synchronizeAsync', options));
  }

  /**
   * Blocks until every read section that has begun, on any thread, has ended. Then runs this thread's postponed
   * callbacks, and frees the memory that any thread had retired. An error from a callback is passed on, and the later
   * callbacks stay postponed.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_LOCK_TIMEOUT` after `options.timeout` milliseconds, by default the heap's `lockTimeout`.
   * @throws `ERR_DEADLOCK` inside a read section, and `ERR_CLOSED` after `heap.detach`.
   */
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

  /**
   * @internal Runs the postponed callbacks before the thread detaches, and adds their errors to `errors`. If the wait
   * for readers fails, its error is added and the callbacks are dropped.
   */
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
