// One connection's transactions, from their requests to their replies.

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

interface Entry {
  readonly instance: DatabaseInstance;
  readonly request: Request;
  readonly bytes: number;
  /** A `wait` has blocked it. From then on it holds up no other request. */
  isWaiting: boolean;
  /** Why it is being canceled, if not at the client's wish. */
  refusal?: OvsdbError;
}

export class SessionTransactions {
  /** Those that are on their way to a reply, and those that wait. */
  readonly #inFlight = { count: 0, bytes: 0 };
  readonly #waiting = { count: 0, bytes: 0 };
  /** By the JSON of their ids. */
  readonly #entries = new Map<string, Entry>();
  readonly #connection: Connection;
  readonly #pool: Pool;
  readonly #monitors: SessionMonitors;
  /** A result can be far larger than its request, so a transaction that selects is in flight alone. */
  #isSelecting = false;
  #lastInstance: DatabaseInstance | undefined;

  constructor(connection: Connection, pool: Pool, monitors: SessionMonitors) {
    this.#connection = connection;
    this.#pool = pool;
    this.#monitors = monitors;
  }

  get isBusy(): boolean {
    return this.#inFlight.count > 0;
  }

  get waiting(): number {
    return this.#waiting.count;
  }

  /** Whether this request can join those in flight, with its reply still in order and memory bounded. */
  admits(id: string, instance: DatabaseInstance | undefined, operations: Json[]): boolean {
    const { count, bytes } = this.#inFlight;
    if (count === 0) return true;
    if (count >= MAX_IN_FLIGHT || bytes >= MAX_IN_FLIGHT_BYTES || this.#isSelecting || this.#entries.has(id))
      return false;
    return instance === this.#lastInstance && !operations.some(isSelect);
  }

  #tally(entry: Entry, sign: 1 | -1): void {
    const tally = entry.isWaiting ? this.#waiting : this.#inFlight;
    tally.count += sign;
    tally.bytes += sign * entry.bytes;
    if (tally === this.#inFlight && sign < 0 && tally.count % (MAX_IN_FLIGHT / 4) === 0) {
      queueMicrotask(() => this.#connection.resume());
    }
  }

  start(id: string, instance: DatabaseInstance, operations: Json[], client: Client, bytes: number): void {
    if (this.#entries.has(id)) return void this.#connection.replyWithError(id, 'duplicate request ID');
    const isFirst = !this.isBusy;
    this.#isSelecting = isFirst && operations.some(isSelect);
    if (this.#isSelecting && this.#startLong(id, instance, operations)) return;
    const request = new Request(operations, client, {
      answer: (results) => this.#monitors.afterUpdates(() => this.#answer(id, entry, results)),
      onBlocked: () => this.#markBlocked(entry),
      // A lost connection is the protocol's only way to say that.
      onInDoubt: (error) => this.#connection.drop(error),
    });
    const entry: Entry = { instance, request, bytes, isWaiting: false };
    this.#entries.set(id, entry);
    this.#lastInstance = instance;
    this.#tally(entry, 1);
    if (isFirst && request.isReadOnly) instance.engine.readNow(request);
    else instance.engine.submit(request);
  }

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

  #markBlocked(entry: Entry): void {
    if (entry.isWaiting) return;
    this.#tally(entry, -1);
    entry.isWaiting = true;
    this.#tally(entry, 1);
    if (this.#waiting.count <= MAX_WAITING && this.#waiting.bytes <= MAX_WAITING_BYTES) return;
    const details = `a connection may have ${MAX_WAITING} waiting transactions, with ${MAX_WAITING_BYTES} bytes in all`;
    entry.refusal = new OvsdbError('resources exhausted', details);
    entry.instance.engine.cancel(entry.request);
  }

  #answer(id: string, entry: Entry, results: string | undefined): void {
    this.#entries.delete(id);
    this.#tally(entry, -1);
    if (results === undefined) this.#connection.replyWithError(id, entry.refusal ?? 'canceled');
    else this.#connection.reply(id, results);
  }

  cancel(id: string): void {
    const entry = this.#entries.get(id);
    entry?.instance.engine.cancel(entry.request);
  }

  /** Those for one database, or all. */
  cancelAll(of?: DatabaseInstance): void {
    for (const [id, { instance }] of this.#entries) if (!of || instance === of) this.cancel(id);
  }
}
