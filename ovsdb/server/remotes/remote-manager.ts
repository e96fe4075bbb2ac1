// Manages all of a server's remotes: those that are configured directly, and those that a `db:` remote reads from a
// database. It follows changes to the database's rows, and writes each remote's status back to its row.

import type { DatabaseInstance } from '../../embedded/instance.js';
import { datumIn } from '../../transactions/rbac.js';
import { applyColumns } from '../../transactions/record.js';
import type { Transaction } from '../../transactions/transaction.js';
import { parseTarget } from '../../transport/target.js';
import { Tls } from '../../transport/tls.js';
import { TLS_OPTIONS, type TlsOptions } from '../../transport/tls-options.js';
import { parseProtocols, parseSuites } from '../../transport/tls-policy.js';
import type { JsonObject } from '../../values/json.js';
import { type Row, type Table, uuidOf } from '../../values/table.js';
import type { Server } from '../server.js';
import { ColumnOption, isColumnOption, isPending } from './column-option.js';
import { Remote, type RemoteOptions } from './remote.js';

/** How soon a remote's status is written after a change. Changes within this time share one commit. */
const STATUS_DELAY_MS = 20;
/** How often the status is written otherwise, to keep `sec_since_connect` and `sec_since_disconnect` up to date. */
const STATUS_MS = 5000;

/** A database row that configures a remote, and that receives the remote's status. */
interface RemoteRow {
  instance: DatabaseInstance;
  table: Table;
  uuid: string;
  target: string;
}

/** Text that changes when a row is added or removed or gets another target, and so needs its status written. */
const identify = (rows: RemoteRow[]): string => rows.map(({ uuid, target }) => uuid + target).join();

