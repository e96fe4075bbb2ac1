// One client, and RFC 7047's methods.

import type { Socket } from 'node:net';
import type { Logger } from '../../../bindings/diagnostics/index.js';
import type { Message } from '../../../bindings/jsonrpc/message.js';
import type { DatabaseInstance } from '../../embedded/instance.js';
import { CommitInDoubt } from '../../engine/log.js';
import type { Pool } from '../../reads/pool.js';
import type { Client } from '../../transactions/operations.js';
import { forbidden } from '../../transactions/rbac.js';
import { OvsdbError, quote, syntaxError, toOvsdbError } from '../../values/error.js';
import type { Json } from '../../values/json.js';
import { isIdentifier } from '../../values/members.js';
import { Schema } from '../../values/schema.js';
import { Connection, type ConnectionHandler, formatId } from '../transport/connection.js';
import { commonName } from '../transport/tls.js';
import { type LockQueues, Locks } from './locks.js';
import { SessionMonitors } from './session-monitors.js';
import { SessionTransactions } from './session-transactions.js';

export const READ_ONLY = 'when database server is in read only mode';

/** What all sessions of a server share. */
export interface ServerContext {
  readonly id: string;
  readonly databases: ReadonlyMap<string, DatabaseInstance>;
  readonly locks: LockQueues;
  readonly pool: Pool;
  readonly logs: Record<'sessions' | 'messages', Logger>;
  readonly isReadOnly: boolean;
  /** Something to await if `_Server` is behind, such as after the process was paused. */
  refreshServerDatabase(): Promise<void> | undefined;
}

/** What the remote that a session came by says of it. */
export interface SessionPolicy {
  readonly target: string;
  readonly isReadOnly: boolean;
  /** Empty for none. */
  readonly role: string;
}

export class Session implements ConnectionHandler {
  readonly connection: Connection;
  readonly locks: Locks;
  readonly monitors: SessionMonitors;
  readonly transactions: SessionTransactions;
  readonly closed: Promise<Error | undefined>;
  /** Whether it hears of changes to the databases, rather than being disconnected. */
  isChangeAware = false;
  readonly #context: ServerContext;
  readonly #policy: SessionPolicy;
  readonly #name: string | undefined;
  /** Lock events for a client that is not reading: a `stolen` and a `locked` in a row come to nothing. */
  readonly #lockEvents = new Map<string, string>();
  #awaited = 0;
  #hasRefreshed = false;
  #onClose!: (fault: Error | undefined) => void;

  constructor(context: ServerContext, socket: Socket, policy: SessionPolicy) {
    this.#context = context;
    this.#policy = policy;
    this.#name = commonName(socket);
    this.connection = new Connection(socket, this);
    this.locks = new Locks(context.locks, (event, name) => this.#announceLock(event, name));
    this.monitors = new SessionMonitors(this.connection, context.pool);
    this.transactions = new SessionTransactions(this.connection, context.pool, this.monitors);
    this.closed = new Promise((resolve) => {
      this.#onClose = resolve;
    });
  }

  get isBusy(): boolean {
    return this.transactions.isBusy || this.#awaited > 0;
  }

  /** A lock's last holder may have a commit on its way to the log, which the next must see. */
  get #pendingAppends(): Promise<unknown> | undefined {
    const all = [...this.#context.databases.values()].flatMap(({ engine }) => engine.pendingAppend ?? []);
    return all.length > 0 ? Promise.allSettled(all) : undefined;
  }

  /** Holds back this client's further requests, and its lock events, until the work is done. */
  #await(work: Promise<unknown>): void {
    this.#awaited++;
    work.finally(() => {
      this.#awaited--;
      this.#sendLockEvents();
      this.connection.resume();
    });
  }

  #announceLock(event: string, name: string): void {
    if (!this.#lockEvents.delete(name)) this.#lockEvents.set(name, event);
    const pendingAppend = this.#pendingAppends;
    if (pendingAppend) this.#await(pendingAppend);
    else this.#sendLockEvents();
  }

