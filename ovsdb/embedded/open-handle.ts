// The public handle that `openDatabase` returns.

import type { Engine } from '../engine/engine.js';
import { closedError } from '../rows/catalog.js';
import { Database } from './database.js';
import type { DatabaseInstance } from './instance.js';
import { schemaFrom } from './schema-checks.js';
import type { AnySchema, SchemaDefinition } from './schema-types.js';

/**
 * The instance behind each `OpenDatabase`, so that `serveOvsdb` can reach it without a public property.
 * @internal
 */
export const instances = new WeakMap<object, DatabaseInstance>();

/**
 * The handle that `openDatabase` returns: a `Database` that can also compact, convert and close the database. Its
 * thread commits for all threads, and is kept alive until `close`.
 */
export class OpenDatabase<S extends SchemaDefinition = AnySchema> extends Database<S> {
  readonly #instance: DatabaseInstance;

  /** @internal */
  constructor(instance: DatabaseInstance) {
    super(instance.requestClient, instance.name);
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
