// The committing thread's end of all other threads' mailboxes.

import type { Engine } from '../../engine/engine.js';
import { EventLoopYielder } from '../../engine/event-loop-yielder.js';
import { BackgroundTask, codeOf } from '../../rows/background-task.js';
import type { Catalog, ReaderSlot } from '../../rows/catalog.js';
import type { Client } from '../../transactions/operations.js';
import { Channel, Mailbox, wakeUp } from './mailbox.js';
import { ThreadSession } from './thread-session.js';

/** How soon serving is tried again, after the heap had no room or a lock was busy. */
const RETRY_MS = 50;
/** A blocked wait is woken now and then to notice that its thread has detached. */
const IDLE_MS = 1000;

interface ConnectedThread {
  readonly channel: Channel;
  readonly mailbox: Mailbox;
  readonly session: ThreadSession;
}

export class RequestServer {
  /** Settles when the request server has closed, or its thread has detached. */
  readonly ended: Promise<void>;
  readonly #engine: Engine;
  readonly #catalog: Catalog;
  readonly #client: Client;
  readonly #term: number;
  readonly #threads = new Map<ReaderSlot, ConnectedThread>();
  /**
   * Clearing a reader slot away can take several attempts. A new mailbox meanwhile would deliver its old requests
   * again.
   */
  readonly #abandoned = new WeakSet<ReaderSlot>();
  readonly #unposted = new Set<Mailbox>();
  readonly #serving: BackgroundTask;
  #isOpen = true;
  #isRetryScheduled = false;
  readonly #yielder = new EventLoopYielder();

  constructor(engine: Engine, client: Client) {
    this.#engine = engine;
    this.#catalog = engine.committer.catalog;
    this.#client = client;
    this.#term = this.#catalog.term.load();
    this.#serving = new BackgroundTask(this.#catalog.heap, `the database ${this.#catalog.name}: serving other threads`);
    engine.committer.history.readers.onSlotAbandoned = (slot) => this.#releaseSlot(slot);
    this.ended = this.#listen();
  }

  #releaseSlot(slot: ReaderSlot): void {
    const thread = this.#threads.get(slot);
    this.#threads.delete(slot);
    this.#abandoned.add(slot);
    thread?.session.close();
    if (thread) this.#unposted.delete(thread.mailbox);
    if (this.#catalog.slots.get(slot.id)) new Channel(this.#catalog, slot).destroy();
  }

  /** A reader slot that has the present term beside its id has opened its mailbox for this thread. */
  #threadAt(slot: ReaderSlot): ConnectedThread | undefined {
    let thread = this.#threads.get(slot);
    if (thread || this.#abandoned.has(slot) || this.#catalog.slots.get(slot.id) !== this.#term) return thread;
    const channel = new Channel(this.#catalog, slot);
    const mailbox = new Mailbox(channel.requests, channel.replies, channel.wakeWord);
    const session = new ThreadSession(this.#engine, this.#client, (message) => {
      if (!this.#threads.has(slot)) return;
      mailbox.add(message);
      // After the batch, and so with its commits published.
      if (!this.#unposted.has(mailbox)) queueMicrotask(() => this.#post(mailbox));
      this.#unposted.add(mailbox);
    });
    thread = { channel, mailbox, session };
    this.#threads.set(slot, thread);
    return thread;
  }

  /** Whatever stops the work for one thread, the others must still be served. */
  #attempt(work: () => void): void {
    if (this.#serving.attempt(work) !== 'later' || this.#isRetryScheduled) return;
    this.#isRetryScheduled = true;
    setTimeout(() => {
      this.#isRetryScheduled = false;
      if (this.#isOpen) this.#wake();
    }, RETRY_MS);
  }

  #post(mailbox: Mailbox): void {
    if (this.#unposted.delete(mailbox)) this.#attempt(() => mailbox.post());
  }

  #wake(): void {
    this.#serving.attempt(() => wakeUp(this.#catalog.wakeWord));
  }

  async #listen(): Promise<void> {
    const { wakeWord } = this.#catalog;
    const { readers } = this.#engine.committer.history;
    try {
      while (this.#isOpen) {
        const seen = wakeWord.load();
        this.#attempt(() => readers.refresh());
        for (const slot of readers.slots) this.#attempt(() => this.#serve(slot));
        if ((await wakeWord.waitAsync(seen, IDLE_MS)) === 'not-equal') await this.#yielder.yieldIfDue();
      }
    } catch (error) {
      // Only the wake-up word can throw here, once this thread has detached.
      if (codeOf(error) !== 'ERR_CLOSED') throw error;
    }
  }

  #serve(slot: ReaderSlot): void {
    const thread = this.#threadAt(slot);
    if (!thread) return;
    thread.mailbox.take((message) => thread.session.receive(message));
    this.#unposted.delete(thread.mailbox);
    thread.mailbox.post();
  }

  /** Call once the engine has closed. */
  close(): void {
    this.#isOpen = false;
    this.#unposted.clear();
    for (const { mailbox } of this.#threads.values())
      this.#serving.attemptBlocking(() => mailbox.post(Number.POSITIVE_INFINITY));
    this.#wake();
  }
}
