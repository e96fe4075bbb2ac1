// This thread's membership of a heap that it shares: it hears of other threads' deaths, and recovers those threads.

import { Status } from '../../assembly/abi.js';
import type { Core } from '../core/core.js';
import type { OpenObjects } from '../core/objects/objects.js';
import { isWorkerd } from '../core/scheduling/timers.js';
import { onMembershipChange } from '../core/threads/membership-changes.js';
import { listThreads, rescue, setTracked, type ThreadRecord } from '../core/threads/threads.js';
import { checkInteger, wrongType } from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';
import { browserNotices } from './browser.js';
import type { Listener } from './deaths.js';
import { nodeNotices } from './node.js';
import type { Notices } from './notices.js';

/**
 * How long automatic recovery waits for another thread that is recovering the same one. The wait is bounded because a
 * blocked thread cannot hear if that other thread dies too.
 */
const AUTOMATIC_WAIT_MS = 1000;
const MAX_THREAD_ID = 2 ** 30 - 1;

function chooseNotices(): Notices | undefined {
  // Deno reports a worker's end, by event and by lock, while it may still be running.
  if ('Deno' in globalThis || isWorkerd()) return undefined;
  if (typeof globalThis.process?.getBuiltinModule === 'function' && process.versions?.node) return nodeNotices();
  return globalThis.navigator?.locks ? browserNotices() : undefined;
}

const notices = chooseNotices();

/** The number by which this runtime's notices name this thread, or 0 if nobody will hear of its death. */
export const hostId = notices?.hostId ?? 0;

/** Implements `heap.watch`. */
export function watch(worker: unknown): void {
  if (!notices) {
    throw new HeapError(
      'ERR_UNSUPPORTED',
      'This runtime gives no safe notice that a worker has stopped. Have the worker call heap.detach(), or call ' +
        'heap.recover(threadId) once you know that it can never run again.',
    );
  }
  if (Object(worker) !== worker || !notices.watch(worker as object))
    throw wrongType('heap.watch: the worker', 'a Worker', worker);
}

/**
 * A membership is private at first, and listens to nothing. `begin` makes it shared, when the heap's handle is taken or
 * the thread attaches by one: it then recovers dead threads. `leave` ends it from either state, for good.
 */
export class Membership {
  readonly #objects: OpenObjects;
  readonly #core: Core;
  readonly #onLeave: () => void;
  readonly #listener: Listener = { stopped: () => this.#recoverStopped(), exiting: () => this.leave() };
  #beforeLeaving: (() => void) | undefined;

  constructor(objects: OpenObjects, onLeave: () => void) {
    this.#objects = objects;
    this.#core = objects.core;
    this.#onLeave = onLeave;
  }

  /** Starts listening for deaths. Call this once, as soon as other threads can have the heap. */
  begin(): void {
    const core = this.#core;
    notices?.deaths.listeners.add(this.#listener);
    this.#beforeLeaving = notices?.whenSure(() => core.detached || setTracked(core, notices.ancestors), core);
    notices?.follow(core);
    onMembershipChange(core, () => {
      notices?.follow(core);
      this.#objects.sweep();
    });
    if (notices?.deaths.known.size) this.#recoverStopped();
  }

  #recoverStopped(): void {
    const core = this.#core;
    const hasStopped = ({ id, hostId, ancestors }: ThreadRecord): boolean =>
      [hostId, ...ancestors].some((each) => notices?.deaths.known.has(each)) &&
      (core.link?.isInThisProcess(id) ?? true);
    const dead = listThreads(core).filter((thread) => thread.isDead || hasStopped(thread));
    for (const { id } of dead) core.wasm.threadMarkDead(id);
    // If this times out, the thread that is recovering them finishes the job, or the notice of its death restarts it.
    if (dead.length > 0) rescue(core, core.mayBlock ? Math.min(AUTOMATIC_WAIT_MS, core.lockTimeout) : 0);
    // Sweep even if no thread was dead: one that detached as it exited may have left RefMap entries behind.
    this.#objects.sweep();
  }

  recover(threadId: number): boolean {
    const core = this.#core;
    checkInteger('heap.recover: the thread id', threadId, 1, MAX_THREAD_ID);
    if (threadId === core.threadId)
      throw new RangeError(`heap.recover: ${threadId} is this thread. To leave, call heap.detach().`);
    const pid = core.link?.otherProcessOf(threadId);
    if (pid)
      throw new HeapError(
        'ERR_IN_USE',
        `heap.recover: thread ${threadId} is alive, in process ${pid}. Kill that instead.`,
      );
    const wasAttached = core.wasm.threadMarkDead(threadId) !== 0;
    const status = rescue(core, core.lockTimeout);
    if (status !== Status.Ok) throw core.error(status, 'heap.recover');
    this.#objects.sweep();
    return wasAttached;
  }

  /** Gives up the thread slot. Whatever the thread still holds is released as a dead thread's would be. */
  leave(): void {
    if (this.#core.detached) return;
    this.#objects.voidReferences();
    this.#beforeLeaving?.();
    this.#core.detach();
    notices?.deaths.listeners.delete(this.#listener);
    this.#onLeave();
  }
}
