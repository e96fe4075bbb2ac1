// A server's remotes: those that it was given, and those that its databases name, which it follows and reports on.

import type { DatabaseInstance } from '../../embedded/instance.js';
import { datumIn } from '../../transactions/rbac.js';
import { applyColumns } from '../../transactions/record.js';
import type { Transaction } from '../../transactions/transaction.js';
import type { JsonObject } from '../../values/json.js';
import { type Row, type Table, uuidOf } from '../../values/table.js';
import type { Server } from '../server.js';
import { parseTarget } from '../transport/target.js';
import { parseProtocols, TLS_OPTIONS, Tls, type TlsOptions } from '../transport/tls.js';
import { ColumnOption, isColumnOption } from './column-option.js';
import { Remote, type RemoteOptions } from './remote.js';

/** A status is written soon after it has changed, and for its times at intervals. */
const STATUS_DELAY_MS = 20;
const STATUS_MS = 5000;

/** A row that describes a remote. */
interface Entry {
  instance: DatabaseInstance;
  table: Table;
  uuid: string;
  target: string;
}

function optionsIn(table: Table, row: Row): RemoteOptions & { target: string | undefined } {
  const read = (name: string, type: string): unknown =>
    table.findColumn(name)?.type.key.atomic === type ? datumIn(table, row, name).keys[0] : undefined;
  const number = (name: string): number | undefined => {
    const value = read(name, 'integer');
    return value === undefined ? undefined : Number(value);
  };
  return {
    target: read('target', 'string') as string | undefined,
    isReadOnly: read('read_only', 'boolean') as boolean | undefined,
    role: read('role', 'string') as string | undefined,
    probeMs: number('inactivity_probe'),
    maxBackoffMs: number('max_backoff'),
  };
}

export class RemoteManager {
  /** As they were given. */
  readonly configured = new Set<string>();
  readonly tls: Tls;
  /** Where relative paths of sockets start. */
  readonly folder: string;
  readonly #server: Server;
  readonly #tlsOptions: TlsOptions;
  readonly #remotes = new Map<string, Remote>();
  #entries: Entry[] = [];
  /** The tables that the remotes were read from. */
  #sources = new Set<Table>();
  /** What has been logged, and is still so. */
  #faults = new Set<string>();
  #statusTimer: NodeJS.Timeout | undefined;
  #statusDue = Number.POSITIVE_INFINITY;
  #isClosed = false;

