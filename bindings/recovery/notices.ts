// A runtime's safe notices that a thread has stopped for good.

import type { Core } from '../core/core.js';
import type { Deaths } from './deaths.js';

/** What differs between runtimes. A host id is how the runtime knows a thread; it is never 0. */
export interface Notices {
  /** This thread's, or 0 if nobody will hear of its death. */
  readonly hostId: number;
  /** The threads that this one cannot outlive, nearest first. */
  readonly ancestors: readonly number[];
  readonly deaths: Deaths;
  /**
   * Calls `then` as soon as a notice of this thread's death is sure to come. If it makes other arrangements
   * in the heap until then, it returns what undoes them, to be called before the thread gives up its slot.
   */
  whenSure(then: () => void, core: Core): (() => void) | undefined;
  /** Arranges to hear of the deaths of the threads that the heap has now. */
  follow(core: Core): void;
  /** Arranges to hear of a worker's death. False if it is no worker of this runtime. */
  watch(worker: object): boolean;
}
