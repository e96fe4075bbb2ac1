/// <reference lib="esnext.disposable" preserve="true" />

// The public `Database`: the handle through which any thread reads, changes and monitors a database.

import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import { isSelect, Request } from '../engine/request.js';
import { MonitorSpec } from '../monitors/monitor-spec.js';
import { Catalog, closedError } from '../rows/catalog.js';
import { runToEnd } from '../scheduling/steps.js';
import { NO_RIGHTS } from '../transactions/operations.js';
import { Transaction } from '../transactions/transaction.js';
import { OvsdbError } from '../values/error.js';
import { formatJson, isObject, type Json, type JsonObject, parseJson } from '../values/json.js';
import { describe, expect, expectHeap, signalOf } from './arguments.js';
import { MonitorIterator, type MonitorRequest, type Update } from './monitor-iterator.js';
import { Call, MONITOR_VERSION, ReplyStatus } from './rpc/messages.js';
import { RequestClient } from './rpc/request-client.js';
import { ScopedView, type View } from './view.js';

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
}

/** The options of `Database.transact` and `Database.monitor`. */
export interface AbortOptions {
  /** Aborting ends a monitor, or a transaction that a `wait` operation blocks. */
  signal?: AbortSignal;
}

/** Formats an argument as JSON. A `TypeError` for a value that JSON lacks names `subject`, the method called. */
function format(subject: string, value: unknown): string {
  try {
    return formatJson(value);
  } catch (error) {
    throw error instanceof TypeError ? new TypeError(`${subject}: ${error.message}`) : error;
  }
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
 * A handle on a database, for use by one thread. Get one from `openDatabase` or `attachDatabase`.
 *
 * Reads run on the calling thread, straight from the shared heap. Writes go to the committing thread, which is the
 * thread that has opened the database. If the database is closed and then opened again, an attached handle works again.
 */
export class Database implements AsyncDisposable {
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
  read<R>(use: (view: View) => R): R {
    this.#checkOpen();
    if (typeof use !== 'function') expect(false, 'read: the callback', 'a function', use);
    const { reader } = this.#requestClient;
    const readView = reader.hold();
    const view = new ScopedView(readView);
    try {
      const result = use(view);
      if (typeof (result as PromiseLike<unknown> | undefined)?.then !== 'function') return result;
      // The promise will probably reject, since its view is about to end. Whatever the reason, the caller gets the
      // TypeError below, and an unhandled rejection on top of that would end the process.
      (result as PromiseLike<unknown>).then(undefined, () => {});
      throw new TypeError("read's callback returned a promise, and the view is good only during the call");
    } finally {
      view.end();
      reader.release(readView);
    }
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
   * the calling thread, unless that thread has other requests unanswered.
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
    const text = format('transact', operations);
    // While requests are unanswered, selects queue behind them, so that they see this thread's earlier writes.
    if (requestClient.isIdle && operations.every((operation) => isSelect(operation as JsonObject)))
      return this.#select(text);
    const id = requestClient.newId();
    const cancel = (): void => requestClient.cancel(id, false);
    this.#cancelers.add(cancel);
    signal?.addEventListener('abort', cancel);
    try {
      const [status, body] = await requestClient.call(Call.Transact, id, text);
      if (status === ReplyStatus.Done) return parseJson(body) as Result[];
      if (status === ReplyStatus.InDoubt) throw closedError(body);
      signal?.throwIfAborted();
      this.#checkOpen();
      if (status === ReplyStatus.Closed)
        throw closedError(`The database ${this.name} has been closed. The transaction has changed nothing.`);
      throw new OvsdbError('canceled', `The transaction has changed nothing: ${body}.`);
    } finally {
      this.#cancelers.delete(cancel);
      signal?.removeEventListener('abort', cancel);
    }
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
   * Follows the changes to some tables. Use the result in a `for await` loop. Monitoring starts when the loop first
   * asks for an update, and waiting for an update does not block the thread.
   *
   * The first update has the rows that match at that time, and is `{}` if there are none. Each later update leads from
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
  monitor(requests: Record<string, MonitorRequest>, options: AbortOptions = {}): AsyncIterableIterator<Update> {
    this.#checkOpen();
    const signal = signalOf('monitor', options);
    const text = format('monitor', requests);
    // Parsed here only so that a wrong request throws from this call, rather than from the loop.
    this.#requestClient.reader.read(({ schema }) => MonitorSpec.parse(schema, parseJson(text), MONITOR_VERSION));
    const updates: MonitorIterator = new MonitorIterator(this.#requestClient, text, () => {
      this.#cancelers.delete(updates.end);
      signal?.removeEventListener('abort', updates.end);
    });
    this.#cancelers.add(updates.end);
    signal?.addEventListener('abort', updates.end);
    if (signal?.aborted) updates.end();
    return updates;
  }

  /**
   * Closes this handle: ends its monitors, and rejects those of its transactions that a `wait` blocks. Its other
   * transactions still finish. Afterwards `schema`, `read`, `transact` and `monitor` fail with `ERR_CLOSED`. Closing
   * again does nothing. Only the handle from `openDatabase` also closes the database itself.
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

/**
 * Returns a new handle on a database that some thread of this heap has opened with `openDatabase`. Any thread may call
 * this. It does not wait for the committing thread, and is cheap to repeat.
 *
 * @param name The name in the database's schema.
 * @throws A `TypeError` if `heap` is not a `SharedHeap`, or `name` is not a string.
 * @throws A `HeapError` with the code `ERR_CLOSED` if the heap has no open database of that name.
 */
export function attachDatabase(heap: SharedHeap, name: string): Database {
  expectHeap('attachDatabase', heap);
  expect(typeof name === 'string', 'attachDatabase: the name', "the name in the database's schema", name);
  if (Catalog.isOpen(heap, name)) return new Database(RequestClient.of(heap, name), name);
  // A name with a space is the key of a server's own `_Server` database, which is not offered to programs.
  const names = Catalog.names(heap).filter((other) => Catalog.isOpen(heap, other) && !other.includes(' '));
  throw closedError(
    `This heap has no open database named ${describe(name)}${names.length > 0 ? `, only ${names.join(', ')}` : ''}. ` +
      'Await openDatabase in one thread first.',
  );
}
