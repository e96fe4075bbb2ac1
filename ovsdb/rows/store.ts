// A store is the set of shared maps that hold a database's rows, indexes, metadata and undo log under one schema.
// Loading or converting a database creates a new store.

import { Schema } from '../values/schema.js';
import { hashText } from '../values/string-map.js';
import { type Column, identifyRow, type Row, type Table } from '../values/table.js';
import { type Catalog, closedError, destroyIfOpen } from './catalog.js';
import { ChunkStore } from './chunk-store.js';
import type { StoreSettings } from './settings.js';
import type { Records, UndoLog } from './versions.js';

/**
 * A longer index key is cut to this length, and a hash is appended. Rows whose keys collide are told apart by reading
 * them.
 */
export const MAX_INDEX_KEY = 200;

/**
 * The keys in a store's metadata map. `row` and `source` are addresses: see `addressOf`. chunk-store.ts has the other
 * keys.
 */
export const MetadataKey = {
  /** The entry has the number of rows in the table. */
  size: (table: Table): string => `#${table.index}`,
  /** The entry has the number of strong references to the row, less one if its table is not a root. */
  strong: (row: string): string => `s${row}`,
  /**
   * Without `source`, the entry has the address of the first row that refers weakly to `row`. With `source`, the entry
   * is that source's node in the list of such rows: see `Editor.countWeak`.
   */
  weak: (row: string, source = ''): string => `w${row}${source}`,
};

/** A row's address, which identifies the row among all tables of the database. */
export const addressOf = (table: Table, uuid: string): string => `${table.index}:${uuid}`;

function secondaryIndexesOf(table: Table, { secondaryIndexes = {} }: StoreSettings): Column[][] {
  return (Object.hasOwn(secondaryIndexes, table.name) ? secondaryIndexes[table.name] : [])
    .filter((names) => names.every((name) => table.findColumn(name)))
    .map((names) => table.columnsNamed([...names]));
}

export class Store {
  readonly catalog: Catalog;
  readonly id: number;
  readonly schema: Schema;
  readonly settings: StoreSettings;
  /** For each table, a map from a UUID to a record with the row's Bloom filter and then its newline-separated cells. */
  readonly rows: Records[] = [];
  /** For each table, the columns of each index: first the schema's unique indexes, and then the secondary ones. */
  readonly indexedColumns: (readonly Column[])[][];
  /**
   * The map of each index in `indexedColumns`. That of a unique index leads from an index key to the concatenated UUIDs
   * of the rows that have the key. For the others, see secondary-index.ts.
   */
  readonly indexes: Records[][] = [];
  readonly metadata: Records;
  readonly undoLog: UndoLog;
  readonly chunks: ChunkStore;
  readonly #maps: { destroy(): void }[] = [];

  private constructor(catalog: Catalog, id: number, schema: Schema, settings: StoreSettings) {
    this.catalog = catalog;
    this.id = id;
    this.schema = schema;
    this.settings = settings;
    this.indexedColumns = schema.tables.map((table) => [...table.indexes, ...secondaryIndexesOf(table, settings)]);
    const prefix = `${catalog.prefix}${id}/`;
    const open = (name: string): Records =>
      this.#keep(catalog.heap.map(prefix + name, { key: 'string', value: 'string' }));
    try {
      this.metadata = open('_notes');
      this.undoLog = this.#keep(catalog.heap.map(`${prefix}_past`, { key: 'f64', value: 'string' }));
      this.chunks = new ChunkStore(this.metadata, this.undoLog, schema.name);
      for (const { name, index } of schema.tables) {
        const short = name.length > 100 ? String(index) : name;
        this.rows.push(open(short));
        this.indexes.push(this.indexedColumns[index].map((_, number) => open(`${short}/index ${number}`)));
      }
    } finally {
      // Opening a map creates it. So if the store has been destroyed meanwhile, these new maps must go too.
      if (!catalog.stores.has(id)) this.destroy();
    }
  }

  #keep<M extends { destroy(): void }>(map: M): M {
    this.#maps.push(map);
    return map;
  }

  static create(catalog: Catalog, id: number, schema: Schema, settings: StoreSettings): Store {
    catalog.stores.set(id, `${JSON.stringify(settings)}\n${schema.text}`);
    try {
      return new Store(catalog, id, schema, settings);
    } catch (error) {
      catalog.stores.delete(id);
      try {
        // The id is no longer in the catalog, so this constructor destroys the maps that the first one created.
        new Store(catalog, id, schema, settings);
      } catch {
        // The clean-up is likely to fail where the first attempt did. The first error is the one to report.
      }
      throw error;
    }
  }

  /** Opens an existing store on this thread. Throws `ERR_CLOSED` if the catalog has no store with this id. */
  static open(catalog: Catalog, id: number): Store {
    const text = catalog.stores.get(id);
    if (text === undefined) throw closedError(`The database ${catalog.name} is not open.`);
    const [settings, schema] = text.split('\n');
    return new Store(catalog, id, Schema.parse(schema), JSON.parse(settings));
  }

  /**
   * Returns the number of the best index whose columns all pass `isFixed`, or -1. That is a unique index if there is
   * one, and otherwise the secondary index with the most columns.
   */
  indexFor(table: Table, isFixed: (column: Column) => boolean): number {
    const indexed = this.indexedColumns[table.index];
    let best = -1;
    for (let number = 0; number < indexed.length; number++) {
      if (!indexed[number].every(isFixed)) continue;
      if (number < table.indexes.length) return number;
      if (best < 0 || indexed[number].length > indexed[best].length) best = number;
    }
    return best;
  }

  /** The row's key in the index of these columns. */
  indexKey(row: Row, columns: readonly Column[]): string {
    const key = identifyRow(row, columns);
    return key.length <= MAX_INDEX_KEY ? key : key.slice(0, MAX_INDEX_KEY) + hashText(key, this.catalog.hashSeed);
  }

  get allRecords(): Records[] {
    return [this.metadata, ...this.rows, ...this.indexes.flat()];
  }

  /** Destroys the store's maps. If this throws because a lock is busy, it can be called again. */
  destroy(): void {
    this.catalog.stores.delete(this.id);
    for (const map of this.#maps) destroyIfOpen(map);
  }
}
