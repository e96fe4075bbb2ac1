// The threads that are attached to a heap, and recovery from their deaths.

import { Life, Limit, Scratch, Status, ThreadStat } from '../../../assembly/abi.js';
import type { Core } from '../core.js';
import { block, Deadline, type Waiting } from './waiting.js';

const SLEEP_MS = 0.1;

export interface ThreadRecord {
  id: number;
  isDead: boolean;
  /** The number by which the runtime's notice of its death will name the thread, or 0. */
  hostId: number;
  /** Whether a notice of the thread's death is sure to come. */
  isTracked: boolean;
  /** The host ids of the threads that this thread cannot outlive. */
  ancestors: number[];
}

export function listThreads(core: Core): ThreadRecord[] {
  const threads: ThreadRecord[] = [];
  for (let index = 0; core.wasm.threadDescribe(index); index++) {
    if (core.report(ThreadStat.Life) === Life.Free) continue;
    const ancestors = Array.from({ length: Limit.Ancestors }, (_, at) =>
      core.view.getUint32(Scratch.ValueBytes + 4 * at, true),
    );
    threads.push({
      id: core.report(ThreadStat.Id),
      isDead: core.report(ThreadStat.Life) === Life.Dead,
      hostId: core.report(ThreadStat.HostId),
      isTracked: core.report(ThreadStat.IsTracked) !== 0,
      ancestors: ancestors.filter(Boolean),
    });
  }
  return threads;
}

/** Records in this thread's slot that a notice of its death is sure to come, and which threads it cannot outlive. */
export function setTracked(core: Core, ancestors: readonly number[]): void {
  for (let at = 0; at < Limit.Ancestors; at++)
    core.view.setUint32(Scratch.ValueBytes + 4 * at, ancestors[at] ?? 0, true);
  core.wasm.threadSetTracked();
}

function* rescuing(core: Core, deadline: Deadline): Waiting<Status> {
  for (;;) {
    const status = core.wasm.heapRecoverDead();
    if (status !== Status.Busy) return status;
    if (deadline.left() <= 0) return Status.LockTimeout;
    yield { milliseconds: SLEEP_MS };
  }
}

/**
 * Recovers the threads that are marked dead. It waits up to `timeout` milliseconds for another thread that is doing so.
 */
export function rescue(core: Core, timeout: number): Status {
  return block(core, rescuing(core, new Deadline(core, timeout)));
}
