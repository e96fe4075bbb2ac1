// A server's role in active-backup replication. A backup is read-only, and copies the databases of the active server.
// With a configuration file, each database has a role of its own instead.

import type { DatabaseInstance } from '../../embedded/instance.js';
import { DEFAULT_MAX_BACKOFF_MS, Dialer, MIN_BACKOFF_MS } from '../../transport/dialer.js';
import { probeIntervalFor } from '../../transport/inactivity-probe.js';
import { badRemote, parseTarget, type Target } from '../../transport/target.js';
import { OvsdbError, quote } from '../../values/error.js';
import type { RemoteOptions } from '../remotes/remote.js';
import type { RemoteManager } from '../remotes/remote-manager.js';
import type { Server } from '../server.js';
import { READ_ONLY } from '../sessions/session.js';
import { ReplicationClient } from './replication-client.js';

/**
 * The default interval of inactivity probes to the active server. It is long, as in Open vSwitch, because an active
 * server may be silent while it prepares to send a whole database.
 */
const PROBE_MS = 60_000;

/**
 * A server is in one of these states, which `status` reports:
 *
 * - Active (`#link` is unset): the server copies nothing. It starts in this state, and `disconnect` returns to it.
 * - Backup, connecting: the server is read-only, and is dialling the active server or waiting for the first database's
 *   contents. `connect` leads here from any state. So does, on a backup, a lost connection, a change of `excluded`, or
 *   a database that is added, removed or converted.
 * - Backup, replicating: at least one database's contents have arrived, and its updates are being applied.
 * - Backup, error: as connecting, but replication has failed for a reason that `status` shows. After a failure that
 *   ends the connection, the dialer keeps trying. After a mismatch of schemas, the connection stays open and idle.
 *
 * A change of a whole server between active and backup disconnects all clients.
 */
export class BackupRole {
  /** The active server's target. A change takes effect at the next `connect`. */
  #source: string | undefined;
  /** The tables that are not replicated, each as `DATABASE:TABLE`, sorted. */
  #excluded: string[] = [];
  readonly #server: Server;
  readonly #remotes: RemoteManager;
  readonly #only: DatabaseInstance | undefined;
  #probeMs = PROBE_MS;
  #maxBackoffMs = DEFAULT_MAX_BACKOFF_MS;
  /**
   * Set while the server is a backup. `client` is set while it is connected. `fault` is the error that ended the last
   * connection, unless that was a system error of the socket.
   */
  #link: { source: string; target: Target; dialer: Dialer; client?: ReplicationClient; fault?: Error } | undefined;

  /** `only` is the database that this role is for. Without it, the role is the whole server's. */
  constructor(server: Server, remotes: RemoteManager, only?: DatabaseInstance) {
    this.#server = server;
    this.#remotes = remotes;
    this.#only = only;
  }

