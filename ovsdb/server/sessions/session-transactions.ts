// One session's `transact` requests, from their arrival to their replies. Several may be in flight at once, so that
// they can share a batch. A transaction that a `wait` operation blocks is counted apart, and holds up no other request.

import type { DatabaseInstance } from '../../embedded/instance.js';
import { isSelect, Request, type RequestCallbacks } from '../../engine/request.js';
import { planSelects, SelectsReading } from '../../reads/task.js';
import { type Client, mayBlock, mayWrite } from '../../transactions/operations.js';
import { needsScan } from '../../transactions/transaction.js';
import { type Connection, type MessageSize, replyOpening } from '../../transport/connection.js';
import { OvsdbError } from '../../values/error.js';
import type { Json } from '../../values/json.js';
import { MAX_IN_FLIGHT, MAX_IN_FLIGHT_BYTES, MAX_RELAYED, MAX_WAITING, MAX_WAITING_BYTES } from '../limits.js';
import type { Reads } from './reads.js';
import { RelayedTransaction } from './relayed-transaction.js';
import type { SessionMonitors } from './session-monitors.js';

/**
 * A paused connection is resumed whenever the number of transactions in flight falls to a multiple of this, including
 * zero. It thus starts to read again before all are answered, but does not try after every reply.
 */
const RESUME_STEP = MAX_IN_FLIGHT / 4;

/** A transaction that has not been answered yet. */
interface Entry {
  readonly instance: DatabaseInstance;
  /** Cancels the transaction if a `wait` blocks it, now or later. */
  cancel(): void;
  /** The size of the request's message. */
  readonly bytes: number;
  /** An estimate of the memory that the request takes, and its results while they wait to be sent. */
  cost: number;
  /** True once a `wait` has blocked the transaction. From then until its reply it counts as waiting, not in flight. */
  isWaiting: boolean;
  /** The error to reply with, if the client or a limit has canceled the transaction. */
  cancelReason: OvsdbError | 'canceled' | undefined;
}

export class SessionTransactions {
  /** The sum of `cost` over the unanswered transactions. */
  heldBytes = 0;
  /** The number and the total size of the unanswered transactions that no `wait` has blocked. */
  readonly #inFlight = { count: 0, bytes: 0 };
  /** The same totals for the unanswered transactions that a `wait` has blocked. */
  readonly #waiting = { count: 0, bytes: 0 };
  /** All unanswered transactions, by the JSON of their requests' ids. */
  readonly #entries = new Map<string, Entry>();
  readonly #connection: Connection;
  readonly #reads: Reads;
  readonly #monitors: SessionMonitors;
  /**
   * Whether the last transaction to start must be the only one in flight. One with a `select` must, because its result
   * can be far larger than its request. So must one that runs outside the engine's queue, or later ones could overtake
   * it.
   */
  #isAlone = false;
  /** The database of the last transaction to start. Replies keep their order only within one database. */
  #lastInstance: DatabaseInstance | undefined;
  /** Set once the connection has closed. It is called whenever `heldBytes` has fallen since. */
  #onShrink: (() => void) | undefined;
  readonly #isChangeAware: () => boolean;

  constructor(connection: Connection, reads: Reads, monitors: SessionMonitors, isChangeAware: () => boolean) {
    this.#isChangeAware = isChangeAware;
    this.#connection = connection;
    this.#reads = reads;
    this.#monitors = monitors;
  }

  /** Whether any transaction is in flight. */
  get isBusy(): boolean {
    return this.#inFlight.count > 0;
  }

  /** How many unanswered transactions a `wait` has blocked. */
  get waiting(): number {
    return this.#waiting.count;
  }