  #sendLockEvents(): void {
    if (this.#awaited > 0 || this.connection.outbox.isBacklogged) return;
    for (const [name, event] of this.#lockEvents) this.connection.notify(event, `"${name}"`);
    this.#lockEvents.clear();
  }

  onRoom(): void {
    this.#sendLockEvents();
    this.monitors.catchUp();
  }

  onClose(fault: Error | undefined): void {
    this.monitors.cancelAll();
    this.transactions.cancelAll();
    this.locks.unlockAll();
    const { code } = Object(fault);
    if (fault && code !== 'ECONNRESET' && code !== 'EPIPE') {
      this.#context.logs.sessions.warn(`${this.#policy.target}: a connection was dropped: ${fault.message}`);
    }
    this.#onClose(fault);
  }

  /** The database has been converted, added or removed. */
  onDatabaseChange(instance: DatabaseInstance): void {
    this.transactions.cancelAll(instance);
    const names = this.monitors.cancelAll(instance);
    if (!this.isChangeAware) return void this.connection.end();
    for (const name of names) this.connection.notify('monitor_canceled', name);
  }

  receive(message: Message, bytes: number): boolean {
    if (message.type === 'reply') return true;
    const { method } = message;
    const params = message.params as Json[];
    if (message.type === 'notification') {
      if (method === 'cancel' && params.length === 1) this.transactions.cancel(formatId(params[0]));
      return true;
    }
    const id = formatId(message.id);
    if (this.#awaited > 0) return false;
    const refreshing =
      params[0] === '_Server' && !this.#hasRefreshed ? this.#context.refreshServerDatabase() : undefined;
    this.#hasRefreshed = refreshing !== undefined;
    if (refreshing) {
      this.#await(refreshing);
      return false;
    }
    const operations = method === 'transact' ? params.slice(1) : undefined;
    const instance = operations && this.#context.databases.get(params[0] as string);
    if (operations ? !this.transactions.admits(id, instance, operations) : this.isBusy) return false;
    const { messages } = this.#context.logs;
    if (messages.isEnabled('dbg')) messages.dbg(`${this.#policy.target}: request ${id}: ${method} ${quote(params)}`);
    try {
      if (operations)
        this.transactions.start(
          id,
          this.#instanceOf(params),
          operations,
          this.#clientOf(instance as DatabaseInstance),
          bytes,
        );
      const result = operations ? undefined : this.#call(id, method, params);
      if (result !== undefined) this.connection.reply(id, result);
    } catch (error) {
      this.connection.replyWithError(id, toOvsdbError(error));
    }
    return true;
  }

  #instanceOf(params: Json[]): DatabaseInstance {
    const [name] = params;
    if (typeof name !== 'string') throw syntaxError("the first parameter must be a database's name", params);
    const instance = this.#context.databases.get(name);
    if (instance) return instance;
    throw new OvsdbError('unknown database', `this server has no database ${quote(name)}`, name);
  }

  get #isReadOnly(): boolean {
    return this.#policy.isReadOnly || this.#context.isReadOnly;
  }

  /** Asked when the transaction runs, which may be long after its request. */
  #clientOf(instance: DatabaseInstance): Client {
    const session = this;
    return {
      get readOnlyReason() {
        return session.#isReadOnly ? READ_ONLY : instance.readOnlyReason;
      },
      get identity() {
        const { role } = session.#policy;
        return role ? { role, id: session.#name } : undefined;
      },
      ownsLock: (name) => this.locks.owns(name),
    };
  }

  /** The JSON of the result, or `undefined` if the method answers for itself. */
  #call(id: string, method: string, params: Json[]): string | undefined {
    const { connection, monitors } = this;
    switch (method) {
      case 'echo':
        return formatId(params);
      case 'list_dbs':
        return JSON.stringify([...this.#context.databases.keys()]);
      case 'get_schema':
        return this.#instanceOf(params).engine.schema.text;
      case 'get_server_id':
        return `"${this.#context.id}"`;
      case 'monitor':
        return void monitors.create(id, this.#instanceOf(params), params, 1);
      case 'monitor_cond':
        return void monitors.create(id, this.#instanceOf(params), params, 2);
      case 'monitor_cond_since':
        return void monitors.create(id, this.#instanceOf(params), params, 3);
      case 'monitor_cond_change':
        monitors.changeConditions(params);
        return '{}';
      case 'monitor_cancel':
        if (params.length === 1 && monitors.cancel(formatId(params[0]))) return '{}';
        return void connection.replyWithError(id, params.length === 1 ? 'unknown monitor' : 'invalid parameters');
      case 'lock':
      case 'steal': {
        const result = `{"locked":${this.locks.request(this.#lockName(params), method === 'steal')}}`;
        const pendingAppend = this.#pendingAppends;
        return pendingAppend ? void this.#await(pendingAppend.then(() => connection.reply(id, result))) : result;
      }
      case 'unlock':
        this.locks.unlock(this.#lockName(params));
        return '{}';
      case 'set_db_change_aware':
        if (params.length !== 1 || typeof params[0] !== 'boolean') throw syntaxError('expected true or false', params);
        this.isChangeAware = params[0];
        return '{}';
      case 'convert':
        return void this.#convert(id, this.#instanceOf(params), params);
      default:
        return void connection.replyWithError(id, 'unknown method');
    }
  }

  #lockName(params: Json[]): string {
    if (this.#isReadOnly) throw new OvsdbError('not allowed', `locks are not allowed ${READ_ONLY}`);
    if (params.length === 1 && isIdentifier(params[0])) return params[0];
    throw syntaxError("the one parameter must be a lock's name, of letters, digits and underscores", params);
  }

  #convert(id: string, instance: DatabaseInstance, params: Json[]): void {
    const { readOnlyReason, identity } = this.#clientOf(instance);
    if (identity) throw forbidden(identity, 'convert a database');
    if (readOnlyReason) throw new OvsdbError('not allowed', `convert is not allowed ${readOnlyReason}`);
    if (params.length !== 2) throw syntaxError('the parameters must be a name and a schema', params);
    const schema = new Schema(params[1]);
    this.#await(
      instance.engine.convert(schema).then(
        () => this.connection.reply(id, '{}'),
        (error) =>
          error instanceof CommitInDoubt ? this.connection.drop(error) : this.connection.replyWithError(id, error),
      ),
    );
  }
}
