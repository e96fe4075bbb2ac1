import { Kind, Status } from '../../assembly/abi.js';
import type { WaitOptions } from '../codec/types.js';
import { type Handle, labelFor, type OpenObjects } from '../core/objects/objects.js';
import { block, Deadline, settle, sleepWhileBusy, type Waiting } from '../core/threads/waiting.js';
import { checkFunction, checkTimeout, isThenable } from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';

/** A held mutex. Release it with `unlock` or `using`. */
export class MutexGuard implements Disposable {
  /** The last holder died or detached without unlocking, so what the mutex guards may be half changed. */
  readonly ownerDied: boolean;
  /** @internal */
  held = true;
  readonly #handle: Handle;

  /** @internal Made before the mutex is taken: a stack overflow must not come between the two. */
  constructor(handle: Handle) {
    this.ownerDied = false;
    this.#handle = handle;
  }

  /** Releases the mutex. A second call throws. */
  unlock(): void {
    const handle = this.#handle;
    if (!this.held) throw new HeapError('ERR_CLOSED', `${handle.label}: this guard has already been unlocked.`);
    handle.core.wasm.mutexUnlock(handle.address);
    this.held = false;
  }

  /** Releases the mutex, if this guard still holds it. */
  [Symbol.dispose](): void {
    if (this.held && !this.#handle.core.detached) this.unlock();
  }
}

type Unfinished = { ownerDied: boolean };

/** One thread's pending `lockAsync` calls. They queue here, so that an unlock wakes one and not all. */
interface Queue {
  last: Promise<unknown>;
  deadline: Deadline;
}

const queues = new WeakMap<Handle, Queue>();

/** A lock for your own code, which survives its holder's death. It is not recursive. Get one from `heap.mutex`. */
export class SharedMutex {
  /** The name under which every thread opens this mutex. */
  readonly name: string;
  readonly #handle: Handle;

  /** @internal */
  constructor(objects: OpenObjects, name: string) {
    this.name = name;
    this.#handle = objects.open(name, labelFor('mutex', name), { kind: Kind.Mutex, type: 'mutex', initial: 0n });
  }

  /** The mutex if it is free, and otherwise `undefined`. */
  tryLock(): MutexGuard | undefined {
    const handle = this.#handle;
    const guard = new MutexGuard(handle);
    let status = handle.core.wasm.mutexTryLock(handle.address);
    if (status === Status.Busy && handle.core.link) {
      handle.core.link.deaths.recoverIfDue();
      status = handle.core.wasm.mutexTryLock(handle.address);
    }
    if (status < 0) throw handle.error(status);
    (guard as Unfinished).ownerDied = status === Status.OwnerDied;
    return status === Status.Busy ? undefined : guard;
  }

  *#acquire(deadline: Pick<Deadline, 'left'>, blocking: boolean): Waiting<MutexGuard> {
    const handle = this.#handle;
    const guard = new MutexGuard(handle);
    for (;;) {
      const status = handle.core.wasm.mutexLock(handle.address, blocking);
      if (status < 0) throw handle.error(status);
      (guard as Unfinished).ownerDied = status === Status.OwnerDied;
      if (status !== Status.Busy) return guard;
      yield* sleepWhileBusy(handle, deadline, blocking, handle.label);
    }
  }

  /** Waits for the mutex. A page's main thread spins here, and should use `lockAsync`. */
  lock(options?: WaitOptions): MutexGuard {
    const { core, label } = this.#handle;
    const timeout = checkTimeout(label, options);
    return this.tryLock() ?? block(core, this.#acquire(new Deadline(core, timeout), true));
  }

  /** Waits for the mutex without blocking. A thread's calls without a timeout are served in order. */
  async lockAsync(options?: WaitOptions): Promise<MutexGuard> {
    const handle = this.#handle;
    const { core } = handle;
    const timeout = checkTimeout(handle.label, options);
    if (timeout !== undefined) return settle(core, this.#acquire(new Deadline(core, timeout), false));
    const ahead = queues.get(handle);
    const deadline = ahead?.deadline ?? new Deadline(core, undefined);
    // The queue times out together on a stuck holder, but no call before it has had its own time.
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

  /** Runs `action` with the mutex held. If it returns a promise, the mutex is held until that settles. */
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
      // After a stack overflow there may be no room for the guard's own method.
      if (!isPending && guard.held && !core.detached) {
        core.bare.mutexUnlock(this.#handle.address);
        guard.held = false;
      }
    }
  }

  /** As `withLock`, without blocking: overlapping calls on one thread queue. The mutex is held until `action`'s promise settles. */
  async withLockAsync<R>(action: (guard: MutexGuard) => R, options?: WaitOptions): Promise<Awaited<R>> {
    if (typeof action !== 'function') checkFunction(`${this.#handle.label}: the callback`, action);
    const guard = await this.lockAsync(options);
    try {
      return await action(guard);
    } finally {
      guard[Symbol.dispose]();
    }
  }

  /** Frees the mutex and its name, held or not. Its waiters get `ERR_CLOSED`. */
  destroy(): void {
    this.#handle.destroy();
  }
}
