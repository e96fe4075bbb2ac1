// The databases that a server offers, and its sessions.

import type { Socket } from 'node:net';
import { type Logger, logger } from '../../bindings/diagnostics/index.js';
import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import type { DatabaseInstance } from '../embedded/instance.js';
import type { Observer } from '../engine/engine.js';
import { Pool } from '../reads/pool.js';
import type { Commit } from '../transactions/commit.js';
import { OvsdbError } from '../values/error.js';
import { randomUuid } from '../values/uuid.js';
import { ServerDatabase } from './server-database.js';
import type { LockQueues } from './sessions/locks.js';
import { type ServerContext, Session, type SessionPolicy } from './sessions/session.js';

export class Server implements ServerContext {
  readonly id = randomUuid();
  readonly heap: SharedHeap;
  readonly databases = new Map<string, DatabaseInstance>();
  readonly sessions = new Set<Session>();
  readonly locks: LockQueues = new Map();
  readonly pool: Pool;
  readonly logs: Record<'sessions' | 'messages' | 'reconnect' | 'tls' | 'replication', Logger>;
  /** Called when a database has been added, removed or converted. */
  readonly onChange = new Set<() => void>();
  /** Called for the commits and batches of all databases. */
  readonly onCommit = new Set<(commit: Commit) => void>();
  readonly onBatch = new Set<(milliseconds: number) => void>();
  onListening: (target: string, port: number | undefined) => void = () => {};
  isReadOnly = false;
  readonly #observers = new Map<DatabaseInstance, Observer>();
  #serverDatabase!: ServerDatabase;

  private constructor(heap: SharedHeap, threads: number) {
    this.heap = heap;
    this.pool = new Pool(heap, threads);
    // Under the names of ovsdb-server's modules, which operators' settings use.
    const limited = (module: string): Logger => logger(heap, module).rateLimited({ perMinute: 60, burst: 60 });
    this.logs = {
      sessions: limited('ovsdb_jsonrpc_server'),
      messages: logger(heap, 'jsonrpc'),
      reconnect: limited('reconnect'),
      tls: limited('stream_ssl'),
      replication: limited('replication'),
    };
  }

  static async start(heap: SharedHeap, threads: number): Promise<Server> {
    const server = new Server(heap, threads);
    server.#serverDatabase = await ServerDatabase.open(heap, server.databases);
    await server.add(server.#serverDatabase.instance);
    return server;
  }

  add(instance: DatabaseInstance): Promise<void> {
    if (this.databases.has(instance.name)) {
      throw new OvsdbError('ovsdb error', `the server already has a database named ${instance.name}`);
    }
    const observer: Observer = {
      onReset: () => void (instance.engine.isClosed ? this.#remove(instance) : this.#announce(instance)),
      onCommit: (commit) => {
        for (const listener of this.onCommit) listener(commit);
      },
      onMembership: () => void this.refreshServerDatabase(),
      onBatch: (milliseconds) => {
        for (const listener of this.onBatch) listener(milliseconds);
      },
    };
    this.databases.set(instance.name, instance);
    this.#observers.set(instance, observer);
    instance.engine.observers.add(observer);
    return this.#announce(instance);
  }

  #remove(instance: DatabaseInstance): Promise<void> {
    instance.engine.observers.delete(this.#observers.get(instance) as Observer);
    this.#observers.delete(instance);
    this.databases.delete(instance.name);
    return this.#announce(instance);
  }

  #announce(instance: DatabaseInstance): Promise<void> {
    for (const session of this.sessions) session.onDatabaseChange(instance);
    for (const listener of this.onChange) listener();
    return this.#serverDatabase.refresh();
  }

  refreshServerDatabase(): Promise<void> | undefined {
    return this.#serverDatabase.isStale ? this.#serverDatabase.refresh() : undefined;
  }

  accept(socket: Socket, policy: SessionPolicy): Session {
    const session = new Session(this, socket, policy);
    this.sessions.add(session);
    session.closed.then(() => this.sessions.delete(session));
    return session;
  }

  /** Ends every session. Outgoing ones are made again. */
  reconnect(): void {
    for (const session of this.sessions) session.connection.end();
  }

  /** Leaves the databases open. */
  async close(): Promise<void> {
    for (const [instance, observer] of this.#observers) instance.engine.observers.delete(observer);
    this.reconnect();
    await Promise.all(Array.from(this.sessions, ({ closed }) => closed));
    await Promise.all([this.pool.close(), this.#serverDatabase.close()]);
  }
}
