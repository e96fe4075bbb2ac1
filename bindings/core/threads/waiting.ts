// Waits that can last as long as another thread's own code runs: for a mutex, an `init`, a reader or an atomic. Each
// wait is written once, as a generator that yields the sleeps that it needs. `block` runs such a generator
// synchronously, and `settle` asynchronously.

import { Layout, Sleep, Status } from '../../../assembly/abi.js';
import { HeapError } from '../../errors/heap-error.js';
import type { Core } from '../core.js';
import type { Handle } from '../objects/objects.js';
import { delay, isWorkerd, keepingAlive } from '../scheduling/timers.js';

/**
 * The longest single sleep. A thread can be killed before it wakes anyone, and an object can be destroyed, so a sleeper
 * checks again this often.
 */
export const SLICE_MS = 100;
/** How often a timer polls in a runtime that has no usable `Atomics.waitAsync`. */
const POLL_MS = 2;

/**
 * Asks to sleep for up to `milliseconds` while the word at `address` holds `value`. Without an address, it just sleeps.
 */
export interface SleepRequest {
  milliseconds: number;
  address?: number;
  value?: number | bigint;
}

/**
 * How a wait on an atomic ended: `'ok'` if it was woken, `'not-equal'` if the value was not the expected one when it
 * began, and `'timed-out'` if its time ran out.
 */
export type WaitResult = 'ok' | 'not-equal' | 'timed-out';
export type Waiting<T> = Generator<SleepRequest, T, WaitResult>;

/** A view of the word to sleep on. For a `bigint` value it is really a `BigInt64Array`, despite its declared type. */
function wordAt(core: Core, { address = Layout.ZeroWord, value }: SleepRequest): Int32Array<SharedArrayBuffer> {
  const array = typeof value === 'bigint' ? BigInt64Array : Int32Array;
  return new (array as Int32ArrayConstructor)(core.memory.buffer as never as SharedArrayBuffer, address, 1);
}

/** Runs a wait to its end, blocking for each sleep. A thread that may not block spins instead. */
export function block<T>(core: Core, waiting: Waiting<T>): T {
  let step = waiting.next();
  while (!step.done) {
    const { milliseconds, value = 0 } = step.value;
    step = waiting.next(
      core.mayBlock ? core.waits.wait(wordAt(core, step.value), 0, value as number, milliseconds) : 'timed-out',
    );
  }
  return step.value;
}

/** Whether `Atomics.waitAsync` is usable. workerd has it, but treats a request that awaits it as hung. */
export const hasWaitAsync = 'waitAsync' in Atomics && !isWorkerd();

async function sleepAsync(core: Core, request: SleepRequest): Promise<WaitResult> {
  if (request.address === undefined) return delay(request.milliseconds);
  const word = wordAt(core, request);
  if (!hasWaitAsync)
    return Atomics.load(word, 0) === request.value ? delay(Math.min(request.milliseconds, POLL_MS)) : 'not-equal';
  return keepingAlive(core.waits.waitAsync(word, 0, request.value as number, request.milliseconds).value);
}

/** Runs a wait to its end without blocking. `first` is its first step, if the caller has already taken that. */
export async function settle<T>(core: Core, waiting: Waiting<T>, first?: IteratorResult<SleepRequest, T>): Promise<T> {
  let step = first ?? waiting.next();
  while (!step.done) {
    let result: WaitResult;
    try {
      result = await sleepAsync(core, step.value);
    } catch (error) {
      // The error goes to the generator, which may have something to release. After a stack overflow that needs a fresh
      // stack, which the `await` provides.
      await undefined;
      step = waiting.throw(error);
      continue;
    }
    step = waiting.next(result);
  }
  return step.value;
}

/** How long a wait may go on. */
export class Deadline {
  readonly #timeout: number;
  readonly #renews: boolean;
  #deadline: number;
  #progress: number | undefined;

  /** With a `timeout`, the wait may last that long in all. Without one, the heap's applies to each holder anew. */
  constructor(core: Core, timeout: number | undefined) {
    this.#timeout = timeout ?? core.lockTimeout;
    this.#renews = timeout === undefined;
    this.#deadline = performance.now() + this.#timeout;
  }

  /** The milliseconds left. `progress` is a number that changes whenever the holder does. */
  left(progress = 0): number {
    if (this.#renews && progress !== this.#progress) this.#deadline = performance.now() + this.#timeout;
    this.#progress = progress;
    return this.#deadline - performance.now();
  }
}

/**
 * Sleeps once, on the word that the core has just reported with `Status.Busy`. Throws `ERR_LOCK_TIMEOUT` if the time is
 * up. If `blocking`, it publishes whom this thread waits for, and throws `ERR_DEADLOCK` if that closes a cycle.
 */
export function* sleepWhileBusy(
  handle: Handle,
  deadline: Pick<Deadline, 'left'>,
  blocking: boolean,
  subject: string,
): Waiting<void> {
  const { core } = handle;
  const address = core.report(Sleep.Address);
  const value = core.report(Sleep.Value);
  const left = deadline.left(core.report(Sleep.Progress));
  const holder = core.wasm.threadBlocker();
  const closesCycle = (): boolean => blocking && core.wasm.waitBegin(address, value) === Status.Deadlock;
  try {
    let isDeadlock = closesCycle();
    if (isDeadlock && core.link) {
      // The cycle may pass through a process whose death nobody has noticed yet.
      core.link.deaths.mark();
      isDeadlock = closesCycle();
    }
    if (isDeadlock) {
      const cause = holder === core.threadId ? 'this thread itself' : `thread ${holder}, which is waiting for this one`;
      throw new HeapError('ERR_DEADLOCK', `${subject} would wait for ever for ${cause}. Break the cycle.`);
    }
    if (left <= 0) {
      // Look for dead processes here too, since a caller whose timeout is 0 never sleeps, and so never would.
      core.link?.deaths.recoverIfDue();
      throw core.timeoutError(subject, holder);
    }
    yield { address, value, milliseconds: Math.min(left, SLICE_MS) };
  } finally {
    if (blocking && !core.detached) core.bare.waitEnd();
  }
}
