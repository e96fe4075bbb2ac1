/// <reference lib="esnext.disposable" preserve="true" />

// A database, as any thread uses it.

import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import { isSelect, Request } from '../engine/request.js';
import { MonitorSpec } from '../monitors/monitor-spec.js';
import { Catalog, closedError } from '../rows/catalog.js';
import { NO_RIGHTS } from '../transactions/operations.js';
import { Transaction } from '../transactions/transaction.js';
import { OvsdbError } from '../values/error.js';
import { formatJson, isObject, type Json, type JsonObject, parseJson } from '../values/json.js';
import { describe, expect, expectHeap, signalOf } from './arguments.js';
import { MonitorIterator, type MonitorRequest, type Update } from './monitor-iterator.js';
import { Call, ReplyStatus } from './rpc/messages.js';
import { RequestClient } from './rpc/request-client.js';
import { ScopedView, type View } from './view.js';

/** One of RFC 7047's operations. Integers may be bigints, and a `Set` or a `Map` stands for its notation. */
export interface Operation {
  readonly op: string;
  readonly [member: string]: unknown;
}

/** An operation's result, in RFC 7047's notation. After a failed operation come nulls. */
export interface Result {
  uuid?: ['uuid', string];
  rows?: JsonObject[];
  count?: number;
  error?: string;
  details?: string;
  syntax?: string;
}

export interface AbortOptions {
  signal?: AbortSignal;
}

function format(subject: string, value: unknown): string {
  try {
    return formatJson(value);
  } catch (error) {
    throw error instanceof TypeError ? new TypeError(`${subject}: ${error.message}`) : error;
  }
}

/** An empty column reads as `undefined`, and JSON leaves that out, so it could mean either "clear" or "keep". */
function checkUpdate(operation: Operation): void {
  if (operation?.op !== 'update' || !isObject(operation.row)) return;
  for (const name in operation.row) {
    if (operation.row[name] !== undefined) continue;
    throw new TypeError(
      `transact: an update has undefined for ${describe(name)}. Write ['set', []] to clear it, or leave it out to keep it.`,
    );
  }
}

/** Get one from `openDatabase` or `attachDatabase`. */
export class Database implements AsyncDisposable {
  /** The name in its schema. */
  readonly name: string;
  readonly #requestClient: RequestClient;
  /** What ends each monitor, and each transaction that waits. */
  readonly #endings = new Set<() => void>();
  #isClosed = false;

  /** @internal */
  constructor(requestClient: RequestClient, name: string) {
    this.#requestClient = requestClient;
    this.name = name;
  }

  #checkOpen(): void {
    if (this.#isClosed) throw closedError(`This handle of the database ${this.name} has been closed.`);
  }

  /** A copy of the schema's JSON. */
  get schema(): JsonObject {
    this.#checkOpen();
    return parseJson(this.#requestClient.reader.read(({ schema }) => schema.text)) as JsonObject;
  }

  /** Calls `use` on the last commit's state, which stays the same throughout. It sends no message and holds up no commit. */
  read<R>(use: (view: View) => R): R {
    this.#checkOpen();
    if (typeof use !== 'function') expect(false, 'read: the callback', 'a function', use);
    const { reader } = this.#requestClient;
    const readView = reader.hold();
    const view = new ScopedView(readView);
    try {
      const result = use(view);
      if (typeof (result as PromiseLike<unknown> | undefined)?.then !== 'function') return result;
      (result as PromiseLike<unknown>).then(undefined, () => {});
      throw new TypeError("read's callback returned a promise, and the view is good only during the call");
    } finally {
      view.end();
      reader.release(readView);
    }
  }

  /**
   * Runs the operations as one transaction. If the database refuses it, some result has an `error`, and nothing has
   * changed. `signal` ends it only while a `wait` blocks it.
   */
  async transact(operations: readonly Operation[], options: AbortOptions = {}): Promise<Result[]> {
    const requestClient = this.#requestClient;
    this.#checkOpen();
    expect(Array.isArray(operations), 'transact: the operations', 'an array', operations);
    const signal = signalOf('transact', options);
    signal?.throwIfAborted();
    operations.forEach(checkUpdate);
    const text = format('transact', operations);
    if (requestClient.isIdle && operations.every((operation) => isSelect(operation as JsonObject)))
      return this.#select(text);
    const id = requestClient.newId();
    const cancel = (): void => requestClient.cancel(id, false);
    this.#endings.add(cancel);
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
      this.#endings.delete(cancel);
      signal?.removeEventListener('abort', cancel);
    }
  }

  /** Needs no other thread. */
  #select(text: string): Result[] {
    this.#requestClient.checkOpen();
    let results = '';
    const request = new Request(parseJson(text) as Json[], NO_RIGHTS, {
      answer(json) {
        results = json as string;
      },
    });
    this.#requestClient.reader.read((readView) => request.run(new Transaction(readView)));
    request.finish(undefined);
    return parseJson(results) as Result[];
  }

  /**
   * First the matching rows as they are, even if there are none, and then their changes. Those that come while the loop
   * is busy merge. It ends on abort or `close`, and throws if the database goes or is converted.
   */
  monitor(requests: Record<string, MonitorRequest>, options: AbortOptions = {}): AsyncIterableIterator<Update> {
    this.#checkOpen();
    const signal = signalOf('monitor', options);
    const text = format('monitor', requests);
    this.#requestClient.reader.read(({ schema }) => MonitorSpec.parse(schema, parseJson(text), 2));
    const updates: MonitorIterator = new MonitorIterator(this.#requestClient, text, () => {
      this.#endings.delete(updates.end);
      signal?.removeEventListener('abort', updates.end);
    });
    this.#endings.add(updates.end);
    signal?.addEventListener('abort', updates.end);
    if (signal?.aborted) updates.end();
    return updates;
  }

  /** Ends this handle's monitors and waiting transactions. On the handle that opened the database, closes that too. */
  async close(): Promise<void> {
    this.#isClosed = true;
    for (const end of [...this.#endings]) end();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

/** Uses the database that some thread of this heap has open. Attaching again is cheap. */
export function attachDatabase(heap: SharedHeap, name: string): Database {
  expectHeap('attachDatabase', heap);
  expect(typeof name === 'string', 'attachDatabase: the name', "the name in the database's schema", name);
  if (Catalog.isOpen(heap, name)) return new Database(RequestClient.of(heap, name), name);
  const names = Catalog.names(heap).filter((other) => Catalog.isOpen(heap, other) && !other.includes(' '));
  throw closedError(
    `This heap has no open database named ${describe(name)}${names.length > 0 ? `, only ${names.join(', ')}` : ''}. ` +
      'Await openDatabase in one thread first.',
  );
}
