// `SharedMutex`, a lock for users' own code, and the guard that stands for holding it.

import { Kind, Status } from '../../assembly/abi.js';
import type { WaitOptions } from '../codec/types.js';
import { type Handle, labelFor, type OpenObjects } from '../core/objects/objects.js';
import { block, Deadline, settle, sleepWhileBusy, type Waiting } from '../core/threads/waiting.js';
import { checkFunction, checkTimeout, isThenable } from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';

/** Stands for a mutex that this thread holds. Release the mutex with `unlock`, or declare the guard with `using`. */
export class MutexGuard implements Disposable {
  /** True if the previous holder died or detached without unlocking, so that the protected data may be half changed. */
  readonly ownerDied: boolean;
  /** @internal */
  held = true;
  readonly #handle: Handle;

  /**
   * @internal A guard is made before the mutex is taken. Otherwise a stack overflow in this constructor would leave the
   * mutex held, with no guard to release it.
   */
  constructor(handle: Handle) {
    this.ownerDied = false;
    this.#handle = handle;
  }

  /**
   * Releases the mutex and wakes its waiters. Never blocks.
   *
   * @throws `ERR_CLOSED` if this guard has been unlocked already, or after `heap.detach`.
   */
  unlock(): void {
    const handle = this.#handle;
    if (!this.held) throw new HeapError('ERR_CLOSED', `${handle.label}: this guard has already been unlocked.`);
    handle.core.wasm.mutexUnlock(handle.address);
    this.held = false;
  }

  /** Releases the mutex, for `using`. Does nothing if this guard has been unlocked, or the thread has detached. */
  [Symbol.dispose](): void {
    if (this.held && !this.#handle.core.detached) this.unlock();
  }
}

/** A guard whose read-only `ownerDied` is still to be set, because the mutex was taken after the guard was made. */
type WritableGuard = { ownerDied: boolean };

/**
 * One thread's pending `lockAsync` calls that have no timeout. Each waits for the promise of the call before it, so
 * that an unlock wakes only the first of them.
 */
interface Queue {
  last: Promise<unknown>;
  deadline: Deadline;
}

const queues = new WeakMap<Handle, Queue>();

/**
 * A lock for your own code. It is neither recursive nor fair between threads. If its holder dies, recovery releases it,
 * and the next guard has `ownerDied`. Get one from `heap.mutex`.
 */
export class SharedMutex {
  /** The name under which every thread opens this mutex. */
  readonly name: string;
  readonly #handle: Handle;

  /** @internal */
  constructor(objects: OpenObjects, name: string) {
    this.name = name;
    this.#handle = objects.open(name, labelFor('mutex', name), { kind: Kind.Mutex, type: 'mutex', initial: 0n });
  }

