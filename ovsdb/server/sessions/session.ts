// A session: the server's state for one connected client, and the dispatch of its requests to the methods of RFC 7047
// and Open vSwitch's extensions.

import type { Socket } from 'node:net';
import type { Logger } from '../../../bindings/diagnostics/index.js';
import { ProtocolError } from '../../../bindings/jsonrpc/framing.js';
import type { Message } from '../../../bindings/jsonrpc/message.js';
import type { DatabaseInstance } from '../../embedded/instance.js';
import { CommitInDoubt } from '../../engine/log.js';
import { type Client, mayWrite } from '../../transactions/operations.js';
import { forbidden } from '../../transactions/rbac.js';
import {
  Connection,
  type ConnectionHandler,
  formatId,
  type MessageSize,
  replyOpening,
} from '../../transport/connection.js';
import { peerName } from '../../transport/sockets.js';
import { sendTexts } from '../../transport/streaming.js';
import { commonName } from '../../transport/tls.js';
import { OvsdbError, quote, syntaxError, toOvsdbError } from '../../values/error.js';
import { formatInPieces, type Json } from '../../values/json.js';
import { isIdentifier } from '../../values/members.js';
import { Schema } from '../../values/schema.js';
import { MAX_ID_LENGTH, MAX_TRANSACTION_MS } from '../limits.js';
import { type MemoryHolder, TRANSACTION_BYTES, updateBudget } from '../memory-budget.js';
import type { StallLog } from '../stall-log.js';
import { formatShortId } from './ids.js';
import { type LockQueues, Locks } from './locks.js';
import type { Reads } from './reads.js';
import { SessionMonitors } from './session-monitors.js';
import { SessionTransactions } from './session-transactions.js';

/** The end of the error message that refuses a write, a conversion or a lock on a read-only server or remote. */
export const READ_ONLY = 'when database server is in read only mode';

const TRANSACTION_LIMITS = { bytes: TRANSACTION_BYTES, milliseconds: MAX_TRANSACTION_MS };
/** The reply to an `echo` is formatted in pieces of this many characters. */
const ECHO_PIECE = 16_384;

/** The methods besides `transact` whose result a cluster's leader must not take from stale rows. */
const FRESH_METHODS = new Set(['monitor', 'monitor_cond', 'monitor_cond_since', 'get_schema']);

/** What all sessions of a server share. */
export interface ServerContext {
  readonly id: string;
  readonly databases: ReadonlyMap<string, DatabaseInstance>;
  readonly locks: LockQueues;
  readonly reads: Reads;
  readonly stalls: StallLog;
  readonly logs: Record<'sessions' | 'messages', Logger>;
  readonly isReadOnly: boolean;
  readonly hasConditionalMonitors: boolean;
  readonly dropsBystanders: boolean;
  /**
   * Starts to refresh `_Server` if it is out of date, as it can be after the process was paused. Returns a promise of
   * that refresh, or `undefined` if none is needed.
   */
  refreshServerDatabase(): Promise<void> | undefined;
}

/** The settings that a session takes from the remote that it came through. They can change while the session runs. */
export interface SessionPolicy {
  /** The remote's target, which names the session in the log. */
  readonly target: string;
  readonly isReadOnly: boolean;
  /** The client's role for role-based access control, or an empty string if its access is not restricted by role. */
  readonly role: string;
}

/**
 * A session starts requests in the order of their arrival. It is in one of these states:
 *
 * - Idle: any request is handled at once. Transactions that a `wait` blocks may be outstanding.
 * - Transacting (`transactions.isBusy`): transactions are in flight. Another may join them if
 *   `SessionTransactions.admits` allows it. Any other request is put off until each of them has been answered or has
 *   been blocked by a `wait`.
 * - Suspended (`#suspensions` is above 0): the session waits for a conversion, for a refresh of `_Server`, for a
 *   cluster's leader to catch up before a read, or for the log before it reports on a lock. All requests and lock
 *   notifications are put off until that is done. Transactions that were in flight go on meanwhile.
 * - Closed: the connection has closed. The monitors and blocked transactions are canceled, the locks are released, and
 *   `closed` resolves. Transactions that were in flight may still commit.
 *
 * A request that is put off stays in the `Connection`, which reads nothing further until the request is accepted.
 */
