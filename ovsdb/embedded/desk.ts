// The committing thread's end of all other threads' mailboxes.

import type { Catalog, Seat } from '../rows/catalog.js';
import type { Engine } from '../transactions/engine.js';
import type { Client } from '../transactions/operations.js';
import { Pace } from '../transactions/pace.js';
import { Clerk } from './clerk.js';
import { Mailbox, ring, Wires } from './mailbox.js';

/** How soon a reply is tried again, for which the heap had no room. */
const RETRY_MS = 50;
/** A blocked wait is woken now and then to notice that its thread has detached. */
const IDLE_MS = 1000;

interface Caller {
  readonly wires: Wires;
  readonly mailbox: Mailbox;
  readonly clerk: Clerk;
}

export class Desk {
  /** Settles when the desk has closed, or its thread has detached. */
  readonly ended: Promise<void>;
  readonly #engine: Engine;
  readonly #catalog: Catalog;
  readonly #client: Client;
  readonly #term: number;
  readonly #callers = new Map<Seat, Caller>();
  readonly #unposted = new Set<Mailbox>();
  #isOpen = true;
  readonly #pace = new Pace();

  constructor(engine: Engine, client: Client) {
    this.#engine = engine;
    this.#catalog = engine.contents.catalog;
    this.#client = client;
    this.#term = this.#catalog.term.load();
    engine.contents.history.roster.onVacated = (seat) => this.#vacate(seat);
    this.ended = this.#listen();
  }

  #vacate(seat: Seat): void {
    const caller = this.#callers.get(seat);
    this.#callers.delete(seat);
    caller?.clerk.close();
    if (caller) this.#unposted.delete(caller.mailbox);
    if (this.#catalog.seats.get(seat.id)) new Wires(this.#catalog, seat).destroy();
  }

  /** A seat that has the present term beside its id has opened its mailbox for this thread. */
  #callerAt(seat: Seat): Caller | undefined {
    let caller = this.#callers.get(seat);
    if (caller || this.#catalog.seats.get(seat.id) !== this.#term) return caller;
    const wires = new Wires(this.#catalog, seat);
    const mailbox = new Mailbox(wires.requests, wires.replies, wires.bell);
    const clerk = new Clerk(this.#engine, this.#client, (message) => {
      if (!this.#callers.has(seat)) return;
      mailbox.add(message);
      // After the batch, and so with its commits published.
      if (!this.#unposted.has(mailbox)) queueMicrotask(() => this.#post(mailbox));
      this.#unposted.add(mailbox);
    });
    caller = { wires, mailbox, clerk };
    this.#callers.set(seat, caller);
    return caller;
  }

  #post(mailbox: Mailbox, most?: number): void {
    if (!this.#unposted.delete(mailbox)) return;
    try {
      mailbox.post(most);
    } catch {
      // The heap is full, or the caller has stopped in the middle of a write.
      setTimeout(() => this.#isOpen && this.#wake(), RETRY_MS);
    }
  }

  #wake(): void {
    try {
      ring(this.#catalog.bell);
    } catch {
      // This thread has detached.
    }
  }

  async #listen(): Promise<void> {
    const { bell } = this.#catalog;
    const { roster } = this.#engine.contents.history;
    try {
      while (this.#isOpen) {
        const rung = bell.load();
        for (const seat of roster.seats) this.#serve(seat);
        if ((await bell.waitAsync(rung, IDLE_MS)) === 'not-equal') await this.#pace.pause();
      }
    } catch (error) {
      if ((error as { code?: string }).code !== 'ERR_CLOSED') throw error;
    }
  }

  #serve(seat: Seat): void {
    try {
      const caller = this.#callerAt(seat);
      if (!caller) return;
      caller.mailbox.take((message) => caller.clerk.receive(message));
      this.#unposted.add(caller.mailbox);
      this.#post(caller.mailbox);
    } catch {
      // As in `#post`. The others must still be served.
      setTimeout(() => this.#isOpen && this.#wake(), RETRY_MS);
    }
  }

  /** Call once the engine has closed. */
  close(): void {
    this.#isOpen = false;
    for (const { mailbox } of this.#callers.values()) {
      this.#unposted.add(mailbox);
      this.#post(mailbox, Number.POSITIVE_INFINITY);
    }
    this.#wake();
  }
}
