// One session's `transact` requests, from their arrival to their replies. Several may be in flight at once, so that
// they can share a batch. A transaction that a `wait` operation blocks is counted apart, and holds up no other request.

import type { DatabaseInstance } from '../../embedded/instance.js';
import { isSelect, Request } from '../../engine/request.js';
import type { Pool } from '../../reads/pool.js';
import { planSelects } from '../../reads/task.js';
import type { Client } from '../../transactions/operations.js';
import { needsScan } from '../../transactions/transaction.js';
import { OvsdbError } from '../../values/error.js';
import type { Json } from '../../values/json.js';
import { MAX_IN_FLIGHT, MAX_IN_FLIGHT_BYTES, MAX_WAITING, MAX_WAITING_BYTES } from '../limits.js';
import { type Connection, replyOpening } from '../transport/connection.js';
import { isLong, longMessage } from './long-reads.js';
import type { SessionMonitors } from './session-monitors.js';

/**
 * A paused connection is resumed whenever the number of transactions in flight falls to a multiple of this, including
 * zero. It thus starts to read again before all are answered, but does not try after every reply.
 */
const RESUME_STEP = MAX_IN_FLIGHT / 4;

/** A transaction that has not been answered yet. */
interface Entry {
  readonly instance: DatabaseInstance;
  readonly request: Request;
  /** The size of the request's message. */
  readonly bytes: number;
  /** True once a `wait` has blocked the transaction. From then until its reply it counts as waiting, not in flight. */
  isWaiting: boolean;
  /** The error to reply with in place of `canceled`, if the server cancels the transaction for exceeding a limit. */
  cancelReason?: OvsdbError;
}

export class SessionTransactions {
  /** The number and the total size of the unanswered transactions that no `wait` has blocked. */
  readonly #inFlight = { count: 0, bytes: 0 };
  /** The same totals for the unanswered transactions that a `wait` has blocked. */
  readonly #waiting = { count: 0, bytes: 0 };
  /** All unanswered transactions, by the JSON of their requests' ids. */
  readonly #entries = new Map<string, Entry>();
  readonly #connection: Connection;
  readonly #pool: Pool;
  readonly #monitors: SessionMonitors;
  /**
   * Whether the last transaction to start has a `select`. Such a transaction must be the only one in flight, because
   * its result can be far larger than its request, and the limits count only requests.
   */
  #isSelecting = false;
  /** The database of the last transaction to start. Replies keep their order only within one database. */
  #lastInstance: DatabaseInstance | undefined;

  constructor(connection: Connection, pool: Pool, monitors: SessionMonitors) {
    this.#connection = connection;
    this.#pool = pool;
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
    if (count >= MAX_IN_FLIGHT || bytes >= MAX_IN_FLIGHT_BYTES || this.#isSelecting || this.#entries.has(id))
      return false;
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
  start(id: string, instance: DatabaseInstance, operations: Json[], client: Client, bytes: number): void {
    if (this.#entries.has(id)) return void this.#connection.replyWithError(id, 'duplicate request ID');
    const isFirst = !this.isBusy;
    this.#isSelecting = isFirst && operations.some(isSelect);
    if (this.#isSelecting && this.#startLong(id, instance, operations)) return;
    const request = new Request(operations, client, {
      answer: (results) => this.#monitors.afterUpdates(() => this.#answer(id, entry, results)),
      onBlocked: () => this.#markBlocked(entry),
      // The protocol has no reply for "it may have committed". Only a lost connection tells the client that.
      onInDoubt: (error) => this.#connection.drop(error),
    });
    const entry: Entry = { instance, request, bytes, isWaiting: false };
    this.#entries.set(id, entry);
    this.#lastInstance = instance;
    this.#tally(entry, 1);
    // With none of this client's transactions in flight, a read need not queue behind other clients' commits.
    if (isFirst && request.isReadOnly) instance.engine.readNow(request);
    else instance.engine.submit(request);
  }

  /** Starts the transaction as a long read, if it only selects and scans enough rows. Returns whether it did. */
  #startLong(id: string, instance: DatabaseInstance, operations: Json[]): boolean {
    const transaction = instance.engine.committer.beginPublished();
    const scanned = planSelects(transaction, operations)?.flatMap((step) =>
      typeof step !== 'string' && needsScan(step.table, step.where) ? [step.table] : [],
    );
    if (!scanned || !isLong(transaction.readView, scanned)) return false;
    const frame = { opening: `${replyOpening(id)}[`, closing: ']}' };
    this.#connection.outbox.sendLong(longMessage(this.#pool, instance, { kind: 'select', operations }, frame));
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
    entry.instance.engine.cancel(entry.request);
  }

  /** Sends a transaction's reply. `results` is `undefined` if the transaction was canceled. */
  #answer(id: string, entry: Entry, results: string | undefined): void {
    this.#entries.delete(id);
    this.#tally(entry, -1);
    if (results === undefined) this.#connection.replyWithError(id, entry.cancelReason ?? 'canceled');
    else this.#connection.reply(id, results);
  }

  /** Cancels a transaction if a `wait` blocks it, now or later. A transaction that never blocks finishes as usual. */
  cancel(id: string): void {
    const entry = this.#entries.get(id);
    entry?.instance.engine.cancel(entry.request);
  }

  /** As `cancel`, for the transactions on the database `of`, or by default for all. */
  cancelAll(of?: DatabaseInstance): void {
    for (const [id, { instance }] of this.#entries) if (!of || instance === of) this.cancel(id);
  }
}
