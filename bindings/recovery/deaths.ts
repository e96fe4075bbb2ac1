// The deaths that a thread has heard of, and who in it wants to hear of more.

import { warn } from '../errors/warn.js';

const REMEMBERED_DEATHS = 1024;

export interface Listener {
  /** `Deaths.known` has grown. */
  stopped(): void;
  /** This thread is ending, and none of the user's code will run on it again. */
  exiting(): void;
}

export class Deaths {
  /** The latest host ids, oldest first, for heaps that this thread attaches to later. */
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
        // Other heaps, other threads and the application's own listeners have yet to hear of the death.
        warn('recovering a stopped thread failed', error);
      }
    }
  }
}
