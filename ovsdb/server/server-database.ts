// `_Server`, the built-in read-only database in which a server lists its databases and their status, one row for each.

import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import { DatabaseInstance } from '../embedded/instance.js';
import { Catalog } from '../rows/catalog.js';
import { AllOf } from '../transactions/condition.js';
import { applyColumns } from '../transactions/record.js';
import type { Transaction } from '../transactions/transaction.js';
import { OvsdbError } from '../values/error.js';
import type { JsonObject } from '../values/json.js';
import { Schema } from '../values/schema.js';
import { randomUuid } from '../values/uuid.js';

/** How long to wait before trying again after an update of `_Server` has failed. */
const RETRY_MS = 1000;

/** How long a monitor of `_Server` may have to wait for a change that only moves a cluster's `index` on. */
const INDEX_MS = 50;

const optional = (key: string): JsonObject => ({ type: { key, min: 0 } });

/** The schema of `_Server`, with the columns that ovsdb-server(5) describes. */
const SCHEMA = {
  name: '_Server',
  version: '1.2.0',
  tables: {
    Database: {
      columns: {
        name: { type: 'string' },
        schema: optional('string'),
        model: { type: { key: { type: 'string', enum: ['set', ['standalone', 'clustered', 'relay']] } } },
        connected: { type: 'boolean' },
        leader: { type: 'boolean' },
        cid: optional('uuid'),
        sid: optional('uuid'),
        index: optional('integer'),
      },
    },
  },
};

/** The columns of a database's row that give its status, which is all of them but `name` and `schema`. */
function stateOf({ engine }: DatabaseInstance): JsonObject {
  if (engine.log.source) return { model: 'relay', connected: engine.log.source.isConnected, leader: false };
  if (!engine.log.membership) return { model: 'standalone', connected: true, leader: true };
  const { isConnected, isLeader, cid, sid, index } = engine.log.membership;
  return {
    model: 'clustered',
    connected: isConnected,
    leader: isLeader,
    cid: ['uuid', cid],
    sid: ['uuid', sid],
    index,
  };
}

const withoutIndexes = (states: string): string => states.replace(/"index":\d+/g, '');

/** For each heap, the keys under which this thread's servers have opened a `_Server`, or are opening one. */
const claimed = new WeakMap<SharedHeap, Set<string>>();

/** Whether a running thread has the database with this key open, which is when the database's term is odd. */
const isOpenInHeap = (heap: SharedHeap, key: string): boolean => new Catalog(heap, key).checkTerm() % 2 === 1;

export class ServerDatabase {
  readonly instance: DatabaseInstance;
  readonly #databases: ReadonlyMap<string, DatabaseInstance>;
  readonly #release: () => void;
  /** The refresh that has been submitted and has not run yet, if there is one. */
  #refreshing: Promise<void> | undefined;
  /** The value of `#states` when the rows were last written. */
  #written = '';
  #indexTimer: NodeJS.Timeout | undefined;

  private constructor(
    instance: DatabaseInstance,
    databases: ReadonlyMap<string, DatabaseInstance>,
    release: () => void,
  ) {
    this.instance = instance;
    this.#databases = databases;
    this.#release = release;
    instance.readOnlyReason = 'on table in reserved database _Server';
  }

  /**
   * Opens a `_Server` that lists `databases`. A heap may have several servers, each with its own `_Server`, so the heap
   * knows each by a key: the first of `_Server 1`, `_Server 2` and so on that is free. These cannot clash with a user's
   * database, because a schema's name has no space.
   */
  static async open(heap: SharedHeap, databases: ReadonlyMap<string, DatabaseInstance>): Promise<ServerDatabase> {
    const own = claimed.get(heap) ?? new Set();
    claimed.set(heap, own);
    for (let number = 1; ; number++) {
      const key = `_Server ${number}`;
      if (own.has(key) || isOpenInHeap(heap, key)) continue;
      own.add(key);
      try {
        return new ServerDatabase(await DatabaseInstance.open(heap, new Schema(SCHEMA), { key }), databases, () =>
          own.delete(key),
        );
      } catch (error) {
        own.delete(key);
        // `ovsdb error` means that another thread has just taken this key, so the loop tries the next.
        if (!(error instanceof OvsdbError) || error.error !== 'ovsdb error') throw error;
      }
    }
  }

  /** The present status of all databases, as text that can be compared. */
  get #states(): string {
    return JSON.stringify(Array.from(this.#databases.values(), stateOf));
  }

  /** Whether some database's status has changed since the rows were last written. */
  get isStale(): boolean {
    return this.#states !== this.#written;
  }

  /**
   * Refreshes stale rows: at once, unless only an `index` has changed, which happens with every commit of a cluster.
   */
  refreshSoon(): void {
    const states = this.#states;
    if (states === this.#written) return;
    if (withoutIndexes(states) !== withoutIndexes(this.#written)) return void this.refresh();
    this.#indexTimer ??= setTimeout(() => {
      this.#indexTimer = undefined;
      if (this.isStale) void this.refresh();
    }, INDEX_MS).unref();
  }

  /**
   * Brings the rows up to date. Calls that are made before the update has run share one commit. It never rejects: an
   * update that fails is tried again later.
   */
  refresh(): Promise<void> {
    this.#refreshing ??= new Promise((resolve) => {
      const run = (transaction: Transaction): 'commit' => {
        this.#refreshing = undefined;
        this.#written = this.#states;
        this.#write(transaction);
        return 'commit';
      };
      const finish = (failure: unknown): void => {
        // The commit can fail because the heap is full. Try again, or clients would go on seeing the old rows.
        if (failure) setTimeout(() => this.refresh(), RETRY_MS).unref();
        resolve();
      };
      this.instance.engine.submit({ run, finish, onCanceled: resolve });
    });
    return this.#refreshing;
  }

  /** Writes a row for each database, and deletes the rows of databases that are no longer served. */
  #write(transaction: Transaction): void {
    const table = transaction.schema.table('Database');
    const name = table.column('name');
    const rows = new Map(
      transaction.find(table, new AllOf([])).map((row) => [name.type.atomOf(row[name.index] as string), row]),
    );
    for (const instance of this.#databases.values()) {
      const present = rows.get(instance.name);
      rows.delete(instance.name);
      const schema = instance.engine.log.source?.hasRows === false ? ['set', []] : instance.engine.schema.text;
      const columns = { name: instance.name, schema, ...stateOf(instance) };
      transaction.put(table, present, applyColumns(table, present ?? table.newRow(randomUuid()), columns, false));
    }
    for (const row of rows.values()) transaction.put(table, row, undefined);
  }

  async close(): Promise<void> {
    clearTimeout(this.#indexTimer);
    await this.instance.close().finally(this.#release);
  }
}
