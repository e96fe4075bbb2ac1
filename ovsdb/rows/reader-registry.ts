// The committing thread's list of the reader slots, of which each thread that uses the database has one.

import { type Catalog, ReaderSlot } from './catalog.js';

export class ReaderRegistry {
  /** Called for a slot whose thread has stopped or detached, before the slot is destroyed. */
  onSlotAbandoned: (slot: ReaderSlot) => void = () => {};
  readonly #catalog: Catalog;
  readonly #slots = new Map<number, ReaderSlot>();
  /** The value of `Catalog.slotChanges` at the last complete refresh. */
  #version = -1;

  constructor(catalog: Catalog) {
    this.#catalog = catalog;
  }

  /** Adds the slots that were created since the last call. Opening their shared objects can throw a lock timeout. */
  refresh(): void {
    const version = this.#catalog.slotChanges.load();
    if (version === this.#version) return;
    for (const id of this.#catalog.slots.keys()) {
      if (!this.#slots.has(id)) this.#slots.set(id, new ReaderSlot(this.#catalog, id));
    }
    this.#version = version;
  }

  /** The slots that `refresh` has found so far. */
  get slots(): Iterable<ReaderSlot> {
    return this.#slots.values();
  }

  /**
   * The oldest sequence number at which a thread may be reading, or infinity if there is none. A pin below the purge
   * horizon is ignored, since its read is already invalid.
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

  /** Destroys the slots of threads that have stopped or detached. */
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