  constructor(server: Server, folder: string, tls: TlsOptions) {
    this.#server = server;
    this.folder = folder;
    this.#tlsOptions = tls;
    if (tls.caCert !== undefined && tls.bootstrapCaCert !== undefined) {
      throw new Error('a CA certificate and one to bootstrap exclude each other');
    }
    if (!isColumnOption(tls.protocols)) parseProtocols(tls.protocols);
    this.tls = new Tls(() => this.#readTlsOptions(), server.logs.tls);
    this.#readTlsOptions();
    server.onChange.add(() => this.#update());
    server.onCommit.add(({ changes }) => {
      for (const table of this.#sources) if (changes.has(table)) return this.#update();
    });
  }

  #readTlsOptions(): TlsOptions {
    const read = (option?: string): string | undefined =>
      isColumnOption(option) ? new ColumnOption(this.#server.databases, option).strings[0] : option;
    return Object.fromEntries(TLS_OPTIONS.map((name) => [name, read(this.#tlsOptions[name])]));
  }

  get addresses(): string[] {
    return [...this.#remotes.values()].flatMap(({ address }) => address ?? []);
  }

  /**
   * Resolves once it listens. It is refused if it cannot, unless what it lacks may come later: an address, a database's
   * key, or anything for a remote that a database names.
   */
  async add(text: string): Promise<void> {
    if (this.configured.has(text)) return;
    const place = isColumnOption(text) ? undefined : parseTarget(text, this.folder);
    if (!place) this.#read(text, new Map());
    const awaitsKeys = place?.transport === 'ssl' && Object.values(this.#tlsOptions).some(isColumnOption);
    if (place?.transport === 'ssl' && !awaitsKeys) this.tls.check();
    this.configured.add(text);
    this.#update();
    await Promise.all(Array.from(this.#remotes.values(), ({ started }) => started));
    const fault: NodeJS.ErrnoException | undefined = await this.#remotes.get(text)?.started;
    if (!fault || fault.code === 'EADDRNOTAVAIL' || awaitsKeys) return;
    this.remove(text);
    throw fault;
  }

  remove(text: string): boolean {
    const wasThere = this.configured.delete(text);
    this.#update();
    return wasThere;
  }

  #read(text: string, wanted: Map<string, RemoteOptions>): void {
    const columnOption = new ColumnOption(this.#server.databases, text);
    const { instance, target: table } = columnOption;
    this.#sources.add(columnOption.table).add(table ?? columnOption.table);
    if (!table) {
      for (const target of columnOption.strings) if (!wanted.has(target)) wanted.set(target, {});
      return;
    }
    for (const row of columnOption.targetRows) {
      const { target, ...options } = optionsIn(table, row);
      if (!target) continue;
      wanted.set(target, options);
      this.#entries.push({ instance, table, uuid: uuidOf(row), target });
    }
  }

  #update(): void {
    if (this.#isClosed) return;
    const faults = new Set<string>();
    const attempt = (action: () => void): void => {
      try {
        action();
      } catch (error) {
        faults.add((error as Error).message);
      }
    };
    const wanted = new Map<string, RemoteOptions>(
      [...this.configured].filter((text) => !isColumnOption(text)).map((text) => [text, {}]),
    );
    const known = this.#entries.map(({ uuid, target }) => uuid + target).join();
    this.#entries = [];
    this.#sources = new Set();
    for (const text of this.configured) if (isColumnOption(text)) attempt(() => this.#read(text, wanted));
    for (const [target, remote] of this.#remotes)
      if (!wanted.has(target) && this.#remotes.delete(target)) remote.close();
    for (const [target, options] of wanted) attempt(() => this.#remoteFor(target).configure(options));
    for (const fault of faults) if (!this.#faults.has(fault)) this.#server.logs.sessions.err(fault);
    this.#faults = faults;
    if (known !== this.#entries.map(({ uuid, target }) => uuid + target).join()) this.#reportIn(STATUS_DELAY_MS);
  }

  #remoteFor(target: string): Remote {
    const onChange = (): void => this.#reportIn(STATUS_DELAY_MS);
    const remote =
      this.#remotes.get(target) ??
      new Remote(this.#server, target, parseTarget(target, this.folder), this.tls, onChange);
    this.#remotes.set(target, remote);
    return remote;
  }

  #reportIn(milliseconds: number): void {
    const due = performance.now() + milliseconds;
    if (this.#isClosed || this.#entries.length === 0 || due >= this.#statusDue) return;
    clearTimeout(this.#statusTimer);
    this.#statusDue = due;
    this.#statusTimer = setTimeout(() => this.#report(), milliseconds).unref();
  }

  /** Not into a database that other servers share, each of which has a status of its own. */
  #report(): void {
    this.#statusDue = Number.POSITIVE_INFINITY;
    for (const instance of new Set(this.#entries.map(({ instance }) => instance))) {
      if (instance.engine.log.membership) continue;
      const run = (transaction: Transaction): 'commit' => {
        if (!instance.readOnlyReason)
          for (const entry of this.#entries) if (entry.instance === instance) this.#writeStatus(transaction, entry);
        return 'commit';
      };
      instance.engine.submit({ run, finish() {}, onCanceled() {} });
    }
    this.#reportIn(STATUS_MS);
  }

  #writeStatus(transaction: Transaction, { table, uuid, target }: Entry): void {
    const row = transaction.get(table, uuid);
    const remote = this.#remotes.get(target);
    if (!row) return;
    const columns: JsonObject = {};
    if (table.findColumn('is_connected')?.type.key.atomic === 'boolean')
      columns.is_connected = remote?.isConnected ?? false;
    if (table.findColumn('status')?.type.value?.atomic === 'string') columns.status = ['map', remote?.status ?? []];
    transaction.put(table, row, applyColumns(table, row, columns, false));
  }

  close(): void {
    this.#isClosed = true;
    clearTimeout(this.#statusTimer);
    for (const remote of this.#remotes.values()) remote.close();
    this.#remotes.clear();
  }
}
