// An open database on its committing thread.

import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import { Committer } from '../engine/committer.js';
import { Engine } from '../engine/engine.js';
import type { Storage } from '../engine/storage.js';
import { Monitors } from '../monitors/monitor.js';
import type { Client } from '../transactions/operations.js';
import { Schema } from '../values/schema.js';
import { RequestClient } from './rpc/request-client.js';
import { RequestServer } from './rpc/request-server.js';
import { ThreadSession } from './rpc/thread-session.js';
import { Turns } from './rpc/turns.js';
import { LocalWritePath, type WritePath } from './rpc/write-path.js';

export interface InstanceOptions {
  /** The database's name in the heap, by default the name in its schema. */
  key?: string;
  secondaryIndexes?: Record<string, string[][]>;
  /**
   * Runs once the rows are loaded, before any thread can send a transaction. If it throws, the database is not opened.
   */
  prepare?(engine: Engine): Promise<void>;
  /** Where transactions go, by default to the engine. */
  path?: WritePath;
}

/** Owns an open database's engine, its monitors for socket clients, and the request server for other threads. */
export class DatabaseInstance {
  readonly name: string;
  readonly engine: Engine;
  readonly monitors: Monitors;
  readonly requestClient: RequestClient;
  readonly path: WritePath;
  /** Set while clients may not write. It completes the error message "insert operation not allowed ...". */
  readOnlyReason: string | undefined;
  readonly #requestServer: RequestServer;
  #closing: Promise<void> | undefined;

  private constructor(requestClient: RequestClient, engine: Engine, monitors: Monitors, path: WritePath) {
    this.name = engine.schema.name;
    this.engine = engine;
    this.monitors = monitors;
    this.path = path;
    this.requestClient = requestClient;
    engine.committer.open();
    const instance = this;
    const newClient = (): Client => ({
      name: 'a thread',
      get readOnlyReason() {
        return instance.readOnlyReason;
      },
      acceptsTableAndColumn: true,
      ownsLock: () => false,
    });
    const context = { engine, path, turns: new Turns(path) };
    const session = new ThreadSession(context, newClient(), requestClient.receive);
    // This thread may have been a client of an earlier committing thread. From here on it serves its own requests.
    requestClient.endTerm();
    requestClient.direct = (message) => session.receive(message);
    this.#requestServer = new RequestServer(context, newClient);
    // The request server ends if this thread detaches from the heap, and the file must not stay locked then. No error
    // needs reporting here: after a detach `close` always rejects with ERR_CLOSED, and otherwise `close` has been
    // called already, and its caller has the same promise.
    this.#requestServer.ended.then(() => this.close().catch(() => {}));
  }

  /**
   * Makes this thread the committing thread of a database, and loads the rows from `source`. If `source` is only a
   * schema, nothing is stored, and any rows that a dead committing thread has left in the heap are taken over.
   */
  static async open(
    heap: SharedHeap,
    source: Storage | Schema,
    options: InstanceOptions = {},
  ): Promise<DatabaseInstance> {
    const { key = source.name, secondaryIndexes = {} } = options;
    const storage = source instanceof Schema ? undefined : source;
    let committer: Committer | undefined;
    /** Set once the engine's log has taken over what the storage holds open. */
    let loaded: Engine | undefined;
    try {
      const requestClient = RequestClient.of(heap, key);
      committer = await Committer.claim(requestClient.reader);
      committer.settings = { ...storage?.settings, secondaryIndexes };
      const engine = new Engine(committer);
      const monitors = new Monitors();
      engine.observers.add(monitors);
      const { disconnected } = committer.catalog;
      disconnected.store(0);
      engine.observers.add({
        onMembership: () =>
          disconnected.store((engine.log.membership ?? engine.log.source)?.isConnected === false ? 1 : 0),
      });
      if (storage || !committer.inherit()) {
        committer.clear();
        await (storage ? storage.load(engine) : engine.replace(source as Schema, () => {}, true));
      } else if (!committer.hasSettings) {
        await engine.replace(engine.schema, (loader) => engine.committer.convertInto(loader), true);
      }
      loaded = engine;
      await options.prepare?.(engine);
      return new DatabaseInstance(requestClient, engine, monitors, options.path ?? new LocalWritePath(engine));
    } catch (error) {
      await (loaded ? loaded.close() : storage?.abandon());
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
      this.requestClient.direct = undefined;
      this.requestClient.endTerm();
      this.engine.committer.close();
    });
    return this.#closing;
  }
}