/** Reads a remote's target and options from its row. A column that is missing or has another type is ignored. */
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
  /**
   * The remotes and their options, as they were passed to `add`. A `db:` remote is one element, however many targets it
   * names.
   */
  readonly configured = new Map<string, RemoteOptions>();
  readonly tls: Tls;
  /** The folder against which the relative paths of Unix sockets are resolved. */
  readonly folder: string;
  readonly #server: Server;
  readonly #tlsOptions: TlsOptions;
  /** The running remotes, by target. */
  readonly #remotes = new Map<string, Remote>();
  #remoteRows: RemoteRow[] = [];
  /** What `identify` made of `#remoteRows` at the last update. */
  #rowsIdentity = '';
  /** The tables that `db:` remotes were read from. A commit that changes any of them causes an update. */
  #sourceTables = new Set<Table>();
  /** The error messages of the last update, so that an error that persists is logged only once. */
  #faults = new Set<string>();
  #statusTimer: NodeJS.Timeout | undefined;
  /** When `#statusTimer` will fire, on the clock of `performance.now()`, or infinity if it is not running. */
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
    if (!isColumnOption(tls.ciphersuites)) parseSuites(tls.ciphersuites);
    this.tls = new Tls(() => this.#readTlsOptions(), server.logs.tls);
    // Throw now, rather than at the first connection, if a `db:` option names no usable column.
    this.#readTlsOptions();
    server.onChange.add(() => this.#update());
    server.onCommit.add(({ changes }) => {
      for (const table of this.#sourceTables) if (changes.has(table)) return this.#update();
    });
  }

  /** The TLS options, with each `db:` option replaced by the first non-empty string in its column. */
  #readTlsOptions(): TlsOptions {
    const { databases } = this.#server;
    const read = (option?: string): string | undefined => {
      if (!isColumnOption(option)) return option;
      return isPending(databases, option) ? undefined : new ColumnOption(databases, option).strings[0];
    };
    return Object.fromEntries(TLS_OPTIONS.map((name) => [name, read(this.#tlsOptions[name])]));
  }

  /** The address of each remote that is listening now. */
  get addresses(): string[] {
    return [...this.#remotes.values()].flatMap(({ address }) => address ?? []);
  }

  /**
   * Adds a remote, or gives one that exists new options, and resolves once every listening remote has made its first
   * attempt to listen.
   *
   * Rejects, and does not keep the remote, if it is malformed or cannot listen. A failure to listen is tolerated, and
   * the remote keeps trying, where the cause may pass: the IP address does not exist yet, the TLS settings come from a
   * database, or the target comes from a database.
   */
  async add(text: string, options: RemoteOptions = {}): Promise<void> {
    if (this.configured.has(text)) {
      this.configured.set(text, options);
      return this.#update();
    }
    const parsedTarget = isColumnOption(text) ? undefined : parseTarget(text, this.folder);
    // Reading a `db:` remote here throws if it is invalid, whereas `#update` would only log the error.
    if (!parsedTarget) this.#readColumnRemote(text, new Map());
    const awaitsKeys = parsedTarget?.transport === 'ssl' && Object.values(this.#tlsOptions).some(isColumnOption);
    if (parsedTarget?.transport === 'ssl' && !awaitsKeys) this.tls.check();
    this.configured.set(text, options);
    this.#update();
    await Promise.all(Array.from(this.#remotes.values(), ({ started }) => started));
    const fault: NodeJS.ErrnoException | undefined = await this.#remotes.get(text)?.started;
    if (!fault || fault.code === 'EADDRNOTAVAIL' || awaitsKeys) return;
    this.remove(text);
    throw fault;
  }

  /** Removes a remote that was passed to `add`, and ends its sessions. Returns false if there is no such remote. */
  remove(text: string): boolean {
    const wasThere = this.configured.delete(text);
    this.#update();
    return wasThere;
  }

  /**
   * Adds the targets that the `db:` remote `text` names to `wanted`, and records the tables and rows that they come
   * from. The column holds either targets, or references to rows that have a `target` and options. The `db:` remote's
   * own options apply where a row has none.
   */
  #readColumnRemote(text: string, wanted: Map<string, RemoteOptions>): void {
    if (isPending(this.#server.databases, text)) return;
    const base = this.configured.get(text) ?? {};
    const columnOption = new ColumnOption(this.#server.databases, text);
    const { instance, target: table } = columnOption;
    this.#sourceTables.add(columnOption.table).add(table ?? columnOption.table);
    if (!table) {
      for (const target of columnOption.strings) if (!wanted.has(target)) wanted.set(target, base);
      return;
    }
    for (const row of columnOption.targetRows) {
      const { target, ...options } = optionsIn(table, row);
      if (!target) continue;
      // A row must not lift what the configuration itself imposes on that target.
      const direct = this.configured.get(target);
      wanted.set(target, {
        isReadOnly: direct?.isReadOnly || options.isReadOnly || base.isReadOnly,
        role: direct?.role || options.role || base.role,
        probeMs: options.probeMs ?? direct?.probeMs ?? base.probeMs,
        maxBackoffMs: options.maxBackoffMs ?? direct?.maxBackoffMs ?? base.maxBackoffMs,
      });
      this.#remoteRows.push({ instance, table, uuid: uuidOf(row), target });
    }
  }

  /**
   * Starts, reconfigures and closes remotes so that they match `configured` and the databases' present rows. A remote
   * that is invalid is logged and skipped, because this also runs as part of announcing a commit.
   */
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
    const wanted = new Map([...this.configured].filter(([text]) => !isColumnOption(text)));
    this.#remoteRows = [];
    this.#sourceTables = new Set();
    for (const text of this.configured.keys())
      if (isColumnOption(text)) attempt(() => this.#readColumnRemote(text, wanted));
    for (const [target, remote] of this.#remotes)
      if (!wanted.has(target) && this.#remotes.delete(target)) remote.close();
    for (const [target, options] of wanted) attempt(() => this.#remoteFor(target).configure(options));
    for (const fault of faults) if (!this.#faults.has(fault)) this.#server.logs.sessions.err(fault);
    this.#faults = faults;
    const rowsIdentity = identify(this.#remoteRows);
    if (rowsIdentity !== this.#rowsIdentity) this.#scheduleStatus(STATUS_DELAY_MS);
    this.#rowsIdentity = rowsIdentity;
  }

  /** Returns the running remote for `target`, and starts it if there is none. */
  #remoteFor(target: string): Remote {
    const onChange = (): void => this.#scheduleStatus(STATUS_DELAY_MS);
    const remote =
      this.#remotes.get(target) ??
      new Remote(this.#server, target, parseTarget(target, this.folder), this.tls, onChange);
    this.#remotes.set(target, remote);
    return remote;
  }

  /** Schedules a write of the remotes' status in `milliseconds`, unless one is due sooner. */
  #scheduleStatus(milliseconds: number): void {
    const due = performance.now() + milliseconds;
    if (this.#isClosed || this.#remoteRows.length === 0 || due >= this.#statusDue) return;
    clearTimeout(this.#statusTimer);
    this.#statusDue = due;
    this.#statusTimer = setTimeout(() => this.#writeAllStatus(), milliseconds).unref();
  }

  /**
   * Writes each remote's status to its row, unless the database is read-only, clustered or a relay's. Those rows
   * are shared by several servers, which would overwrite each other's status.
   */
  #writeAllStatus(): void {
    this.#statusDue = Number.POSITIVE_INFINITY;
    for (const instance of new Set(this.#remoteRows.map(({ instance }) => instance))) {
      if (instance.engine.log.membership || instance.engine.log.source) continue;
      const run = (transaction: Transaction): 'commit' => {
        if (!instance.readOnlyReason)
          for (const remoteRow of this.#remoteRows)
            if (remoteRow.instance === instance) this.#writeStatus(transaction, remoteRow);
        return 'commit';
      };
      instance.engine.submit({ run, finish() {}, onCanceled() {} });
    }
    this.#scheduleStatus(STATUS_MS);
  }

  /** Sets a row's `is_connected` and `status`, if its table has those columns with suitable types. */
  #writeStatus(transaction: Transaction, { table, uuid, target }: RemoteRow): void {
    const row = transaction.get(table, uuid);
    const remote = this.#remotes.get(target);
    if (!row) return;
    const columns: JsonObject = {};
    if (table.findColumn('is_connected')?.type.key.atomic === 'boolean')
      columns.is_connected = remote?.isConnected ?? false;
    if (table.findColumn('status')?.type.value?.atomic === 'string') columns.status = ['map', remote?.status ?? []];
    transaction.put(table, row, applyColumns(table, row, columns, false));
  }

  /** Closes all remotes and starts to end their sessions. `Server.close` waits for the sessions to end. */
  close(): void {
    this.#isClosed = true;
    clearTimeout(this.#statusTimer);
    for (const remote of this.#remotes.values()) remote.close();
    this.#remotes.clear();
  }
}
