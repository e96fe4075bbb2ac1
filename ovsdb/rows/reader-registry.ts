// The committing thread's list of the threads that use its database.

import { type Catalog, ReaderSlot } from './catalog.js';

export class ReaderRegistry {
  /** Called for a reader slot whose thread has stopped or detached, before the reader slot goes. */
  onSlotAbandoned: (slot: ReaderSlot) => void = () => {};
  readonly #catalog: Catalog;
  readonly #slots = new Map<number, ReaderSlot>();
  #version = -1;

  constructor(catalog: Catalog) {
    this.#catalog = catalog;
  }

  /** Learns of new reader slots. That opens their objects, and so can fail for want of a lock. */
  refresh(): void {
    const version = this.#catalog.slotChanges.load();
    if (version === this.#version) return;
    for (const id of this.#catalog.slots.keys()) {
      if (!this.#slots.has(id)) this.#slots.set(id, new ReaderSlot(this.#catalog, id));
    }
    this.#version = version;
  }

  /** Those that `refresh` has found. */
  get slots(): Iterable<ReaderSlot> {
    return this.#slots.values();
  }

  /**
   * The oldest sequence number at which a thread may be reading, or infinity. A read that the purge horizon has passed
   * does not count.
   */
  get oldestPin(): number {
    let oldest = Number.POSITIVE_INFINITY;
    const purgeHorizon = this.#catalog.purgeHorizon.load();
    this.refresh();
    for (const slot of this.slots) {
      const pin = slot.pin.load();
      if (pin >= purgeHorizon && pin < oldest) oldest = pin;
    }
    return oldest;
  }

  /** Clears away the reader slots of threads that have gone. */
  sweep(): void {
    this.refresh();
    for (const slot of this.slots) {
      const guard = slot.livenessLock.tryLock();
      if (!guard) continue;
      guard.unlock();
      this.onSlotAbandoned(slot);
      this.#catalog.slots.delete(slot.id);
      this.#slots.delete(slot.id);
      slot.pin.destroy();
      slot.livenessLock.destroy();
    }
  }
}
