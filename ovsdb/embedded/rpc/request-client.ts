// A thread's connection to a database's committing thread, which may be the same thread.

import type { SharedHeap } from '../../../bindings/entrypoints/api.js';
import { BackgroundTask, codeOf } from '../../rows/background-task.js';
import { Catalog, closedError } from '../../rows/catalog.js';
import { Reader } from '../../rows/reader.js';
import { Channel, Mailbox, wakeUp } from './mailbox.js';
import { Call, formatMessage, parseMessage, ReplyStatus } from './messages.js';

/** After waiting this long without being woken, a client checks that the committing thread is still alive. */
const LIVENESS_CHECK_MS = 50;
/**
 * A slot's value in `Catalog.slots` while its thread sets up its channel. It is not 0, so the channel is destroyed if
 * the thread dies meanwhile. It is even, so no request server takes it for its own term and serves the channel early.
 */
const CHANNEL_OPENING = 2;

export type Reply = [status: ReplyStatus, body: string];

interface Waiter {
  resolve(reply: Reply): void;
  reject(error: unknown): void;
}

const requestClients = new WeakMap<SharedHeap, Map<string, RequestClient>>();

/**
 * Sends one thread's requests, and matches the replies to them by id.
 *
 * A term is the time for which one committing thread has the database open. `Catalog.term` is odd during a term, and
 * different for each. The client's states:
 * - disconnected (neither `direct` nor `#mailbox` is set): the state at first. `call` or `checkOpen` connects, or
 *   throws if there is no committing thread.
 * - connected (`#mailbox` is set): requests go through the heap to the committing thread of `#term`. `#listen` runs
 *   while a request is unanswered or unposted. When the term is found to have changed, `endTerm` disconnects.
 * - direct (`direct` is set): this thread is the committing thread, and a request is a function call.
 *   `DatabaseInstance` sets and clears `direct`, and calls `endTerm` both times.
 */
export class RequestClient {
  readonly reader: Reader;
  /** Delivers a request without a mailbox. Set only while this thread is the committing thread. */
  direct: ((message: string) => void) | undefined;
  /** Counts the calls of `endTerm`, so that a monitor can tell that its committing thread has gone. */
  generation = 0;
  readonly #catalog: Catalog;
  /** The unanswered requests, by id. */
  readonly #waiters = new Map<number, Waiter>();
  readonly #posting: BackgroundTask;
  #lastId = 0;
  #channel: Channel | undefined;
  #mailbox: Mailbox | undefined;
  /** The term for which a mailbox was last opened. */
  #term = 0;
  #isListening = false;

  private constructor(catalog: Catalog) {
    this.#catalog = catalog;
    this.#posting = new BackgroundTask(catalog.heap, `the database ${catalog.name}: sending requests`);
    this.reader = new Reader(catalog);
  }

  /** Returns this thread's client for the database. There is only one, however often the thread attaches. */
  static of(heap: SharedHeap, name: string): RequestClient {
    const own = requestClients.get(heap) ?? new Map<string, RequestClient>();
    const requestClient = own.get(name) ?? new RequestClient(new Catalog(heap, name));
    requestClients.set(heap, own.set(name, requestClient));
    return requestClient;
  }

  /** Whether every request has been answered. */
  get isIdle(): boolean {
    return this.#waiters.size === 0;
  }

  newId(): number {
    return ++this.#lastId;
  }

  /** Hands a reply to the call that waits for it. A reply for which no call waits is dropped. */
  readonly receive = (message: string): void => {
    const [status, id, body] = parseMessage<ReplyStatus>(message);
    this.#waiters.get(id)?.resolve([status, body]);
    this.#waiters.delete(id);
  };

  /** Throws `ERR_CLOSED` unless the database has a committing thread. */
  checkOpen(): void {
    if (!this.direct) this.#connect();
  }

