// Reads a store that is being loaded, and so has no indexes and no counts of rows yet.

import { StringMap } from '../values/string-map.js';
import { type Column, identifyRow, type Row, type Table, uuidOf } from '../values/table.js';
import { ReadView } from './read-view.js';
import type { Store } from './store.js';

/**
 * The store must not change while this is in use. Each index is built in this thread's memory when it is first needed.
 */
export class LoadingView extends ReadView {
  readonly #indexes = new Map<readonly Column[], StringMap<string[]>>();

  constructor(store: Store) {
    super(store, Number.POSITIVE_INFINITY);
  }

  override size(table: Table): number {
    return this.store.rows[table.index].size;
  }

  #build(table: Table, columns: readonly Column[]): StringMap<string[]> {
    const index = new StringMap<string[]>();
    for (const rows of this.scan(table)) {
      for (const row of rows) {
        const key = identifyRow(row, columns);
        if (!index.get(key)?.push(uuidOf(row))) index.set(key, [uuidOf(row)]);
      }
    }
    this.#indexes.set(columns, index);
    return index;
  }

  override lookUp(table: Table, number: number, like: Row): Row[] {
    return [...this.search(table, number, like)].flat();
  }

  override *search(table: Table, number: number, like: Row): Generator<Row[]> {
    const columns = this.store.indexedColumns[table.index][number];
    const index = this.#indexes.get(columns) ?? this.#build(table, columns);
    for (const uuid of index.get(identifyRow(like, columns)) ?? []) yield [this.get(table, uuid) as Row];
  }
}
