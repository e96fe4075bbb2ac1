// Work that no call of the user's is waiting for: timers, and reactions to other threads.
//
// It must not block the event loop, since that is where a thread hears that a lock's holder has died. So it takes
// locks under `Core.briefly`, and comes back later if one is busy. And it must not throw, since there is no
// caller, and the error would end the process.

import type { HeapError, HeapErrorCode } from '../../errors/heap-error.js';
import { warn } from '../../errors/warn.js';

/** A busy lock and a full heap pass. What has been destroyed, or detached from, needs no more work. */
const EXPECTED: readonly HeapErrorCode[] = ['ERR_LOCK_TIMEOUT', 'ERR_HEAP_FULL', 'ERR_CLOSED'];

const REPORT_EVERY_MS = 60_000;

/** When each owner's failing work was last reported, by its description. */
const reports = new WeakMap<object, Map<string, number>>();

/** A warning: at most one a minute for each `owner` and `description`. */
export function reportFailure(owner: object, description: string, error: unknown): void {
  const reportedAt = reports.get(owner) ?? new Map<string, number>();
  const now = performance.now();
  if (now - (reportedAt.get(description) ?? Number.NEGATIVE_INFINITY) < REPORT_EVERY_MS) return;
  reports.set(owner, reportedAt.set(description, now));
  warn(`${description} failed`, error);
}

/** Runs `work`, and returns its result, or `undefined` if it has thrown. It reports an error that is not to be expected. */
export function inBackground<R>(owner: object, description: string, work: () => R): R | undefined {
  try {
    return work();
  } catch (error) {
    // By its code: the link to other processes may come from another copy of the package than the heap.
    if (!EXPECTED.includes((error as HeapError | undefined)?.code as HeapErrorCode))
      reportFailure(owner, description, error);
    return undefined;
  }
}
