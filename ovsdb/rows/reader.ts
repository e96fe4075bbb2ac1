// How a thread takes snapshots. It stores its pin and then loads the head; the committing thread stores the head and
// then loads the pins. So either that thread sees the pin, or this one reads at that head or later, and needs nothing
// that is being discarded.

import type { Catalog, Seat } from './catalog.js';
import { Snapshot } from './snapshot.js';
import { Store } from './store.js';

export class Reader {
  readonly catalog: Catalog;
  readonly seat: Seat;
  /** Oldest first. */
  readonly #held: Snapshot[] = [];
  #store: Store | undefined;

  constructor(catalog: Catalog) {
    this.catalog = catalog;
    this.seat = catalog.takeSeat();
  }

  /** Has this thread use the store's objects, such as its schema's tables, rather than open its own. */
  share(store: Store | undefined): void {
    this.#store = store;
  }

  /** The last commit's state, which stays readable until `release`. */
  hold(): Snapshot {
    const { head, current } = this.catalog;
    try {
      if (this.#held.length === 0) this.seat.pin.store(head.load());
      // In this order: a newer store reads as its first state at any older stamp, and that is a commit's state too.
      const stamp = head.load();
      const id = current.load();
      if (this.#store?.id !== id) this.#store = Store.open(this.catalog, id);
      const snapshot = new Snapshot(this.#store, stamp);
      this.#held.push(snapshot);
      return snapshot;
    } catch (error) {
      this.#repin();
      throw error;
    }
  }

  release(snapshot: Snapshot): void {
    const held = this.#held;
    if (held[held.length - 1] === snapshot) held.pop();
    else if (held.includes(snapshot)) held.splice(held.indexOf(snapshot), 1);
    this.#repin();
  }

  #repin(): void {
    this.seat.pin.store(this.#held.length > 0 ? this.#held[0].stamp : Number.POSITIVE_INFINITY);
  }

  read<R>(use: (snapshot: Snapshot) => R): R {
    const snapshot = this.hold();
    try {
      return use(snapshot);
    } finally {
      this.release(snapshot);
    }
  }
}
