// How a thread takes snapshots. It stores its pin and then finds the head unchanged; the committing thread stores the
// head and then loads the pins. So that thread sees the pin before it discards anything that the pin needs.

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

  get #oldest(): Snapshot | undefined {
    if (this.#held.length === 0) return undefined;
    const floor = this.catalog.floor.load();
    return this.#held.find(({ stamp }) => stamp >= floor);
  }

  /** The last commit's state, which stays readable until `release`. */
  hold(): Snapshot {
    const { head, current } = this.catalog;
    try {
      let stamp = head.load();
      if (!this.#oldest) {
        for (let pinned = -1; pinned !== stamp; stamp = head.load()) {
          pinned = stamp;
          this.seat.pin.store(pinned);
        }
      }
      // After the head: a newer store reads as its first state at any older stamp, and that is a commit's state too.
      const id = current.load();
      if (this.#store?.id !== id) this.#store = Store.open(this.catalog, id);
      const snapshot = new Snapshot(this.#store, stamp);
      this.#held.push(snapshot);
      return snapshot;
    } catch (error) {
      this.repin();
      throw error;
    }
  }

  release(snapshot: Snapshot): void {
    const held = this.#held;
    if (held[held.length - 1] === snapshot) held.pop();
    else if (held.includes(snapshot)) held.splice(held.indexOf(snapshot), 1);
    this.repin();
  }

  /** A snapshot that the floor has passed is lost, and pins nothing. */
  repin(): void {
    try {
      this.seat.pin.store(this.#oldest?.stamp ?? Number.POSITIVE_INFINITY);
    } catch (error) {
      // A thread that has detached has no pin.
      if ((error as { code?: string }).code !== 'ERR_CLOSED') throw error;
    }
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
