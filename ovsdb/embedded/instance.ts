// An open database on its committing thread, and the public handle that `openDatabase` returns for it.

import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import { Committer } from '../engine/committer.js';
import { Engine } from '../engine/engine.js';
import type { Storage } from '../engine/storage.js';
import { Monitors } from '../monitors/monitor.js';
import { closedError } from '../rows/catalog.js';
import type { Client } from '../transactions/operations.js';
import { withErrorPrefix } from '../values/error.js';
import { formatJson, parseJson } from '../values/json.js';
import { Schema } from '../values/schema.js';
import { expect } from './arguments.js';
import { Database } from './database.js';
import { RequestClient } from './rpc/request-client.js';
import { RequestServer } from './rpc/request-server.js';
import { ThreadSession } from './rpc/thread-session.js';

/** Owns an open database's engine, its monitors for socket clients, and the request server for other threads. */
export class DatabaseInstance {
  readonly name: string;
  readonly engine: Engine;
  readonly monitors: Monitors;
  /** Set while clients may not write. It completes the error message "insert operation not allowed ...". */
  readOnlyReason: string | undefined;
  readonly #requestClient: RequestClient;
  readonly #requestServer: RequestServer;
  #closing: Promise<void> | undefined;

  private constructor(requestClient: RequestClient, engine: Engine, monitors: Monitors) {
    this.name = engine.schema.name;
    this.engine = engine;
    this.monitors = monitors;
    this.#requestClient = requestClient;
    engine.committer.open();
    const instance = this;
    const newClient = (): Client => ({
      name: 'a thread',
      get readOnlyReason() {
        return instance.readOnlyReason;
      },
      ownsLock: () => false,
    });
    const session = new ThreadSession(engine, newClient(), requestClient.receive);
    // This thread may have been a client of an earlier committing thread. From here on it serves its own requests.
    requestClient.endTerm();
    requestClient.direct = (message) => session.receive(message);
    this.#requestServer = new RequestServer(engine, newClient);
    // The request server ends if this thread detaches from the heap, and the file must not stay locked then. No error
    // needs reporting here: after a detach `close` always rejects with ERR_CLOSED, and otherwise `close` has been
    // called already, and its caller has the same promise.
    this.#requestServer.ended.then(() => this.close().catch(() => {}));
  }

  /**
   * Makes this thread the committing thread of a database, and loads the rows from `source`. If `source` is only a
   * schema, nothing is stored, and any rows that a dead committing thread has left in the heap are taken over. `key` is
   * the database's name in the heap, by default the name in its schema.
   */
  static async open(heap: SharedHeap, source: Storage | Schema, key?: string): Promise<DatabaseInstance> {
    const storage = source instanceof Schema ? undefined : source;
    let committer: Committer | undefined;
    try {
      const requestClient = RequestClient.of(heap, key ?? source.name);
      committer = await Committer.claim(requestClient.reader);
      const engine = new Engine(committer);
      const monitors = new Monitors();
      engine.observers.add(monitors);
      if (storage || !committer.inherit()) {
        committer.clear();
        await (storage ? storage.load(engine) : engine.replace(source as Schema, () => {}, true));
      }
      return new DatabaseInstance(requestClient, engine, monitors);
    } catch (error) {
      await storage?.abandon();
      // Without storage, the heap may have the only copy of the rows, so they stay for the next attempt.
      committer?.close(!storage);
      throw error;
    }
  }

  /**
   * Finishes the submitted transactions, sends the last replies and frees the rows. Every call gets the same promise.
   */
  close(): Promise<void> {
    this.#closing ??= this.engine.close().finally(() => {
      this.#requestServer.close();
      this.#requestClient.direct = undefined;
      this.#requestClient.endTerm();
      this.engine.committer.close();
    });
    return this.#closing;
  }

  /** The handle that `openDatabase` returns. */
  toDatabase(): OpenDatabase {
    return new OpenDatabase(this.#requestClient, this);
  }
}

/** The instance behind each `OpenDatabase`, so that `serveOvsdb` can reach it without a public property. */
export const instances = new WeakMap<object, DatabaseInstance>();

/**
 * The handle that `openDatabase` returns: a `Database` that can also compact, convert and close the database. Its
 * thread commits for all threads, and is kept alive until `close`.
 */
export class OpenDatabase extends Database {
  readonly #instance: DatabaseInstance;

  /** @internal */
  constructor(requestClient: RequestClient, instance: DatabaseInstance) {
    super(requestClient, instance.name);
    this.#instance = instance;
    instances.set(this, instance);
  }

  #engine(): Engine {
    const { engine } = this.#instance;
    if (engine.isClosed) throw closedError(`The database ${this.name} has been closed.`);
    return engine;
  }

  /**
   * Replaces the stored history of commits with the current rows, and resolves when that is done. This rewrites a file,
   * or trims a cluster's log in etcd. It does nothing for a database that lives in the heap alone. Commits go on
   * meanwhile.
   *
   * @throws Rejects with a `HeapError` whose code is `ERR_CLOSED` if the database has been closed.
   * @throws Rejects with the `OvsdbError` `canceled` if a file's database is closed or converted meanwhile.
   * @throws Rejects with the file system's or etcd's error if writing fails.
   */
  async compact(): Promise<void> {
    await this.#engine().log.compact();
  }

  /**
   * Changes the schema, keeping the tables and columns that the old and the new schema both have. A new column gets its
   * type's default value, even if its constraints refuse that value. Rows that become garbage are deleted, so when you
   * mark the first table `isRoot`, mark every other table whose rows must stay without a reference.
   *
   * The rows are copied on this thread, and the heap needs room for both copies. Transactions are held back meanwhile,
   * while other threads go on reading. Afterwards all monitors, and the transactions that a `wait` blocks, fail with
   * the `OvsdbError` `canceled`.
   *
   * @param schema The new schema, as an object or as JSON text. It must have the same name as the old one.
   * @throws Rejects with a `TypeError` if `schema` is neither an object nor a string.
   * @throws Rejects with an `OvsdbError` if the schema is invalid or has another name, a kept value does not fit it, or
   *   the heap or the disk has no room. Nothing has changed then.
   * @throws Rejects with a `HeapError` whose code is `ERR_CLOSED` if the database has been closed.
   * @throws Rejects with an `Error` that says so if a cluster has not confirmed whether the conversion has committed.
   */
  async convert(schema: object | string): Promise<void> {
    await this.#engine().convert(schemaFrom('convert', schema));
  }

  /**
   * Closes this handle and the database, and resolves once the file or the connection to etcd is closed. Transactions
   * that the committing thread has received still finish, unless a `wait` blocks them. The rows are then freed, so a
   * database that lives in the heap alone is lost.
   *
   * This handle's monitors end. Other handles' monitors and calls fail with `ERR_CLOSED`; new calls on those handles
   * work once the database is opened again. Calling `close` again waits for the same closing.
   */
  override async close(): Promise<void> {
    await Promise.all([super.close(), this.#instance.close()]);
  }
}

/** Parses a schema given as an object or as JSON text. `subject` names the public call in a `TypeError`. */
export function schemaFrom(subject: string, schema: unknown): Schema {
  const isGiven = typeof schema === 'string' || Object.prototype.toString.call(schema) === '[object Object]';
  expect(isGiven, `${subject}: the schema`, 'an object or its JSON', schema);
  return withErrorPrefix('the schema', () =>
    typeof schema === 'string' ? Schema.parse(schema) : new Schema(parseJson(formatJson(schema))),
  );
}
