// Waiting for another thread's user code. A wait is written once, as a generator that yields each
// sleep that it needs, and is driven either by blocking or by promises.

import { Layout, Sleep, Status } from '../../../assembly/abi.js';
import { HeapError } from '../../errors/heap-error.js';
import type { Core } from '../core.js';
import type { Handle } from '../objects/objects.js';
import { delay, isWorkerd, keepingAlive } from '../scheduling/timers.js';

/** A thread can be killed before it has woken anyone, and an object destroyed, so sleepers look this often. */
export const SLICE_MS = 100;
/** Without `Atomics.waitAsync`, a timer polls. */
const POLL_MS = 2;

/** Sleep while the word at `address` holds `value`, or, without an address, just for that long. */
export interface SleepRequest {
  milliseconds: number;
  address?: number;
  value?: number | bigint;
}

export type WaitResult = 'ok' | 'not-equal' | 'timed-out';
export type Waiting<T> = Generator<SleepRequest, T, WaitResult>;

/** A one-word array, typed as the narrow kind whichever it is. */
function wordAt(core: Core, { address = Layout.ZeroWord, value }: SleepRequest): Int32Array<SharedArrayBuffer> {
  const array = typeof value === 'bigint' ? BigInt64Array : Int32Array;
  return new (array as Int32ArrayConstructor)(core.memory.buffer as never as SharedArrayBuffer, address, 1);
}

/** Where the thread may not block, this spins. */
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

/** workerd has `waitAsync`, but takes a request that awaits it for one that hangs. */
export const hasWaitAsync = 'waitAsync' in Atomics && !isWorkerd();

async function sleepAsync(core: Core, request: SleepRequest): Promise<WaitResult> {
  if (request.address === undefined) return delay(request.milliseconds);
  const word = wordAt(core, request);
  if (!hasWaitAsync)
    return Atomics.load(word, 0) === request.value ? delay(Math.min(request.milliseconds, POLL_MS)) : 'not-equal';
  return keepingAlive(core.waits.waitAsync(word, 0, request.value as number, request.milliseconds).value);
}

export async function settle<T>(core: Core, waiting: Waiting<T>, first?: IteratorResult<SleepRequest, T>): Promise<T> {
  let step = first ?? waiting.next();
  while (!step.done) {
    let result: WaitResult;
    try {
      result = await sleepAsync(core, step.value);
    } catch (error) {
      // The wait may have something to give up, and after a stack overflow it needs an empty stack for that.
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

  /** Without a timeout of the caller's, the heap's applies to each holder anew. */
  constructor(core: Core, timeout: number | undefined) {
    this.#timeout = timeout ?? core.lockTimeout;
    this.#renews = timeout === undefined;
    this.#deadline = performance.now() + this.#timeout;
  }

  /** The milliseconds left. */
  left(progress = 0): number {
    if (this.#renews && progress !== this.#progress) this.#deadline = performance.now() + this.#timeout;
    this.#progress = progress;
    return this.#deadline - performance.now();
  }
}

/** Sleeps once on what came with `Status.Busy`. Throws if time is up, or if blocking would never end. */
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
      // For a caller that only ever tries, and never waits.
      core.link?.deaths.recoverIfDue();
      throw core.timeoutError(subject, holder);
    }
    yield { address, value, milliseconds: Math.min(left, SLICE_MS) };
  } finally {
    if (blocking && !core.detached) core.bare.waitEnd();
  }
}
