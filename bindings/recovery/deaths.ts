// The deaths of other threads that this thread has heard of, and the heaps in this thread that listen for more.

import { warn } from '../errors/warn.js';

const REMEMBERED_DEATHS = 1024;

export interface Listener {
  /** Called after deaths have been added to `Deaths.known`. */
  stopped(): void;
  /** Called when this thread is ending, and none of the user's code will run on it again. */
  exiting(): void;
}

export class Deaths {
  /**
   * The host ids of the latest dead threads, oldest first. They are kept for heaps that this thread attaches to later.
   */
  readonly known = new Set<number>();
  readonly listeners = new Set<Listener>();

  record(hostIds: Iterable<number>): void {
    const { known } = this;
    for (const id of hostIds) {
      if (known.add(id).size > REMEMBERED_DEATHS) known.delete(known.values().next().value as number);
    }
    for (const listener of this.listeners) {
      try {
        listener.stopped();
      } catch (error) {
        // This must not throw: other heaps, other threads and the application have yet to hear of the death.
        warn('recovering a stopped thread failed', error);
      }
    }
  }
}