  /** Returns the mailbox for the current term, opening it if need be. Throws if there is no committing thread. */
  #connect(): Mailbox {
    const catalog = this.#catalog;
    // `checkTerm` also detects a dead committing thread. While requests are unanswered, `#listen` sees to that.
    const term = this.isIdle ? catalog.checkTerm() : catalog.term.load();
    if (term !== this.#term) this.endTerm();
    const hasCommittingThread = term % 2 === 1;
    if (!hasCommittingThread) {
      throw closedError(
        `The database ${catalog.name} has been closed, or its committing thread has stopped. Open it again.`,
      );
    }
    if (this.#mailbox) return this.#mailbox;
    catalog.slots.set(this.reader.slot.id, CHANNEL_OPENING);
    this.#channel ??= new Channel(catalog, this.reader.slot);
    const { requests, replies } = this.#channel;
    // A channel is reused from term to term, and a new mailbox numbers its fragments from 0.
    for (const { fragments, taken } of [requests, replies]) {
      fragments.clear();
      taken.store(0);
    }
    // The request server serves the channel from when it finds its own term here.
    catalog.slots.set(this.reader.slot.id, term);
    this.#term = term;
    this.#mailbox = new Mailbox(replies, requests, catalog.wakeWord);
    return this.#mailbox;
  }

  /** Disconnects from a committing thread that has gone: takes its last replies, and rejects the unanswered calls. */
  endTerm(): void {
    const mailbox = this.#mailbox;
    this.#mailbox = undefined;
    this.generation++;
    try {
      mailbox?.take(this.receive, Number.POSITIVE_INFINITY);
    } finally {
      const message =
        `The committing thread of the database ${this.#catalog.name} has stopped without answering. ` +
        'A transaction may or may not have committed: open the database again, and look.';
      for (const { reject } of this.#waiters.values()) reject(closedError(message));
      this.#waiters.clear();
    }
  }

  /**
   * Sends a request, and resolves with its reply. Rejects with `ERR_CLOSED` if there is no committing thread or it
   * stops without answering, and with the heap's error if the request could not be posted and was taken back.
   */
  call(call: Call, id: number, body?: string): Promise<Reply> {
    return new Promise((resolve, reject) => {
      const message = formatMessage(call, id, body);
      const mailbox = this.direct ? undefined : this.#connect();
      this.#waiters.set(id, { resolve, reject });
      if (!mailbox) return this.direct?.(message);
      mailbox.add(message);
      try {
        mailbox.post();
      } catch (error) {
        // A request that cannot be taken back will still be sent, so its call must not fail. `#listen` goes on posting,
        // and reports the error if it recurs and is not a full heap or a busy lock.
        if (mailbox.retract() && this.#waiters.delete(id)) throw error;
      }
      void this.#listen();
    });
  }

  /**
   * Asks the committing thread to end a monitor or a blocked transaction. With `isAbandoned`, the call with this id
   * resolves as canceled at once. Otherwise it still waits for its reply, which says whether it has committed.
   */
  cancel(id: number, isAbandoned: boolean): void {
    if (isAbandoned) this.receive(formatMessage(ReplyStatus.Canceled, id));
    const message = formatMessage(Call.Cancel, id);
    if (this.direct) return void this.direct(message);
    this.#mailbox?.add(message);
    try {
      // Wakes this thread's own `#listen`, which posts the message.
      if (this.#channel) wakeUp(this.#channel.wakeWord);
    } catch (error) {
      // This thread has detached, which cancels everything.
      if (codeOf(error) !== 'ERR_CLOSED') throw error;
    }
    void this.#listen();
  }

  /** Exchanges messages until no request is unanswered or unposted, or the term ends. Only one such loop runs. */
  async #listen(): Promise<void> {
    if (this.#isListening || !this.#channel) return;
    this.#isListening = true;
    const { wakeWord } = this.#channel;
    try {
      for (let hasTimedOut = false; this.#mailbox; ) {
        const seen = wakeWord.load();
        const term = hasTimedOut ? this.#catalog.checkTerm() : this.#catalog.term.load();
        if (term !== this.#term) return this.endTerm();
        this.#exchange(this.#mailbox);
        if (this.isIdle && !this.#mailbox.hasUnposted) return;
        hasTimedOut = (await wakeWord.waitAsync(seen, LIVENESS_CHECK_MS)) === 'timed-out';
      }
    } catch (error) {
      for (const { reject } of this.#waiters.values()) reject(error);
      this.#waiters.clear();
    } finally {
      this.#isListening = false;
    }
  }

  /**
   * Takes replies and posts requests. What cannot be posted now, because the heap is full or a dead thread holds a
   * lock, stays in the mailbox for the next round of `#listen`.
   */
  #exchange(mailbox: Mailbox): void {
    mailbox.take(this.receive);
    this.#posting.attempt(() => mailbox.post());
  }
}
