// A database on its committing thread, with all that serves it there.

import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import { Committer } from '../engine/committer.js';
import { Engine } from '../engine/engine.js';
import type { Storage } from '../engine/storage.js';
import { Monitors } from '../monitors/monitor.js';
import { closedError } from '../rows/catalog.js';
import { withErrorPrefix } from '../values/error.js';
import { formatJson, parseJson } from '../values/json.js';
import { Schema } from '../values/schema.js';
import { expect } from './arguments.js';
import { Database } from './database.js';
import { RequestClient } from './rpc/request-client.js';
import { RequestServer } from './rpc/request-server.js';
import { ThreadSession } from './rpc/thread-session.js';

export class DatabaseInstance {
  readonly name: string;
  readonly engine: Engine;
  readonly monitors: Monitors;
  /** Why nobody may write, as the end of a sentence. */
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
    const client = {
      get readOnlyReason() {
        return instance.readOnlyReason;
      },
      ownsLock: () => false,
    };
    const session = new ThreadSession(engine, client, requestClient.receive);
    requestClient.endTerm();
    requestClient.direct = (message) => session.receive(message);
    this.#requestServer = new RequestServer(engine, client);
    // If the thread detaches, its file must not stay locked.
    this.#requestServer.ended.then(() => this.close().catch(() => {}));
  }

  /** With only a schema there is no log. `key` is what the heap knows the database by. */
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
      committer?.close(!storage);
      throw error;
    }
  }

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

export const instances = new WeakMap<object, DatabaseInstance>();

/** A database on the thread that has opened it, and that commits for all. It keeps that thread alive until `close`. */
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

  /** Replaces the stored history of commits with the rows as they are. Commits go on meanwhile. */
  async compact(): Promise<void> {
    await this.#engine().log.compact();
  }

  /** Changes the schema, and keeps the tables and columns that both have. If a row does not fit, nothing changes. */
  async convert(schema: object | string): Promise<void> {
    await this.#engine().convert(schemaFrom('convert', schema));
  }

  override async close(): Promise<void> {
    await Promise.all([super.close(), this.#instance.close()]);
  }
}

/** From a schema's JSON, as an object or as text. */
export function schemaFrom(subject: string, schema: unknown): Schema {
  const isGiven = typeof schema === 'string' || Object.prototype.toString.call(schema) === '[object Object]';
  expect(isGiven, `${subject}: the schema`, 'an object or its JSON', schema);
  return withErrorPrefix('the schema', () =>
    typeof schema === 'string' ? Schema.parse(schema) : new Schema(parseJson(formatJson(schema))),
  );
}