export class Session implements ConnectionHandler, MemoryHolder {
  /** Names the session in the log: its remote, and its peer's address. */
  readonly name: string;
  readonly connection: Connection;
  readonly locks: Locks;
  readonly monitors: SessionMonitors;
  readonly transactions: SessionTransactions;
  /** Resolves when the connection has closed, with the error that ended it, if any. */
  readonly closed: Promise<Error | undefined>;
  /**
   * Set by `set_db_change_aware`. When a database is added, removed or converted, a client that is change-aware is told
   * which monitors were canceled, and any other client is disconnected.
   */
  isChangeAware = false;
  readonly #context: ServerContext;
  readonly #policy: SessionPolicy;
  /** The common name in the client's verified TLS certificate, which is its id for role-based access control. */
  readonly #commonName: string | undefined;
  /**
   * The lock notifications that have not been sent yet, by the lock's name. A `stolen` and a `locked` for the same lock
   * cancel each other, so the map stays bounded if the client does not read.
   */
  readonly #lockEvents = new Map<string, string>();
  /** The client's rights in each database to which it has sent a request. */
  readonly #clients = new WeakMap<DatabaseInstance, Client>();
  /** The databases that the client's requests have named. */
  readonly #used = new WeakSet<DatabaseInstance>();
  #isEvicted = false;
  /** How many promises the session is suspended on. */
  #suspensions = 0;
  /** True if the request that was put off has waited for a refresh of `_Server`, so that it does not wait again. */
  #hasRefreshed = false;
  #resolveClosed!: (fault: Error | undefined) => void;

