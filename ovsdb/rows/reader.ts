// How a thread takes read views. It stores its pin and then finds the head unchanged; the committing thread stores the
// head and then loads the pins. So that thread sees the pin before it discards anything that the pin needs.

import type { Catalog, ReaderSlot } from './catalog.js';
import { ReadView } from './read-view.js';
import { Store } from './store.js';

export class Reader {
  readonly catalog: Catalog;
  readonly slot: ReaderSlot;
  /** Oldest first. */
  readonly #held: ReadView[] = [];
  #store: Store | undefined;

  constructor(catalog: Catalog) {
    this.catalog = catalog;
    this.slot = catalog.takeSlot();
  }

  /** Has this thread use the store's objects, such as its schema's tables, rather than open its own. */
  share(store: Store | undefined): void {
    this.#store = store;
  }

  get #oldest(): ReadView | undefined {
    if (this.#held.length === 0) return undefined;
    const purgeHorizon = this.catalog.purgeHorizon.load();
    return this.#held.find(({ seqno }) => seqno >= purgeHorizon);
  }

  /** The last commit's state, which stays readable until `release`. */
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
      // After the head: a newer store reads as its first state at any older sequence number, and that is a commit's
      // state too.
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

  /** A read view that the purge horizon has passed is lost, and pins nothing. */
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