  /**
   * Takes the mutex if it is free, and returns its guard. Otherwise returns `undefined`, without waiting for it.
   *
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  tryLock(): MutexGuard | undefined {
    const handle = this.#handle;
    const guard = new MutexGuard(handle);
    let status = handle.core.wasm.mutexTryLock(handle.address);
    if (status === Status.Busy && handle.core.link) {
      // The holder may be in a process that has died, and a caller that never waits would not find that out.
      handle.core.link.deaths.recoverIfDue();
      status = handle.core.wasm.mutexTryLock(handle.address);
    }
    if (status < 0) throw handle.error(status);
    (guard as WritableGuard).ownerDied = status === Status.OwnerDied;
    return status === Status.Busy ? undefined : guard;
  }

  *#acquire(deadline: Pick<Deadline, 'left'>, blocking: boolean): Waiting<MutexGuard> {
    const handle = this.#handle;
    const guard = new MutexGuard(handle);
    for (;;) {
      const status = handle.core.wasm.mutexLock(handle.address, blocking);
      if (status < 0) throw handle.error(status);
      (guard as WritableGuard).ownerDied = status === Status.OwnerDied;
      if (status !== Status.Busy) return guard;
      yield* sleepWhileBusy(handle, deadline, blocking, handle.label);
    }
  }

  /**
   * Blocks until this thread has the mutex, and returns its guard. A page's main thread cannot sleep and spins instead,
   * so use `lockAsync` there.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_LOCK_TIMEOUT` after `options.timeout` milliseconds, or by default once one holder has kept the mutex
   *   for the heap's `lockTimeout`.
   * @throws `ERR_DEADLOCK` if this thread holds the mutex, or the holder is blocked waiting for this thread.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  lock(options?: WaitOptions): MutexGuard {
    const { core, label } = this.#handle;
    const timeout = checkTimeout(label, options);
    return this.tryLock() ?? block(core, this.#acquire(new Deadline(core, timeout), true));
  }

  /**
   * Waits for the mutex without blocking, and resolves to its guard. One thread's calls without a timeout are served in
   * order. A pending call keeps the process alive.
   *
   * Rejects with `ERR_LOCK_TIMEOUT` after `options.timeout` milliseconds, or by default once one holder has kept the
   * mutex for the heap's `lockTimeout`; with `ERR_CLOSED` after `destroy` or `heap.detach`; and with a `TypeError` or
   * `RangeError` for a bad argument.
   */
  async lockAsync(options?: WaitOptions): Promise<MutexGuard> {
    const handle = this.#handle;
    const { core } = handle;
    const timeout = checkTimeout(handle.label, options);
    if (timeout !== undefined) return settle(core, this.#acquire(new Deadline(core, timeout), false));
    const ahead = queues.get(handle);
    const deadline = ahead?.deadline ?? new Deadline(core, undefined);
    // The queued calls share a deadline, so that all of them time out together on a stuck holder. But each call also
    // has its own, so that none times out before it has waited for a whole `lockTimeout`.
    const own = new Deadline(core, core.lockTimeout);
    const left = (progress?: number): number => Math.max(deadline.left(progress), own.left());
    const acquire = (): Promise<MutexGuard> => settle(core, this.#acquire({ left }, false));
    const last = ahead ? ahead.last.then(acquire, acquire) : acquire();
    queues.set(handle, { last, deadline });
    try {
      return await last;
    } finally {
      if (queues.get(handle)?.last === last) queues.delete(handle);
    }
  }

  /**
   * Blocks until this thread has the mutex, calls `action`, releases the mutex, and returns or throws what `action`
   * did. If `action` returns a promise, the mutex is held until that settles.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_LOCK_TIMEOUT` after `options.timeout` milliseconds, or by default once one holder has kept the mutex
   *   for the heap's `lockTimeout`.
   * @throws `ERR_DEADLOCK` if this thread holds the mutex, or the holder is blocked waiting for this thread.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  withLock<R>(action: (guard: MutexGuard) => R, options?: WaitOptions): R {
    if (typeof action !== 'function') checkFunction(`${this.#handle.label}: the callback`, action);
    const { core } = this.#handle;
    const guard = this.lock(options);
    let isPending = false;
    try {
      const result = action(guard);
      if (!isThenable(result)) return result;
      const settled = Promise.resolve(result).finally(() => guard[Symbol.dispose]());
      isPending = true;
      return settled as R;
    } finally {
      // This calls the core directly: after a stack overflow there may be no room to call `guard.unlock`.
      if (!isPending && guard.held && !core.detached) {
        core.bare.mutexUnlock(this.#handle.address);
        guard.held = false;
      }
    }
  }

  /**
   * Waits for the mutex without blocking, awaits `action`, releases the mutex, and settles as `action` did. Calls that
   * overlap on one thread queue, where `withLock` would throw `ERR_DEADLOCK`.
   *
   * Rejects with `ERR_LOCK_TIMEOUT` after `options.timeout` milliseconds, or by default once one holder has kept the
   * mutex for the heap's `lockTimeout`; with `ERR_CLOSED` after `destroy` or `heap.detach`; and with a `TypeError` or
   * `RangeError` for a bad argument.
   */
  async withLockAsync<R>(action: (guard: MutexGuard) => R, options?: WaitOptions): Promise<Awaited<R>> {
    if (typeof action !== 'function') checkFunction(`${this.#handle.label}: the callback`, action);
    const guard = await this.lockAsync(options);
    try {
      return await action(guard);
    } finally {
      guard[Symbol.dispose]();
    }
  }

  /**
   * Frees the mutex and its name, whether it is held or not. Its users and waiters, on every thread, get `ERR_CLOSED`.
   *
   * @throws `ERR_CLOSED` if it has been destroyed already, or after `heap.detach`.
   */
  destroy(): void {
    this.#handle.destroy();
  }
}
