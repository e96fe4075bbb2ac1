/// <reference lib="esnext.disposable" preserve="true" />

// The public `Database`: the handle through which any thread reads, changes and monitors a database.

import { parseRefusal } from '../engine/proposal.js';
import { isSelect, Request } from '../engine/request.js';
import { MonitorSpec } from '../monitors/monitor-spec.js';
import { codeOf } from '../rows/background-task.js';
import { closedError } from '../rows/catalog.js';
import { runToEnd } from '../scheduling/steps.js';
import { NO_RIGHTS } from '../transactions/operations.js';
import { Transaction } from '../transactions/transaction.js';
import { OvsdbError } from '../values/error.js';
import { isObject, type Json, type JsonObject, parseJson } from '../values/json.js';
import { listenForAbort } from './abort-listeners.js';
import { describe, expect, formatArgument, signalOf } from './arguments.js';
import { MonitorIterator } from './monitor-iterator.js';
import { Call, MONITOR_VERSION, ReplyStatus } from './rpc/messages.js';
import type { Reply, RequestClient } from './rpc/request-client.js';
import { runTransaction } from './run-transaction.js';
import type {
  AnySchema,
  MonitorRequests,
  OnlyKnown,
  SchemaDefinition,
  TransactionOf,
  UpdateOf,
  ViewOf,
} from './schema-types.js';
import { ScopedView } from './view.js';

/**
 * One of RFC 7047's operations, such as `{ op: 'insert', table: 'Port', row: { name: 'p1' } }`. Values are in the RFC's
 * notation: `['uuid', id]`, `['named-uuid', name]`, `['set', [a, b]]` and `['map', [[key, value]]]`. A `Set` or a `Map`
 * may be given in place of the last two, and an integer may be a `bigint`.
 */
export interface Operation {
  /** `insert`, `select`, `update`, `mutate`, `delete`, `wait`, `commit`, `abort`, `comment` or `assert`. */
  readonly op: string;
  readonly [member: string]: unknown;
}

/**
 * The result of one operation, in RFC 7047's notation. An operation that has nothing to report gives `{}`. In the array
 * that `transact` returns, the operations after a failed one have `null` in place of a result.
 */
export interface Result {
  /** The UUID of the row that an `insert` has added. */
  uuid?: ['uuid', string];
  /** The rows that a `select` has found. A set of one element is given as the bare element. */
  rows?: JsonObject[];
  /** How many rows an `update`, a `mutate` or a `delete` has matched. */
  count?: number;
  /** Set if the operation or the commit has failed: RFC 7047's name for the error, such as `constraint violation`. */
  error?: string;
  /** With `error`: what went wrong, for a person to read. */
  details?: string;
  /** With `error`: the JSON text at fault, where there is some. */
  syntax?: string;
  /** With `error`: the table and the column at fault, where there is one. A server does not send these. */
  table?: string;
  column?: string;
}

/** The options of `Database.transact` and `Database.monitor`. */
export interface AbortOptions {
  /** Aborting ends a monitor, or a transaction that a `wait` operation blocks. */
  signal?: AbortSignal;
}

/** The options of `Database.transaction`. */
export interface TransactionOptions {
  /** Aborting ends the transaction, unless its commit is under way already. */
  signal?: AbortSignal | undefined;
  /** If true, the result comes only once the commit is on the disk. By default false. */
  durable?: boolean | undefined;
}

/**
 * Refuses `undefined` as a value in an `update`. An empty optional column reads as `undefined`, but JSON omits such a
 * member, so the caller could mean either "clear the column" or "keep it".
 */
function checkUpdate(operation: Operation): void {
  if (operation?.op !== 'update' || !isObject(operation.row)) return;
  for (const name in operation.row) {
    if (operation.row[name] !== undefined) continue;
    throw new TypeError(
      `transact: an update has undefined for ${describe(name)}. Write ['set', []] to clear it, or leave it out to keep it.`,
    );
  }
}

