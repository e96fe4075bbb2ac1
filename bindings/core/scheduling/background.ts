// Background work, which no call of the user's is waiting for: timers, and reactions to other threads.
//
// Such work must not block the event loop, since that is where a thread hears that a lock's holder has died. So it
// takes locks under `Core.briefly`, and tries again later if one is busy. It must not throw either, since there is no
// caller and the error would end the process.

import type { HeapError, HeapErrorCode } from '../../errors/heap-error.js';
import { warn } from '../../errors/warn.js';

/** Errors that need no report. A busy lock and a full heap are transient, and a closed object needs no more work. */
const EXPECTED: readonly HeapErrorCode[] = ['ERR_LOCK_TIMEOUT', 'ERR_HEAP_FULL', 'ERR_CLOSED'];

const REPORT_EVERY_MS = 60_000;

/** When each owner's failing work was last reported, by its description. */
const reports = new WeakMap<object, Map<string, number>>();

/** Prints a warning about `error`, at most once a minute for each `owner` and `description`. */
export function reportFailure(owner: object, description: string, error: unknown): void {
  const reportedAt = reports.get(owner) ?? new Map<string, number>();
  const now = performance.now();
  if (now - (reportedAt.get(description) ?? Number.NEGATIVE_INFINITY) < REPORT_EVERY_MS) return;
  reports.set(owner, reportedAt.set(description, now));
  warn(`${description} failed`, error);
}

/** Runs `work` and returns its result, or `undefined` if it throws. An unexpected error is reported as a warning. */
export function inBackground<R>(owner: object, description: string, work: () => R): R | undefined {
  try {
    return work();
  } catch (error) {
    // The test is by code, not class: the link to other processes may come from another copy of the package.
    if (!EXPECTED.includes((error as HeapError | undefined)?.code as HeapErrorCode))
      reportFailure(owner, description, error);
    return undefined;
  }
}
