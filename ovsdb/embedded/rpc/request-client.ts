// A thread's connection to a database's committing thread, which may be itself.

import type { SharedHeap } from '../../../bindings/entrypoints/api.js';
import { BackgroundTask, codeOf } from '../../rows/background-task.js';
import { Catalog, closedError } from '../../rows/catalog.js';
import { Reader } from '../../rows/reader.js';
import { Channel, Mailbox, wakeUp } from './mailbox.js';
import { Call, formatMessage, parseMessage, ReplyStatus } from './messages.js';

/** How soon a request client notices that the committing thread has stopped. */
const LIVENESS_CHECK_MS = 50;

export type Reply = [status: ReplyStatus, body: string];

interface Waiter {
  resolve(reply: Reply): void;
  reject(error: unknown): void;
}

const requestClients = new WeakMap<SharedHeap, Map<string, RequestClient>>();

export class RequestClient {
  readonly reader: Reader;
  /** Set while this thread is the one that commits. */
  direct: ((message: string) => void) | undefined;
  /** Changes when a committing thread is found to have gone. */
  generation = 0;
  readonly #catalog: Catalog;
  readonly #waiters = new Map<number, Waiter>();
  readonly #posting: BackgroundTask;
  #lastId = 0;
  #channel: Channel | undefined;
  #mailbox: Mailbox | undefined;
  #term = 0;
  #isListening = false;

  private constructor(catalog: Catalog) {
    this.#catalog = catalog;
    this.#posting = new BackgroundTask(catalog.heap, `the database ${catalog.name}: sending requests`);
    this.reader = new Reader(catalog);
  }

  /** A thread has one for each database, however often it attaches. */
  static of(heap: SharedHeap, name: string): RequestClient {
    const own = requestClients.get(heap) ?? new Map<string, RequestClient>();
    const requestClient = own.get(name) ?? new RequestClient(new Catalog(heap, name));
    requestClients.set(heap, own.set(name, requestClient));
    return requestClient;
  }

  get isIdle(): boolean {
    return this.#waiters.size === 0;
  }

  newId(): number {
    return ++this.#lastId;
  }

  readonly receive = (message: string): void => {
    const [status, id, body] = parseMessage<ReplyStatus>(message);
    this.#waiters.get(id)?.resolve([status, body]);
    this.#waiters.delete(id);
  };

  /** Throws unless there is a committing thread. */
  checkOpen(): void {
    if (!this.direct) this.#connect();
  }

  #connect(): Mailbox {
    const catalog = this.#catalog;
    const term = this.isIdle ? catalog.checkTerm() : catalog.term.load();
    if (term !== this.#term) this.endTerm();
    if (term % 2 === 0) {
      throw closedError(
        `The database ${catalog.name} has been closed, or its committing thread has stopped. Open it again.`,
      );
    }
    if (this.#mailbox) return this.#mailbox;
    // Any number but 0 tells whoever clears this reader slot away that it may have a channel.
    catalog.slots.set(this.reader.slot.id, 2);
    this.#channel ??= new Channel(catalog, this.reader.slot);
    const { requests, replies } = this.#channel;
    for (const { fragments, taken } of [requests, replies]) {
      fragments.clear();
      taken.store(0);
    }
    catalog.slots.set(this.reader.slot.id, term);
    this.#term = term;
    this.#mailbox = new Mailbox(replies, requests, catalog.wakeWord);
    return this.#mailbox;
  }

  /** The committing thread has gone. Takes its last replies, and fails the calls that have none. */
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
        if (mailbox.retract() && this.#waiters.delete(id)) throw error;
      }
      void this.#listen();
    });
  }

  /** With `isAbandoned`, nobody waits for the call's answer any more. */
  cancel(id: number, isAbandoned: boolean): void {
    if (isAbandoned) this.receive(formatMessage(ReplyStatus.Canceled, id));
    const message = formatMessage(Call.Cancel, id);
    if (this.direct) return void this.direct(message);
    this.#mailbox?.add(message);
    try {
      if (this.#channel) wakeUp(this.#channel.wakeWord);
    } catch (error) {
      // This thread has detached, which cancels everything.
      if (codeOf(error) !== 'ERR_CLOSED') throw error;
    }
    void this.#listen();
  }

  async #listen(): Promise<void> {
    if (this.#isListening || !this.#channel) return;
    this.#isListening = true;
    const { wakeWord } = this.#channel;
    try {
      for (let isQuiet = false; this.#mailbox; ) {
        const seen = wakeWord.load();
        if ((isQuiet ? this.#catalog.checkTerm() : this.#catalog.term.load()) !== this.#term) return this.endTerm();
        this.#exchange(this.#mailbox);
        if (this.isIdle && !this.#mailbox.hasUnposted) return;
        isQuiet = (await wakeWord.waitAsync(seen, LIVENESS_CHECK_MS)) === 'timed-out';
      }
    } catch (error) {
      for (const { reject } of this.#waiters.values()) reject(error);
      this.#waiters.clear();
    } finally {
      this.#isListening = false;
    }
  }

  /** What cannot be posted now stays in the mailbox: room will come, or a lock's dead holder will be recovered. */
  #exchange(mailbox: Mailbox): void {
    mailbox.take(this.receive);
    this.#posting.attempt(() => mailbox.post());
  }
}
