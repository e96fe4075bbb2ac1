// Work that no call is waiting for. It must not block the event loop, since that is where a thread hears that a
// lock's holder has died; and it must not throw, since there is no caller, and the error would end the process.

import type { SharedHeap } from '../../bindings/entrypoints/api.js';

/** Outlasts a lock's holder that is running, and is too short a stall for an event loop to mind. */
const LOCK_TIMEOUT_MS = 2;
const REPORT_EVERY_MS = 60_000;

export const codeOf = (error: unknown): string | undefined => (error as { code?: string } | undefined)?.code;

/** `closed` means that the thread has detached, or that an object of the work's has been destroyed. */
export type Attempt = 'done' | 'later' | 'closed';

/** One kind of such work, which its owner tries again and again. */
export class BackgroundTask {
  readonly #heap: SharedHeap;
  readonly #description: string;
  #reportedAt = Number.NEGATIVE_INFINITY;

  constructor(heap: SharedHeap, description: string) {
    this.#heap = heap;
    this.#description = description;
  }

  /** Runs `work`, waiting only briefly for any lock. A busy lock and a full heap pass; other errors are warnings. */
  attempt(work: () => void): Attempt {
    return this.attemptBlocking(() => this.#heap.withLockTimeout(LOCK_TIMEOUT_MS, work));
  }

  /**
   * As `attempt`, with the heap's own lock timeout: for when a caller needs the work, or there will be no later try.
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
