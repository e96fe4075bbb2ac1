// The committing thread's list of the threads that use its database.

import { type Catalog, Seat } from './catalog.js';

export class ReaderRegistry {
  /** Called for a seat whose thread has stopped or detached, before the seat goes. */
  onVacated: (seat: Seat) => void = () => {};
  readonly #catalog: Catalog;
  readonly #seats = new Map<number, Seat>();
  #version = -1;

  constructor(catalog: Catalog) {
    this.#catalog = catalog;
  }

  /** Learns of new seats. That opens their objects, and so can fail for want of a lock. */
  refresh(): void {
    const version = this.#catalog.slotChanges.load();
    if (version === this.#version) return;
    for (const id of this.#catalog.seats.keys()) {
      if (!this.#seats.has(id)) this.#seats.set(id, new Seat(this.#catalog, id));
    }
    this.#version = version;
  }

  /** Those that `refresh` has found. */
  get seats(): Iterable<Seat> {
    return this.#seats.values();
  }

  /**
   * The oldest sequence number at which a thread may be reading, or infinity. A read that the purge horizon has passed
   * does not count.
   */
  get oldestPin(): number {
    let oldest = Number.POSITIVE_INFINITY;
    const purgeHorizon = this.#catalog.purgeHorizon.load();
    this.refresh();
    for (const seat of this.seats) {
      const pin = seat.pin.load();
      if (pin >= purgeHorizon && pin < oldest) oldest = pin;
    }
    return oldest;
  }

  /** Clears away the seats of threads that have gone. */
  sweep(): void {
    this.refresh();
    for (const seat of this.seats) {
      const guard = seat.life.tryLock();
      if (!guard) continue;
      guard.unlock();
      this.onVacated(seat);
      this.#catalog.seats.delete(seat.id);
      this.#seats.delete(seat.id);
      seat.pin.destroy();
      seat.life.destroy();
    }
  }
}
