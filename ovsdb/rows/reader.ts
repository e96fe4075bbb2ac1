// Gives a thread read views, and pins them so that the undo records that they need are kept. The reader stores its pin
// and then checks that the head has not moved; the committing thread stores the head and then loads the pins. So either
// the reader tries again, or the committing thread sees the pin before it discards anything that the reader needs.

import type { Catalog, ReaderSlot } from './catalog.js';
import { ReadView } from './read-view.js';
import { Store } from './store.js';

export class Reader {
  readonly catalog: Catalog;
  readonly slot: ReaderSlot;
  /** The read views that have not been released, oldest first. */
  readonly #held: ReadView[] = [];
  #store: Store | undefined;

  constructor(catalog: Catalog) {
    this.catalog = catalog;
    this.slot = catalog.takeSlot();
  }

  /**
   * Makes the reader use the committer's own `Store` object instead of opening another, so that on the committing
   * thread both have the same `Table` objects.
   */
  share(store: Store | undefined): void {
    this.#store = store;
  }

  /** The oldest held read view that is still valid. Its pin protects the newer views too. */
  get #oldest(): ReadView | undefined {
    if (this.#held.length === 0) return undefined;
    const purgeHorizon = this.catalog.purgeHorizon.load();
    return this.#held.find(({ seqno }) => seqno >= purgeHorizon);
  }

  /** Returns a view of the last published commit, which stays pinned until it is passed to `release`. */
  hold(): ReadView {
    const { head, current } = this.catalog;
    try {
      let seqno = head.load();
      if (!this.#oldest) {
        for (let pinned = -1; pinned !== seqno; seqno = head.load()) {
          pinned = seqno;
          this.slot.pin.store(pinned);
        }
      }
      // The store is looked up after the head, so it may be newer than `seqno`. That is safe: at any older sequence
      // number a store shows the rows that it was loaded with, and those are a committed state too.
      const id = current.load();
      if (this.#store?.id !== id) this.#store = Store.open(this.catalog, id);
      const readView = new ReadView(this.#store, seqno);
      this.#held.push(readView);
      return readView;
    } catch (error) {
      this.repin();
      throw error;
    }
  }

  release(readView: ReadView): void {
    const held = this.#held;
    if (held[held.length - 1] === readView) held.pop();
    else if (held.includes(readView)) held.splice(held.indexOf(readView), 1);
    this.repin();
  }

  /** Moves the pin to the oldest held read view, ignoring views that the purge horizon has invalidated. */
  repin(): void {
    try {
      this.slot.pin.store(this.#oldest?.seqno ?? Number.POSITIVE_INFINITY);
    } catch (error) {
      // A thread that has detached has no pin.
      if ((error as { code?: string }).code !== 'ERR_CLOSED') throw error;
    }
  }

  read<R>(use: (readView: ReadView) => R): R {
    const readView = this.hold();
    try {
      return use(readView);
    } finally {
      this.release(readView);
    }
  }
}
