// A runtime's safe notices that a thread has stopped for good.

import type { ThreadRecord } from '../core/threads.js';

/** What differs between runtimes. A host id is how the runtime knows a thread; it is never 0. */
export interface Notices {
  /** This thread's, or 0 if nobody will hear of its death. */
  readonly hostId: number;
  /** The threads that this one cannot outlive, nearest first. */
  readonly ancestors: readonly number[];
  /** Calls `then` as soon as a notice of this thread's death is sure to come. */
  whenSure(then: () => void): void;
  /** Arranges to hear of these threads' deaths. */
  follow(threads: () => ThreadRecord[]): void;
  /** Arranges to hear of a worker's death. False if it is no worker of this runtime. */
  watch(worker: object): boolean;
}

export interface Listener {
  /** The host ids of the latest deaths that this thread has heard of. */
  readonly deaths: ReadonlySet<number>;
  stopped(hostIds: Iterable<number>): void;
  /** This thread is ending, and none of the user's code will run on it again. */
  exiting(): void;
}
