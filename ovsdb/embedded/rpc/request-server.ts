// The committing thread's end of the channels to all other threads.

import type { Engine } from '../../engine/engine.js';
import { BackgroundTask, codeOf } from '../../rows/background-task.js';
import type { Catalog, ReaderSlot } from '../../rows/catalog.js';
import { EventLoopYielder } from '../../scheduling/event-loop-yielder.js';
import type { Client } from '../../transactions/operations.js';
import { Channel, Mailbox, wakeUp } from './mailbox.js';
import { type SessionContext, ThreadSession } from './thread-session.js';

/** How soon serving is tried again after it has failed, as when the heap had no room or a lock was busy. */
const RETRY_MS = 50;
/** The longest that the server sleeps. Nothing wakes it when its thread detaches from the heap, so it has to look. */
const IDLE_MS = 1000;

interface ConnectedThread {
  readonly channel: Channel;
  readonly mailbox: Mailbox;
  readonly session: ThreadSession;
}

/**
 * Takes other threads' requests from their mailboxes, hands them to a session for each thread, and posts the replies.
 * It serves for one term (see `RequestClient`): from its construction until `close`, or until this thread detaches.
 *
 * To the server, each reader slot is in one of these states:
 * - unconnected: the slot's thread has not opened a mailbox in this term. When that thread stores the term in
 *   `Catalog.slots`, the next round of `#listen` connects it.
 * - connected (in `#threads`): the slot has a mailbox and a session, and is served in every round.
 * - abandoned (in `#abandoned`): reached from either state when the reader registry finds that the slot's thread has
 *   gone. The session is closed and the channel destroyed, and the slot is never served again.
 */
export class RequestServer {
  /** Resolves when the request server has closed, or its thread has detached. */
  readonly ended: Promise<void>;
  readonly #engine: Engine;
  readonly #context: SessionContext;
  readonly #catalog: Catalog;
  readonly #newClient: () => Client;
  readonly #term: number;
  readonly #threads = new Map<ReaderSlot, ConnectedThread>();
  /**
   * The slots of threads that have gone. Destroying a slot's objects can take several attempts, and a new mailbox
   * opened on the slot meanwhile would deliver its old requests a second time.
   */
  readonly #abandoned = new WeakSet<ReaderSlot>();
  /** The mailboxes with new replies, for which a microtask has been queued to post them. */
  readonly #unposted = new Set<Mailbox>();
  readonly #serving: BackgroundTask;
  #isOpen = true;
  #isRetryScheduled = false;
  readonly #yielder = new EventLoopYielder();

  constructor(context: SessionContext, newClient: () => Client) {
    const { engine } = context;
    this.#context = context;
    this.#engine = engine;
    this.#catalog = engine.committer.catalog;
    this.#newClient = newClient;
    this.#term = this.#catalog.term.load();
    this.#serving = new BackgroundTask(this.#catalog.heap, `the database ${this.#catalog.name}: serving other threads`);
    engine.committer.history.readers.onSlotAbandoned = (slot) => this.#releaseSlot(slot);
    this.ended = this.#listen();
  }

  /** Cleans up after a thread that has gone. If this throws, the reader registry calls it again later. */
  #releaseSlot(slot: ReaderSlot): void {
    const thread = this.#threads.get(slot);
    this.#threads.delete(slot);
    this.#abandoned.add(slot);
    thread?.session.close();
    if (thread) this.#unposted.delete(thread.mailbox);
    if (this.#catalog.slots.get(slot.id)) new Channel(this.#catalog, slot).destroy();
  }

  /**
   * Returns the record of the slot's thread, connecting it if it has just opened its mailbox for this term. Returns
   * `undefined` if the slot is unconnected or abandoned.
   */
  #threadAt(slot: ReaderSlot): ConnectedThread | undefined {
    let thread = this.#threads.get(slot);
    if (thread || this.#abandoned.has(slot) || this.#catalog.slots.get(slot.id) !== this.#term) return thread;
    const channel = new Channel(this.#catalog, slot);
    const mailbox = new Mailbox(channel.requests, channel.replies, channel.wakeWord);
    const session = new ThreadSession(this.#context, this.#newClient(), (message) => {
      if (!this.#threads.has(slot)) return;
      mailbox.add(message);
      // A microtask runs after the engine has answered the whole batch, so the replies go together, with the batch's
      // commits published.
      if (!this.#unposted.has(mailbox)) queueMicrotask(() => this.#post(mailbox));
      this.#unposted.add(mailbox);
    });
    thread = { channel, mailbox, session };
    this.#threads.set(slot, thread);
    return thread;
  }

  /**
   * Runs `work` without throwing, so that a failure for one thread cannot keep the others from being served. After a
   * failure, a timer starts another round of `#listen`.
   */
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

  /** Serves every slot in a round, and then sleeps until a client changes the wake-up word. */
  async #listen(): Promise<void> {
    const { wakeWord } = this.#catalog;
    const { readers } = this.#engine.committer.history;
    try {
      while (this.#isOpen) {
        const seen = wakeWord.load();
        this.#attempt(() => readers.refresh());
        for (const slot of readers.slots) this.#attempt(() => this.#serve(slot));
        // With 'not-equal' there was no wait, so busy clients could otherwise keep the event loop from turning.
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

  /**
   * Stops serving. Call it once the engine has closed, when every request that was taken has its reply. All remaining
   * replies are posted, beyond the usual limit on fragments, since there will be no later round.
   */
  close(): void {
    this.#isOpen = false;
    this.#unposted.clear();
    for (const { mailbox } of this.#threads.values())
      this.#serving.attemptBlocking(() => mailbox.post(Number.POSITIVE_INFINITY));
    this.#wake();
  }
}