/**
 * A handle on a database, for use by one thread. Get one from `openDatabase`, `connect` or `attachDatabase`. If `S` is
 * the type of a defined schema, then tables, rows and monitors are typed.
 *
 * Reads run on the calling thread, straight from the shared heap. Writes go to the committing thread, which is the
 * thread that has opened the database. If the database is closed and then opened again, an attached handle works again.
 */
export class Database<S extends SchemaDefinition = AnySchema> implements AsyncDisposable {
  /** The database's name, as its schema gives it. */
  readonly name: string;
  readonly #requestClient: RequestClient;
  /** For each of this handle's monitors and unanswered transactions, the function that `close` calls to cancel it. */
  readonly #cancelers = new Set<() => void>();
  #isClosed = false;

  /** @internal */
  constructor(requestClient: RequestClient, name: string) {
    this.#requestClient = requestClient;
    this.name = name;
  }

  #checkOpen(): void {
    if (this.#isClosed) throw closedError(`This handle of the database ${this.name} has been closed.`);
  }

  /**
   * Whether a transaction could commit now. It is false while a database from `connect`, or a cluster's, has no
   * connection, and once this handle or the database is closed. It says nothing about the next instant.
   */
  get isConnected(): boolean {
    const { catalog } = this.#requestClient.reader;
    try {
      return !this.#isClosed && catalog.checkTerm() % 2 === 1 && catalog.disconnected.load() === 0;
    } catch (error) {
      // This thread has detached from the heap.
      if (codeOf(error) === 'ERR_CLOSED') return false;
      throw error;
    }
  }

  /**
   * The current schema as JSON. Each access returns a new copy.
   *
   * @throws A `HeapError` with the code `ERR_CLOSED` if this handle or the database has been closed.
   */
  get schema(): JsonObject {
    this.#checkOpen();
    return parseJson(this.#requestClient.reader.read(({ schema }) => schema.text)) as JsonObject;
  }

  /**
   * Calls `use` with a view of the database as of the latest commit, and returns what `use` returns. The view shows
   * that one state throughout, whatever is committed meanwhile. It is valid only during the call, so `use` must be
   * synchronous. The rows that it gives are copies, which may be kept.
   *
   * A read runs on the calling thread. It neither waits for a commit nor delays one. It works even if the committing
   * thread has died, except while another thread is loading the database again.
   *
   * The rows that commits replace during a read are kept for it. If they pass an eighth of the heap, the view starts to
   * throw: after five more seconds, or as soon as a commit needs the room.
   *
   * @throws Whatever `use` throws, including the errors of `View` and `TableView`.
   * @throws A `TypeError` if `use` is not a function, or returns a promise.
   * @throws A `HeapError` with the code `ERR_CLOSED` if this handle or the database has been closed.
   */
  read<R>(use: (view: ViewOf<S>) => R): R {
    this.#checkOpen();
    if (typeof use !== 'function') expect(false, 'read: the callback', 'a function', use);
    const { reader } = this.#requestClient;
    const readView = reader.hold();
    try {
      return new ScopedView(new Transaction(readView), 'read').lendTo(use as (view: unknown) => R);
    } finally {
      reader.release(readView);
    }
  }

  /**
   * Calls `use` with a transaction, commits what it has written, and resolves with what it has returned. By then, reads
   * on every thread of this heap see the commit.
   *
   * Transactions are serialisable: each takes effect as if it had run alone. If another has changed what this one has
   * read, or has added a row that it looked for, `use` is called again. So **`use` must be synchronous, and should do
   * nothing but read, compute and write**. A transaction that keeps having conflicts is given a turn of its own.
   *
   * @throws Rejects with whatever `use` throws. Nothing has changed then.
   * @throws Rejects with an `OvsdbError` if the commit is refused. It has `table` and `column` where they apply.
   *   Nothing has changed, unless its `error` is `undecided`: then the answer was lost, and **the transaction may
   *   have committed**.
   * @throws Rejects with the signal's reason if the signal has ended the transaction. Nothing has changed.
   * @throws Rejects with a `TypeError` for a wrong argument, or if `use` returns a promise.
   * @throws Rejects with a `HeapError` whose code is `ERR_CLOSED` if this handle or the database is closed.
   */
  async transaction<R>(use: (tx: TransactionOf<S>) => R, options: TransactionOptions = {}): Promise<R> {
    const requestClient = this.#requestClient;
    if (typeof use !== 'function') expect(false, 'transaction: the callback', 'a function', use);
    const signal = signalOf('transaction', options, ['signal', 'durable']);
    const { durable = false } = options;
    expect(typeof durable === 'boolean', 'transaction: durable', 'a boolean', durable);
    const caller = {
      requestClient,
      check: () => this.#check(signal),
      bodyOf: (reply: Reply) => this.#bodyOf(reply, signal),
    };
    return this.#cancelable(signal, (id) => runTransaction(caller, id, use as (tx: unknown) => R, durable));
  }

  #check(signal: AbortSignal | undefined): void {
    signal?.throwIfAborted();
    this.#checkOpen();
  }

