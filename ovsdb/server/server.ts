// The core of a server: the databases that it offers, its sessions, and what those share. It opens no socket itself;
// each `Remote` passes its connections to `accept`.

import type { Socket } from 'node:net';
import { type Logger, logger } from '../../bindings/diagnostics/index.js';
import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import type { DatabaseInstance } from '../embedded/instance.js';
import type { Observer } from '../engine/engine.js';
import { Pool } from '../reads/pool.js';
import type { Commit } from '../transactions/commit.js';
import { OvsdbError } from '../values/error.js';
import { randomUuid } from '../values/uuid.js';
import { updateBudget } from './memory-budget.js';
import { ServerDatabase } from './server-database.js';
import { backlogHolder } from './sessions/backlog-holder.js';
import type { LockQueues } from './sessions/locks.js';
import { Reads } from './sessions/reads.js';
import { type ServerContext, Session, type SessionPolicy } from './sessions/session.js';
import { StallLog } from './stall-log.js';

export class Server implements ServerContext {
  /** The result of `get_server_id`. */
  readonly id = randomUuid();
  readonly heap: SharedHeap;
  /** The databases by name, including `_Server`. */
  readonly databases = new Map<string, DatabaseInstance>();
  readonly sessions = new Set<Session>();
  readonly locks: LockQueues = new Map();
  readonly pool: Pool;
  readonly reads: Reads;
  readonly stalls: StallLog;
  readonly logs: Record<'sessions' | 'messages' | 'reconnect' | 'tls' | 'replication', Logger>;
  /** Listeners that are called when a database has been added, removed or converted. */
  readonly onChange = new Set<(instance: DatabaseInstance) => void>();
  /** Listeners that are called for each commit that changes any of the databases. */
  readonly onCommit = new Set<(commit: Commit, instance: DatabaseInstance) => void>();
  /** Listeners that are called after each batch of any database, with the time that the batch took. */
  readonly onBatch = new Set<(milliseconds: number) => void>();
  /** Listeners that are called after each compaction of any database. */
  readonly onCompacted = new Set<() => void>();
  /** Called when a remote has started to listen. `port` is `undefined` for a Unix socket. */
  onListening: (target: string, port: number | undefined) => void = () => {};
  /** Whether all clients are refused writes, conversions and locks, as they are on a backup. */
  isReadOnly = false;
  /** While this is false, `monitor_cond` and its relatives are unknown methods. */
  hasConditionalMonitors = true;
  /**
   * Whether a change to a database disconnects all clients that are not change-aware, as in Open vSwitch, or only those
   * that have used that database.
   */
  dropsBystanders = true;
  readonly #observers = new Map<DatabaseInstance, Observer>();
  #serverDatabase!: ServerDatabase;

  private constructor(heap: SharedHeap, threads: number) {
    this.heap = heap;
    this.pool = new Pool(heap, threads);
    this.reads = new Reads(this.pool);
    // The loggers are named after ovsdb-server's modules, so that operators' log settings still apply.
    const limited = (module: string): Logger => logger(heap, module).rateLimited({ perMinute: 60, burst: 60 });
    this.logs = {
      sessions: limited('ovsdb_jsonrpc_server'),
      messages: logger(heap, 'jsonrpc'),
      reconnect: limited('reconnect'),
      tls: limited('stream_ssl'),
      replication: limited('replication'),
    };
    this.stalls = new StallLog(limited('timeval'));
  }

  /** Creates a server whose only database is `_Server`. `threads` is the most workers to start for long reads. */
  static async start(heap: SharedHeap, threads: number): Promise<Server> {
    const server = new Server(heap, threads);
    server.#serverDatabase = await ServerDatabase.open(heap, server.databases);
    await server.add(server.#serverDatabase.instance);
    return server;
  }

  /**
   * Serves a database until that database is closed. Resolves once `_Server` has been refreshed, and throws at once if
   * the name is taken.
   */
  add(instance: DatabaseInstance): Promise<void> {
    if (this.databases.has(instance.name)) {
      throw new OvsdbError('ovsdb error', `the server already has a database named ${instance.name}`);
    }
    const backlog = backlogHolder(instance.monitors);
    const observer: Observer = {
      onStall: (cause, milliseconds) => this.stalls.report(`${instance.name}: ${cause}`, milliseconds),
      onReset: () => void (instance.engine.isClosed ? this.#remove(instance) : this.#announce(instance)),
      onCommit: (commit) => {
        for (const listener of this.onCommit) listener(commit, instance);
      },
      onMembership: () => this.#serverDatabase.refreshSoon(),
      onCompacted: () => {
        for (const listener of this.onCompacted) listener();
      },
      onBatch: (milliseconds) => {
        updateBudget(backlog);
        this.reads.checkPins(instance.engine.committer);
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

  /**
   * Tells the sessions, the `onChange` listeners and `_Server` that a database has been added, removed or converted.
   */
  #announce(instance: DatabaseInstance): Promise<void> {
    for (const session of this.sessions) session.onDatabaseChange(instance);
    for (const listener of [...this.onChange]) listener(instance);
    return this.#serverDatabase.refresh();
  }

  refreshServerDatabase(): Promise<void> | undefined {
    return this.#serverDatabase.isStale ? this.#serverDatabase.refresh() : undefined;
  }

  /** Starts a session on a connected socket. On a TLS socket, the handshake must be complete. */
  accept(socket: Socket, policy: SessionPolicy): Session {
    const session = new Session(this, socket, policy);
    this.sessions.add(session);
    session.closed.then(() => this.sessions.delete(session));
    return session;
  }

  /** Ends every session. The remotes stay, so clients can connect again, and outgoing remotes do so by themselves. */
  reconnect(): void {
    for (const session of this.sessions) session.connection.end();
  }

  /**
   * Ends every session, stops the read workers and closes `_Server`. The other databases stay open. The caller must
   * close the remotes first, so that no new session starts.
   */
  async close(): Promise<void> {
    for (const [instance, observer] of this.#observers) instance.engine.observers.delete(observer);
    this.stalls.close();
    this.reconnect();
    await Promise.all(Array.from(this.sessions, ({ closed }) => closed));
    await Promise.all([this.pool.close(), this.#serverDatabase.close()]);
  }
}
