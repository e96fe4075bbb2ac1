import { Columns, END, listFrom, type Page } from './core/listing.js';
import type { Table } from './core/table.js';

const BEFORE_START: Page = { count: 0, keys: [], values: [], positions: [], end: 0 };

/** Holds a private copy of one range of entries and the position of the next, and nothing shared. */
export class TableIterator<T> implements IterableIterator<T> {
  readonly #table: Table;
  readonly #columns: Columns;
  #page = BEFORE_START;
  #index = 0;

  constructor(table: Table, columns: Columns) {
    this.#table = table;
    this.#columns = columns;
  }

  next(): IteratorResult<T, undefined> {
    while (this.#index === this.#page.count) {
      if (this.#page.end === END) return { value: undefined, done: true };
      this.#page = listFrom(this.#table, this.#page.end, this.#columns);
      this.#index = 0;
    }
    const { keys, values } = this.#page;
    const index = this.#index++;
    if (this.#columns === Columns.Keys) return { value: keys[index] as T, done: false };
    const value = this.#table.value.revive(values[index]);
    return { value: (this.#columns === Columns.Values ? value : [keys[index], value]) as T, done: false };
  }

  [Symbol.iterator](): this {
    return this;
  }
}

// As a Map's iterators do, these get `filter`, `toArray` and the like where the runtime has them.
Object.setPrototypeOf(TableIterator.prototype, Object.getPrototypeOf(Object.getPrototypeOf([].values())));
