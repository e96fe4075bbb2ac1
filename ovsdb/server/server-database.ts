// `_Server`: the database in which a server lists its databases.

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

const RETRY_MS = 1000;

const optional = (key: string): JsonObject => ({ type: { key, min: 0 } });

/** The columns that ovsdb-server(5) describes. */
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

function stateOf({ engine }: DatabaseInstance): JsonObject {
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

/** The keys that this thread's servers have, in each heap. */
const claimed = new WeakMap<SharedHeap, Set<string>>();

export class ServerDatabase {
  readonly instance: DatabaseInstance;
  readonly #databases: ReadonlyMap<string, DatabaseInstance>;
  readonly #release: () => void;
  #refreshing: Promise<void> | undefined;
  #written = '';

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

  /** A heap may have several servers, so each takes the first key that is free. No schema's name has a space. */
  static async open(heap: SharedHeap, databases: ReadonlyMap<string, DatabaseInstance>): Promise<ServerDatabase> {
    const own = claimed.get(heap) ?? new Set();
    claimed.set(heap, own);
    for (let number = 1; ; number++) {
      const key = `_Server ${number}`;
      if (own.has(key) || new Catalog(heap, key).checkTerm() % 2 === 1) continue;
      own.add(key);
      try {
        return new ServerDatabase(await DatabaseInstance.open(heap, new Schema(SCHEMA), key), databases, () =>
          own.delete(key),
        );
      } catch (error) {
        own.delete(key);
        if (!(error instanceof OvsdbError) || error.error !== 'ovsdb error') throw error;
      }
    }
  }

  get #states(): string {
    return JSON.stringify(Array.from(this.#databases.values(), stateOf));
  }

  get isStale(): boolean {
    return this.#states !== this.#written;
  }

  /** Brings the rows up to date. Calls that come before it has run share one commit. */
  refresh(): Promise<void> {
    this.#refreshing ??= new Promise((resolve) => {
      const run = (transaction: Transaction): 'commit' => {
        this.#refreshing = undefined;
        this.#written = this.#states;
        this.#write(transaction);
        return 'commit';
      };
      const finish = (failure: unknown): void => {
        // The heap is full. Clients must not go on believing the old rows.
        if (failure) setTimeout(() => this.refresh(), RETRY_MS).unref();
        resolve();
      };
      this.instance.engine.submit({ run, finish, onCanceled: resolve });
    });
    return this.#refreshing;
  }

  #write(transaction: Transaction): void {
    const table = transaction.schema.table('Database');
    const name = table.column('name');
    const rows = new Map(
      transaction.find(table, new AllOf([])).map((row) => [name.type.atomOf(row[name.index] as string), row]),
    );
    for (const instance of this.#databases.values()) {
      const present = rows.get(instance.name);
      rows.delete(instance.name);
      const columns = { name: instance.name, schema: instance.engine.schema.text, ...stateOf(instance) };
      transaction.put(table, present, applyColumns(table, present ?? table.newRow(randomUuid()), columns, false));
    }
    for (const row of rows.values()) transaction.put(table, row, undefined);
  }

  async close(): Promise<void> {
    await this.instance.close().finally(this.#release);
  }
}