  /**
   * Whether a request can start now, beside those in flight, with the replies still in order and memory bounded. If
   * not, the session must offer it again later.
   */
  admits(id: string, instance: DatabaseInstance | undefined, operations: Json[]): boolean {
    const { count, bytes } = this.#inFlight;
    if (count === 0) return true;
    if (count >= MAX_IN_FLIGHT || bytes >= MAX_IN_FLIGHT_BYTES || this.#isAlone || this.#entries.has(id)) return false;
    // A relay runs a transaction on its copy if that does not write or may block, and the copy must show the earlier
    // ones.
    const needsCopy = (): boolean => !operations.some(mayWrite) || operations.some(mayBlock);
    if (instance?.engine.log.source && (count >= MAX_RELAYED || needsCopy())) return false;
    return instance === this.#lastInstance && !operations.some(isSelect);
  }

  /** Adds a transaction to the totals for its present state, or with `sign` -1 takes it out of them. */
  #tally(entry: Entry, sign: 1 | -1): void {
    const tally = entry.isWaiting ? this.#waiting : this.#inFlight;
    tally.count += sign;
    tally.bytes += sign * entry.bytes;
    if (tally === this.#inFlight && sign < 0 && tally.count % RESUME_STEP === 0) {
      queueMicrotask(() => this.#connection.resume());
    }
  }

  /** Starts a transaction that `admits` has allowed, and sees to its reply. `id` is the JSON of the request's id. */
  start(
    id: string,
    instance: DatabaseInstance,
    operations: Json[],
    client: Client,
    { bytes, cost }: MessageSize,
  ): void {
    if (this.#entries.has(id)) return void this.#connection.replyWithError(id, 'duplicate request ID');
    const isFirst = !this.isBusy;
    const isSelecting = isFirst && operations.some(isSelect);
    if (isSelecting && this.#startRead(id, instance, operations, cost)) return;
    const callbacks: RequestCallbacks = {
      answer: (results) => {
        if (this.#onShrink) return this.#forget(id, entry);
        entry.cost += 2 * (results?.length ?? 0);
        this.heldBytes += 2 * (results?.length ?? 0);
        this.#monitors.afterUpdates(() => this.#answer(id, entry, results));
        if (this.#entries.has(id)) this.#connection.outbox.onGrowth();
      },
      onBlocked: () => this.#markBlocked(entry),
      // The protocol has no reply for "it may have committed". Only a lost connection tells the client that.
      onInDoubt: (error) => {
        this.#forget(id, entry);
        this.#connection.drop(error);
      },
    };
    const { engine } = instance;
    const isRelayed = engine.log.source !== undefined && !client.readOnlyReason && operations.some(mayWrite);
    const request = isRelayed
      ? new RelayedTransaction(instance, operations, client, callbacks)
      : new Request(operations, client, callbacks);
    const cancel = (): void => (request instanceof Request ? engine.cancel(request) : request.cancel());
    const entry: Entry = { instance, cancel, bytes, cost, isWaiting: false, cancelReason: undefined };
    const isReadNow = isFirst && request instanceof Request && request.isReadOnly;
    this.#isAlone = isSelecting || isReadNow || (request instanceof RelayedTransaction && request.needsTrial);
    this.heldBytes += cost;
    this.#entries.set(id, entry);
    this.#lastInstance = instance;
    this.#tally(entry, 1);
    // With none of this client's transactions in flight, a read need not queue behind other clients' commits.
    if (request instanceof RelayedTransaction) request.start();
    else if (isReadNow) engine.readNow(request);
    else engine.submit(request);
  }

  /** Sends the transaction's results as a read, if it only selects, and has no mistake. Returns whether it does. */
  #startRead(
    id: string,
    { engine: { committer, isClosed } }: DatabaseInstance,
    operations: Json[],
    cost: number,
  ): boolean {
    const transaction = committer.beginPublished();
    const plan = isClosed ? undefined : planSelects(transaction, operations);
    if (!plan) return false;
    this.#monitors.catchUp();
    this.#reads.send(
      this.#connection.outbox,
      committer,
      { opening: `${replyOpening(id)}[`, closing: ']}' },
      {
        readView: transaction.readView,
        scanned: plan.flatMap((step) =>
          typeof step !== 'string' && needsScan(transaction.readView.store, step.table, step.where) ? [step.table] : [],
        ),
        here: new SelectsReading(transaction, plan),
        task: () => ({ kind: 'select', operations }),
        requestBytes: cost,
      },
    );
    return true;
  }

  /** Counts a transaction as waiting rather than in flight, and cancels it if that exceeds the limits on waiting. */
  #markBlocked(entry: Entry): void {
    if (entry.isWaiting) return;
    this.#tally(entry, -1);
    entry.isWaiting = true;
    this.#tally(entry, 1);
    if (this.#waiting.count <= MAX_WAITING && this.#waiting.bytes <= MAX_WAITING_BYTES) return;
    const details = `a connection may have ${MAX_WAITING} waiting transactions, with ${MAX_WAITING_BYTES} bytes in all`;
    entry.cancelReason = new OvsdbError('resources exhausted', details);
    entry.cancel();
  }

  #forget(id: string, entry: Entry): void {
    this.#entries.delete(id);
    this.heldBytes -= entry.cost;
    this.#tally(entry, -1);
    this.#onShrink?.();
  }

  /** Sends a transaction's reply. `results` is `undefined` if the transaction was canceled. */
  #answer(id: string, entry: Entry, results: string | undefined): void {
    this.#forget(id, entry);
    if (results !== undefined) this.#connection.reply(id, results);
    // Otherwise the database has been converted or removed, which a client that is not change-aware learns only from
    // the end of its connection.
    else if (entry.cancelReason || this.#isChangeAware())
      this.#connection.replyWithError(id, entry.cancelReason ?? 'canceled');
    else this.#connection.end();
  }

  /** Cancels a transaction if a `wait` blocks it, now or later. A transaction that never blocks finishes as usual. */
  cancel(id: string): void {
    const entry = this.#entries.get(id);
    if (entry) entry.cancelReason ??= 'canceled';
    entry?.cancel();
  }

  /** Call this when the connection has closed. Transactions that are in flight still run, but get no reply. */
  onClose(onShrink: () => void): void {
    this.#onShrink = onShrink;
    this.cancelAll();
    this.#monitors.catchUp();
    onShrink();
  }

  /** Cancels the transactions that a `wait` blocks, now or later, on the database `of`, or by default for all. */
  cancelAll(of?: DatabaseInstance): void {
    for (const entry of this.#entries.values()) if (!of || entry.instance === of) entry.cancel();
  }
}