  readonly #onChange = (instance: DatabaseInstance): void => {
    if (!this.#link || (this.#only && instance !== this.#only)) return;
    if (this.#only?.engine.isClosed) this.close();
    else this.#dial(this.#link.source);
  };

  get isBackup(): boolean {
    return this.#link !== undefined;
  }

  get source(): string | undefined {
    return this.#source;
  }

  set source(source: string | undefined) {
    if (source !== undefined && parseTarget(source, this.#remotes.folder).isPassive) {
      throw badRemote(source, 'listens, and the active server must be one to connect to');
    }
    this.#source = source;
  }

  /** The tables that are not replicated, as `DATABASE:TABLE` between commas. Setting it makes a backup reconnect. */
  get excluded(): string {
    return this.#excluded.join();
  }

  set excluded(text: string) {
    const names = text.split(/[\s,]+/).filter(Boolean);
    const malformed = names.find((name) => !/^\w+:\w+$/.test(name));
    if (malformed)
      throw new OvsdbError('invalid parameters', `the excluded table ${quote(malformed)} is not DATABASE:TABLE`);
    this.#excluded = [...new Set(names)].sort();
    if (this.#link) this.#dial(this.#link.source);
  }

  /** The interval of inactivity probes to the active server, or 0 for none. A change takes effect at once. */
  get probeMs(): number {
    return this.#probeMs;
  }

  set probeMs(milliseconds: number) {
    this.#probeMs = milliseconds;
    if (this.#link?.client) this.#link.client.connection.probeMs = probeIntervalFor(this.#link.target, milliseconds);
  }

  /**
   * Sets the interval of probes and the longest pause between attempts to connect, or returns them to their defaults.
   */
  configure({ probeMs = PROBE_MS, maxBackoffMs = DEFAULT_MAX_BACKOFF_MS }: RemoteOptions): void {
    this.probeMs = probeMs;
    this.#maxBackoffMs = Math.max(maxBackoffMs, MIN_BACKOFF_MS);
    if (this.#link) this.#link.dialer.maxBackoffMs = this.#maxBackoffMs;
  }

  /** Makes the server and its databases read-only or writable. If that is a change, all clients are disconnected. */
  #setRole(isBackup: boolean): void {
    const server = this.#server;
    if (this.#only) {
      this.#only.readOnlyReason = isBackup ? READ_ONLY : undefined;
      return;
    }
    if (server.isReadOnly !== isBackup) server.reconnect();
    server.isReadOnly = isBackup;
    for (const instance of server.databases.values())
      if (instance.name !== '_Server') instance.readOnlyReason = isBackup ? READ_ONLY : undefined;
  }

  /** Drops any link to an active server, and starts to replicate from `source`. */
  #dial(source: string): void {
    this.close();
    this.#setRole(true);
    const target = parseTarget(source, this.#remotes.folder);
    const dialer = new Dialer([[source, target]], this.#remotes.tls);
    dialer.maxBackoffMs = this.#maxBackoffMs;
    this.#server.onChange.add(this.#onChange);
    this.#link = { source, target, dialer };
    const link = this.#link;
    dialer.run(this.#server.logs.replication, async (socket) => {
      link.client = new ReplicationClient(this.#server, socket, this.#only, new Set(this.#excluded));
      link.client.connection.probeMs = probeIntervalFor(target, this.#probeMs);
      const fault = await link.client.closed;
      link.fault = fault && !('syscall' in fault) ? fault : undefined;
      link.client = undefined;
      return fault;
    });
  }

  /** Makes this server a backup of `source`, which must have been set. Throws if a database is clustered. */
  connect(): void {
    const clustered = (this.#only ? [this.#only] : [...this.#server.databases.values()]).find(
      ({ engine }) => engine.log.membership,
    );
    if (clustered) throw new OvsdbError('not supported', `${clustered.name} is clustered, and cannot be a backup`);
    this.#dial(this.#source as string);
  }

  /** Stops replicating, and makes this server active. */
  disconnect(): void {
    this.close();
    this.#setRole(false);
  }

  /** The state, as the text that the control command `ovsdb-server/sync-status` prints. */
  get status(): string {
    if (!this.#link) return 'state: active\n';
    const { source, client, fault } = this.#link;
    if (!client?.replicating.size) {
      const reason = client?.fault ?? fault;
      return `state: backup\n${reason ? `error: ${source}: ${reason.message}` : `connecting: ${source}`}\n`;
    }
    const excluded = this.excluded && `exclude: ${this.excluded}\n`;
    const databases = this.#only ? '' : `database: ${[...client.replicating].sort().join()}\n`;
    return `state: backup\nreplicating: ${source}\n${databases}${excluded}`;
  }

  /** Stops replicating. Unlike `disconnect`, it does not make the server writable. */
  close(): void {
    this.#server.onChange.delete(this.#onChange);
    this.#link?.dialer.stop();
    this.#link?.client?.stop();
    this.#link = undefined;
  }
}
