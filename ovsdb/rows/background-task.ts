// Runs background work, for which no caller is waiting. Such work must not block the event loop, since the event loop
// is where a thread learns that a lock's holder has died. It must not throw either, since with no caller to catch it,
// the error would end the process.

import type { SharedHeap } from '../../bindings/entrypoints/api.js';

/** Long enough for a running thread to release a lock, and short enough not to stall the event loop noticeably. */
const LOCK_TIMEOUT_MS = 2;
const REPORT_EVERY_MS = 60_000;

export const codeOf = (error: unknown): string | undefined => (error as { code?: string } | undefined)?.code;

/**
 * The outcome of one attempt. `later` means that the work failed and should be tried again. `closed` means that this
 * thread has detached from the heap, or that a shared object that the work uses has been destroyed.
 */
export type Attempt = 'done' | 'later' | 'closed';

/** One kind of background work. Its owner decides when to try it again. */
export class BackgroundTask {
  readonly #heap: SharedHeap;
  readonly #description: string;
  #reportedAt = Number.NEGATIVE_INFINITY;

  constructor(heap: SharedHeap, description: string) {
    this.#heap = heap;
    this.#description = description;
  }

  /**
   * Runs `work`, waiting only briefly for any lock, and never throws. A busy lock and a full heap are expected, and are
   * not reported. An unexpected error is printed as a warning, at most once in `REPORT_EVERY_MS`.
   */
  attempt(work: () => void): Attempt {
    return this.attemptBlocking(() => this.#heap.withLockTimeout(LOCK_TIMEOUT_MS, work));
  }

  /**
   * Like `attempt`, but waits for locks as long as the heap's own timeout allows. Use this when a caller needs the work
   * done, or when there will be no later attempt.
   */
  attemptBlocking(work: () => void): Attempt {
    try {
      work();
      return 'done';
    } catch (error) {
      const code = codeOf(error);
      if (code === 'ERR_CLOSED') return 'closed';
      if (code === 'ERR_LOCK_TIMEOUT' || code === 'ERR_HEAP_FULL') return 'later';
      if (performance.now() - this.#reportedAt < REPORT_EVERY_MS) return 'later';
      this.#reportedAt = performance.now();
      console.warn('%s', `shared-cuckoo: ${this.#description} failed`, error);
      return 'later';
    }
  }
}