  /** Runs `work` with a new request id, whose request is canceled if the signal aborts or this handle closes. */
  async #cancelable<R>(signal: AbortSignal | undefined, work: (id: number) => Promise<R>): Promise<R> {
    const id = this.#requestClient.newId();
    const cancel = (): void => this.#requestClient.cancel(id, false);
    this.#cancelers.add(cancel);
    const stopListening = listenForAbort(signal, cancel);
    try {
      return await work(id);
    } finally {
      this.#cancelers.delete(cancel);
      stopListening();
    }
  }

  /** Returns the body of a transaction's reply, or throws the error that the reply stands for. */
  #bodyOf([status, body]: Reply, signal: AbortSignal | undefined): string {
    if (status === ReplyStatus.Done) return body;
    if (status === ReplyStatus.InDoubt) throw closedError(body);
    if (status === ReplyStatus.Failed) throw parseRefusal(body);
    this.#check(signal);
    if (status === ReplyStatus.Closed)
      throw closedError(`The database ${this.name} has been closed. The transaction has changed nothing.`);
    throw new OvsdbError('canceled', `The transaction has changed nothing: ${body}.`);
  }

  /**
   * Runs the operations in order as one all-or-nothing transaction, and resolves with a result for each. By then, reads
   * on every thread of this heap see the commit. A file is synced to disk only if the operations include
   * `{ op: 'commit', durable: true }`.
   *
   * **A refused transaction resolves too**, having changed nothing, so test `results.some((result) => result?.error)`.
   * The error is in the failed operation's place, with `null` for each later operation. If the commit itself has
   * failed, the error is an extra result at the end.
   *
   * The calling thread is not blocked while the committing thread works. A transaction of nothing but `select`s runs on
   * the calling thread, unless that thread has other requests unanswered. With a database from `connect`, every
   * transaction runs on the server, and may reject with the `OvsdbError` `not connected` or `undecided`.
   *
   * @param options `signal` cancels the transaction if it is aborted already, or if a `wait` operation blocks the
   *   transaction. Otherwise a transaction that has been sent runs to its end.
   * @throws Rejects with a `TypeError` for an argument of the wrong type, a value that JSON lacks (such as `NaN` or a
   *   `Date`), or `undefined` in the row of an `update`.
   * @throws Rejects with the signal's reason if the signal has cancelled the transaction.
   * @throws Rejects with the `OvsdbError` `canceled` if the database is converted or reloaded while a `wait` blocks the
   *   transaction. Nothing has changed.
   * @throws Rejects with a `HeapError` whose code is `ERR_HEAP_FULL` if the heap has no room to send the request.
   * @throws Rejects with a `HeapError` whose code is `ERR_CLOSED` if this handle or the database is closed, the
   *   committing thread has died, or a cluster has not confirmed the commit. In the last two cases **the transaction
   *   may have committed**, and the message says so.
   */
  async transact(operations: readonly Operation[], options: AbortOptions = {}): Promise<Result[]> {
    const requestClient = this.#requestClient;
    this.#checkOpen();
    expect(Array.isArray(operations), 'transact: the operations', 'an array', operations);
    const signal = signalOf('transact', options);
    signal?.throwIfAborted();
    operations.forEach(checkUpdate);
    const text = formatArgument('transact', operations);
    // While requests are unanswered, selects queue behind them, so that they see this thread's earlier writes.
    const isLocal =
      requestClient.isIdle &&
      operations.every((operation) => isSelect(operation as JsonObject)) &&
      !requestClient.reader.read(({ store }) => store.settings.isCopy);
    if (isLocal) return this.#select(text);
    const reply = await this.#cancelable(signal, (id) => requestClient.call(Call.Transact, id, text));
    return parseJson(this.#bodyOf(reply, signal)) as Result[];
  }

  /** Runs a transaction that has only selects on this thread, with no message to the committing thread. */
  #select(text: string): Result[] {
    this.#requestClient.checkOpen();
    let results = '';
    const request = new Request(parseJson(text) as Json[], NO_RIGHTS, {
      answer(json) {
        results = json as string;
      },
    });
    this.#requestClient.reader.read((readView) => runToEnd(request.run(new Transaction(readView))));
    request.finish(undefined);
    return parseJson(results) as Result[];
  }

  /**
   * Follows the changes to some tables. Use the result in a `for await` loop. Monitoring starts with this call,
   * and waiting for an update does not block the thread.
   *
   * The first update has the rows that match at the call, and is `{}` if there are none. Each later update leads from
   * one commit's state to a later one's: commits that happen while the loop's body runs are merged into one update. The
   * loop ends when the signal is aborted or this handle is closed. Leaving the loop ends the monitor.
   *
   * The loop throws the `OvsdbError` `canceled` if the database is converted or reloaded. It throws a `HeapError` with
   * the code `ERR_CLOSED` if another handle closes the database, or the committing thread dies.
   *
   * @param requests The rows, columns and kinds of change to report, by table name. `{ Port: {} }` asks for everything
   *   in the table `Port`.
   * @throws A `TypeError` for a wrong option or a value that JSON lacks.
   * @throws An `OvsdbError` if a request is malformed, or names a table or column that does not exist.
   * @throws A `HeapError` with the code `ERR_CLOSED` if this handle or the database has been closed.
   */
  monitor<const Requests extends MonitorRequests<S>>(
    requests: Requests & OnlyKnown<S, Requests>,
    options: AbortOptions = {},
  ): AsyncIterableIterator<UpdateOf<S, Requests>> {
    this.#checkOpen();
    const signal = signalOf('monitor', options);
    const text = formatArgument('monitor', requests);
    // Parsed here only so that a wrong request throws from this call, rather than from the loop.
    this.#requestClient.reader.read(({ schema }) => MonitorSpec.parse(schema, parseJson(text), MONITOR_VERSION));
    const updates: MonitorIterator = new MonitorIterator(this.#requestClient, text, () => {
      this.#cancelers.delete(updates.end);
      stopListening();
    });
    this.#cancelers.add(updates.end);
    const stopListening = listenForAbort(signal, updates.end);
    if (signal?.aborted) updates.end();
    return updates as AsyncIterableIterator<never>;
  }

  /**
   * Closes this handle: ends its monitors, and rejects those of its transactions that a `wait` blocks or that would
   * have to run again. A commit that is under way still finishes. Afterwards `isConnected` is false, and reads,
   * transactions and monitors fail with `ERR_CLOSED`. Closing again does nothing. Only the handle from `openDatabase`
   * also closes the database itself.
   */
  async close(): Promise<void> {
    this.#isClosed = true;
    for (const cancel of [...this.#cancelers]) cancel();
  }

  /** Calls `close`, for `await using`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
