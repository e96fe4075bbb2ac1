// A server's role in an active and backup pair.

import { OvsdbError, quote } from '../../values/error.js';
import { probeFor } from '../remotes/remote.js';
import type { RemoteManager } from '../remotes/remote-manager.js';
import type { Server } from '../server.js';
import { READ_ONLY } from '../sessions/session.js';
import { Dialer } from '../transport/dialer.js';
import { badRemote, parseTarget, type Target } from '../transport/target.js';
import { ReplicationClient } from './replication-client.js';

/** As Open vSwitch's: an active server that sends its whole database may be silent for long. */
const PROBE_MS = 60_000;

export class BackupRole {
  /** It counts from the next `connect`. */
  #source: string | undefined;
  #excluded: string[] = [];
  readonly #server: Server;
  readonly #remotes: RemoteManager;
  #probeMs = PROBE_MS;
  #link: { source: string; target: Target; dialer: Dialer; client?: ReplicationClient; fault?: Error } | undefined;

  constructor(server: Server, remotes: RemoteManager) {
    this.#server = server;
    this.#remotes = remotes;
    server.onChange.add(() => this.#link && this.#dial(this.#link.source));
  }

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

  /** `DATABASE:TABLE`s between commas. */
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

  get probeMs(): number {
    return this.#probeMs;
  }

  set probeMs(milliseconds: number) {
    this.#probeMs = milliseconds;
    if (this.#link?.client) this.#link.client.connection.probeMs = probeFor(this.#link.target, milliseconds);
  }

  #setRole(isBackup: boolean): void {
    const server = this.#server;
    if (server.isReadOnly !== isBackup) server.reconnect();
    server.isReadOnly = isBackup;
    for (const instance of server.databases.values())
      if (instance.name !== '_Server') instance.readOnlyReason = isBackup ? READ_ONLY : undefined;
  }

  #dial(source: string): void {
    this.close();
    this.#setRole(true);
    const target = parseTarget(source, this.#remotes.folder);
    const dialer = new Dialer(target, this.#remotes.tls);
    this.#link = { source, target, dialer };
    const link = this.#link;
    dialer.run(source, this.#server.logs.replication, async (socket) => {
      link.client = new ReplicationClient(this.#server, socket, new Set(this.#excluded));
      link.client.connection.probeMs = probeFor(target, this.#probeMs);
      const fault = await link.client.closed;
      link.fault = fault && !('syscall' in fault) ? fault : undefined;
      link.client = undefined;
      return fault;
    });
  }

  connect(): void {
    const clustered = [...this.#server.databases.values()].find(({ engine }) => engine.log.membership);
    if (clustered) throw new OvsdbError('not supported', `${clustered.name} is clustered, and cannot be a backup`);
    this.#dial(this.#source as string);
  }

  disconnect(): void {
    this.close();
    this.#setRole(false);
  }

  /** As `ovsdb-server/sync-status` prints it. */
  get status(): string {
    if (!this.#link) return 'state: active\n';
    const { source, client, fault } = this.#link;
    if (!client?.replicating.size) {
      const reason = client?.fault ?? fault;
      return `state: backup\n${reason ? `error: ${source}: ${reason.message}` : `connecting: ${source}`}\n`;
    }
    const excluded = this.excluded && `exclude: ${this.excluded}\n`;
    return `state: backup\nreplicating: ${source}\ndatabase: ${[...client.replicating].sort().join()}\n${excluded}`;
  }

  close(): void {
    this.#link?.dialer.stop();
    this.#link?.client?.stop();
    this.#link = undefined;
  }
}