  constructor(context: ServerContext, socket: Socket, policy: SessionPolicy) {
    this.#context = context;
    this.#policy = policy;
    this.#commonName = commonName(socket);
    this.name = `${policy.target}: ${peerName(socket)}`;
    this.connection = new Connection(socket, this);
    this.locks = new Locks(context.locks, (event, name) => this.#announceLock(event, name));
    this.monitors = new SessionMonitors(this.connection, context.reads);
    this.transactions = new SessionTransactions(
      this.connection,
      context.reads,
      this.monitors,
      () => this.isChangeAware,
    );
    this.closed = new Promise((resolve) => {
      this.#resolveClosed = resolve;
    });
  }

  get isBusy(): boolean {
    return this.transactions.isBusy || this.#suspensions > 0;
  }

  get heldBytes(): number {
    if (this.#isEvicted) return 0;
    return this.connection.heldBytes + this.monitors.heldBytes + this.transactions.heldBytes + this.locks.heldBytes;
  }

  /**
   * Drops the connection, and also the transactions that have not started or only read, which would otherwise still
   * run.
   */
  evict(error: Error): void {
    this.#isEvicted = true;
    this.connection.drop(error);
    for (const instance of this.#context.databases.values()) instance.engine.withdraw(this.#clientOf(instance));
  }

  onGrowth(): void {
    updateBudget(this);
  }

  onStall(message: Message | undefined, milliseconds: number): void {
    const what =
      message && 'method' in message ? `${quote(message.method)} ${quote(message.params as Json[])}` : 'parsing';
    this.#context.stalls.report(`a message from ${this.name}: ${what}`, milliseconds);
  }

  /**
   * A promise that resolves once the batches that are now under way in any database have finished, or
   * `undefined` if there are none. A lock's new owner is told only after that, because it must see any commit that the
   * previous owner had under way.
   */
  get #pendingBatches(): Promise<unknown> | undefined {
    const all = [...this.#context.databases.values()].flatMap(({ engine }) => engine.pendingBatch ?? []);
    return all.length > 0 ? Promise.allSettled(all) : undefined;
  }

  /** Suspends the session until `work` is done. `work` must not reject. */
  #suspendUntil(work: Promise<unknown>): void {
    this.#suspensions++;
    work.finally(() => {
      this.#suspensions--;
      this.#sendLockEvents();
      this.connection.resume();
    });
  }

  /** Queues a `locked` or `stolen` notification, and sends it as soon as it may be sent. */
  #announceLock(event: string, name: string): void {
    if (!this.#lockEvents.delete(name)) this.#lockEvents.set(name, event);
    const pendingBatch = this.#pendingBatches;
    if (pendingBatch) this.#suspendUntil(pendingBatch);
    else this.#sendLockEvents();
  }

  /** Unless `isForced`, the notifications wait while the connection is backlogged. */
  #sendLockEvents(isForced = false): void {
    if (this.#lockEvents.size === 0 || this.#suspensions > 0) return;
    if (!isForced && this.connection.outbox.isBacklogged) return;
    this.monitors.catchUp();
    for (const [name, event] of this.#lockEvents) this.connection.notify(event, `"${name}"`);
    this.#lockEvents.clear();
  }

  onRoom(): void {
    this.monitors.catchUp();
    this.#sendLockEvents(true);
  }

  onClose(fault: Error | undefined): void {
    this.monitors.cancelAll();
    this.locks.unlockAll();
    this.transactions.onClose(() => updateBudget(this));
    const { code } = Object(fault);
    // A reset or a broken pipe only means that the client has gone, which is not worth a warning.
    if (fault && code !== 'ECONNRESET' && code !== 'EPIPE') {
      this.#context.logs.sessions.warn(`${this.name}: a connection was dropped: ${fault.message}`);
    }
    this.#resolveClosed(fault);
  }

  /** Called when a database has been added, removed or converted. Cancels the session's monitors and waits on it. */
  onDatabaseChange(instance: DatabaseInstance): void {
    this.transactions.cancelAll(instance);
    const names = this.monitors.cancelAll(instance);
    if (!this.isChangeAware && (this.#context.dropsBystanders || this.#used.has(instance)))
      return void this.connection.end();
    for (const name of names) this.connection.notify('monitor_canceled', name);
  }

  receive(message: Message, size: MessageSize): boolean {
    if (message.type === 'reply') return true;
    const { method } = message;
    const params = message.params as Json[];
    if (message.type === 'notification') {
      if (method === 'cancel' && params.length === 1) this.transactions.cancel(formatShortId(params[0]) ?? '');
      return true;
    }
    const id = formatShortId(message.id);
    if (id === undefined) throw new ProtocolError(`a request's id may have ${MAX_ID_LENGTH} characters`);
    if (this.#suspensions > 0) return false;
    // A request about `_Server` first waits for that database to be brought up to date, and is then offered again.
    const refreshing =
      params[0] === '_Server' && !this.#hasRefreshed ? this.#context.refreshServerDatabase() : undefined;
    this.#hasRefreshed = refreshing !== undefined;
    if (refreshing) {
      this.#suspendUntil(refreshing);
      return false;
    }
    const operations = method === 'transact' ? params.slice(1) : undefined;
    const instance = operations && this.#context.databases.get(params[0] as string);
    if (operations ? !this.transactions.admits(id, instance, operations) : this.isBusy) return false;
    const catchingUp = this.#catchUpFor(method, params);
    if (catchingUp) {
      this.#suspendUntil(catchingUp);
      return false;
    }
    const { messages } = this.#context.logs;
    if (messages.isEnabled('dbg'))
      messages.dbg(`${this.name}: request ${id}: ${method.slice(0, MAX_ID_LENGTH)} ${quote(params)}`);
    try {
      if (operations)
        this.transactions.start(
          id,
          this.#instanceOf(params),
          operations,
          this.#clientOf(instance as DatabaseInstance),
          size,
        );
      const result = operations ? undefined : this.#call(id, method, params, size);
      if (result !== undefined) this.connection.reply(id, result);
    } catch (error) {
      this.connection.replyWithError(id, toOvsdbError(error));
    }
    return true;
  }

  /**
   * Reads on a cluster's leader are fresh. If this request is such a read and the rows may lack a commit, returns a
   * promise after which the request must be offered again. A transaction that may write is checked when it commits.
   */
  #catchUpFor(method: string, params: Json[]): Promise<void> | undefined {
    const log = this.#context.databases.get(params[0] as string)?.engine.log;
    if (!log?.refresh) return undefined;
    const isRead = method === 'transact' ? !params.slice(1).some(mayWrite) : FRESH_METHODS.has(method);
    return isRead ? log.refresh(this.connection.inputAt) : undefined;
  }

  /** The database that a request's first parameter names. Throws an `OvsdbError` if there is none. */
  #instanceOf(params: Json[]): DatabaseInstance {
    const [name] = params;
    if (typeof name !== 'string') throw syntaxError("the first parameter must be a database's name", params);
    const instance = this.#context.databases.get(name);
    if (!instance) throw new OvsdbError('unknown database', `this server has no database ${quote(name)}`, name);
    this.#used.add(instance);
    if (instance.engine.log.source?.hasRows !== false) return instance;
    throw new OvsdbError('database not available', `this relay has yet to reach the source of ${name}`);
  }

  get #isReadOnly(): boolean {
    return this.#policy.isReadOnly || this.#context.isReadOnly;
  }

  /**
   * The client's rights in a database. They are getters because a transaction may run long after its request arrived,
   * and must be judged by the rights that hold then.
   */
  #clientOf(instance: DatabaseInstance): Client {
    const known = this.#clients.get(instance);
    if (known) return known;
    const session = this;
    const client: Client = {
      name: this.name,
      limits: TRANSACTION_LIMITS,
      get readOnlyReason() {
        return session.#isReadOnly ? READ_ONLY : instance.readOnlyReason;
      },
      get identity() {
        const { role } = session.#policy;
        return role ? { role, id: session.#commonName } : undefined;
      },
      ownsLock: (name) => this.locks.owns(name),
    };
    this.#clients.set(instance, client);
    return client;
  }

  /**
   * Runs any method but `transact`. Returns the JSON of the result for the caller to send, or `undefined` if the method
   * sends its own reply, now or later.
   */
  #call(id: string, method: string, params: Json[], { cost }: MessageSize): string | undefined {
    const { connection, monitors } = this;
    // As in Open vSwitch, a reply comes after the updates of all earlier commits.
    monitors.catchUp();
    // A `locked` that came after the replies to a later `unlock` and `lock` would be taken for a new grant.
    this.#sendLockEvents(true);
    if (!this.#context.hasConditionalMonitors && method.startsWith('monitor_cond'))
      return void connection.replyWithError(id, 'unknown method');
    switch (method) {
      case 'echo': {
        const frame = { opening: replyOpening(id), closing: '}' };
        return void sendTexts(connection.outbox, frame, formatInPieces(params, ECHO_PIECE, formatId), {
          heldBytes: cost,
        });
      }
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
        if (params.length === 1 && monitors.cancel(formatShortId(params[0]) ?? '')) return '{}';
        return void connection.replyWithError(id, params.length === 1 ? 'unknown monitor' : 'invalid parameters');
      case 'lock':
      case 'steal': {
        const result = `{"locked":${this.locks.request(this.#lockName(params), method === 'steal')}}`;
        const pendingBatch = this.#pendingBatches;
        return pendingBatch
          ? void this.#suspendUntil(pendingBatch.then(() => this.#replyAfterUpdates(id, result)))
          : result;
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

  #replyAfterUpdates(id: string, result: string): void {
    this.monitors.catchUp();
    this.connection.reply(id, result);
  }

  /** The lock's name in a `lock`, `steal` or `unlock` request. Throws if it is invalid, or the session is read-only. */
  #lockName(params: Json[]): string {
    if (this.#isReadOnly) throw new OvsdbError('not allowed', `locks are not allowed ${READ_ONLY}`);
    if (params.length === 1 && isIdentifier(params[0])) return params[0];
    throw syntaxError("the one parameter must be a lock's name, of letters, digits and underscores", params);
  }

  /** Handles `convert`. If it is unknown whether the conversion committed, the client is dropped without a reply. */
  #convert(id: string, instance: DatabaseInstance, params: Json[]): void {
    const { readOnlyReason, identity } = this.#clientOf(instance);
    if (identity) throw forbidden(identity, 'convert a database');
    if (readOnlyReason) throw new OvsdbError('not allowed', `convert is not allowed ${readOnlyReason}`);
    if (instance.engine.log.source)
      throw new OvsdbError('not allowed', "a relay's database must be converted at its source");
    if (params.length !== 2) throw syntaxError('the parameters must be a name and a schema', params);
    const schema = new Schema(params[1]);
    this.#suspendUntil(
      instance.engine.convert(schema).then(
        () => this.connection.reply(id, '{}'),
        (error) =>
          error instanceof CommitInDoubt ? this.connection.drop(error) : this.connection.replyWithError(id, error),
      ),
    );
  }
}
