// The shared maps that hold a database's rows under one schema.

import type { Cell, Chunk, Chunked } from '../values/cell.js';
import { Schema } from '../values/schema.js';
import { type Column, identifyRow, type Row, type Table } from '../values/table.js';
import { type Catalog, closedError, destroyIfOpen } from './catalog.js';
import type { Records, UndoLog } from './versions.js';

/** Longer index keys are cut, and end in a hash. Rows that share one are told apart by reading them. */
const MAX_INDEX_KEY = 200;
/** How many characters of chunks a thread keeps, so that a large set is not read again for each change. */
const CACHED_CHARACTERS = 2 ** 21;

/** Starts the cell that stands for chunks, and goes on with their ids. */
export const CHUNKED = '@';

/** The keys in a store's metadata. */
export const MetadataKey = {
  size: (table: Table): string => `#${table.index}`,
  chunk: (id: string): string => CHUNKED + id,
  /** How many strong references the row has. */
  strong: (row: string): string => `s${row}`,
  /** The first of a list of the rows that refer weakly to the row; with `source`, that one's place in the list. */
  weak: (row: string, source = ''): string => `w${row}${source}`,
};

/** Names a row in the whole database. */
export const addressOf = (table: Table, uuid: string): string => `${table.index}:${uuid}`;

export function indexKey(row: Row, columns: readonly Column[]): string {
  const key = identifyRow(row, columns);
  if (key.length <= MAX_INDEX_KEY) return key;
  let hash = 0;
  for (let at = 0; at < key.length; at++) hash = Math.imul(hash ^ (hash >>> 15) ^ key.charCodeAt(at), 0x9e3779b1);
  return key.slice(0, MAX_INDEX_KEY) + hash;
}

export const isChunked = (cell: Cell): boolean => typeof cell === 'string' && cell.startsWith(CHUNKED);

export class Store {
  readonly catalog: Catalog;
  readonly id: number;
  readonly schema: Schema;
  /** For each table, from a UUID to the row's cells, with a newline between them. */
  readonly rows: Records[] = [];
  /** For each index of each table, from a key to the UUIDs that have it, end to end. */
  readonly indexes: Records[][] = [];
  readonly metadata: Records;
  readonly undoLog: UndoLog;
  /** The chunked cell that this thread has written last, and what stands for it in its row. It is often the next to change. */
  lastWritten: { text: string; cell: Chunked } | undefined;
  readonly #maps: { destroy(): void }[] = [];
  readonly #chunks = new Map<string, Chunk>();
  #cached = 0;

  private constructor(catalog: Catalog, id: number, schema: Schema) {
    this.catalog = catalog;
    this.id = id;
    this.schema = schema;
    const prefix = `${catalog.prefix}${id}/`;
    const open = (name: string): Records =>
      this.#keep(catalog.heap.map(prefix + name, { key: 'string', value: 'string' }));
    try {
      this.metadata = open('_notes');
      this.undoLog = this.#keep(catalog.heap.map(`${prefix}_past`, { key: 'f64', value: 'string' }));
      for (const { name, index, indexes } of schema.tables) {
        const short = name.length > 100 ? String(index) : name;
        this.rows.push(open(short));
        this.indexes.push(indexes.map((_, number) => open(`${short}/index ${number}`)));
      }
    } finally {
      // Opening a map creates it, so what a destroyed store's late reader has made must go again.
      if (!catalog.stores.has(id)) this.destroy();
    }
  }

  #keep<M extends { destroy(): void }>(map: M): M {
    this.#maps.push(map);
    return map;
  }

  static create(catalog: Catalog, id: number, schema: Schema): Store {
    catalog.stores.set(id, schema.text);
    try {
      return new Store(catalog, id, schema);
    } catch (error) {
      catalog.stores.delete(id);
      try {
        // Finds the maps that were made, to destroy them.
        new Store(catalog, id, schema);
      } catch {}
      throw error;
    }
  }

  static open(catalog: Catalog, id: number): Store {
    const text = catalog.stores.get(id);
    if (text === undefined) throw closedError(`The database ${catalog.name} is not open.`);
    return new Store(catalog, id, Schema.parse(text));
  }

  get allRecords(): Records[] {
    return [this.metadata, ...this.rows, ...this.indexes.flat()];
  }

  /** An id always means the same chunk, so the cache is never stale. */
  cachedChunk(id: string): Chunk | undefined {
    return this.#chunks.get(id);
  }

  cacheChunk(id: string, chunk: Chunk): void {
    if (this.#cached > CACHED_CHARACTERS) {
      this.#chunks.clear();
      this.#cached = 0;
    }
    this.#chunks.set(id, chunk);
    this.#cached += chunk.text.length;
  }

  forgetChunk(id: string): void {
    this.#cached -= this.#chunks.get(id)?.text.length ?? 0;
    this.#chunks.delete(id);
  }

  /** If a lock is not to be had, this throws, and can be called again. */
  destroy(): void {
    this.catalog.stores.delete(this.id);
    for (const map of this.#maps) destroyIfOpen(map);
  }
}
