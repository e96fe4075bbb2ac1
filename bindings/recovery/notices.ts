// The interface to a runtime's notices that a thread has stopped for good. node.ts and browser.ts implement it.

import type { Core } from '../core/core.js';
import type { Deaths } from './deaths.js';

/** A notice names a thread by its host id, a number other than 0 that does not depend on any heap. */
export interface Notices {
  /** This thread's host id, or 0 if nobody will hear of its death. */
  readonly hostId: number;
  /** The host ids of the threads that this one cannot outlive, nearest first. */
  readonly ancestors: readonly number[];
  readonly deaths: Deaths;
  /**
   * Calls `then` as soon as a notice of this thread's death is sure to come. If it sets up something in the heap for
   * the meantime, such as a heartbeat, it returns a function that removes that. Call the function before the thread
   * gives up its slot.
   */
  whenSure(then: () => void, core: Core): (() => void) | undefined;
  /** Arranges to hear of the deaths of the threads that are attached to the heap now. */
  follow(core: Core): void;
  /** Arranges to hear of a worker's death. Returns false if `worker` is not one of this runtime's workers. */
  watch(worker: object): boolean;
}
