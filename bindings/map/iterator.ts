// The iterators over a map's keys, values and entries.

import { ColumnReader, isNumeric } from '../core/map/columns.js';
import { Columns, END, Page } from '../core/map/listing.js';
import type { Table } from '../core/map/table.js';

/**
 * Iterates over a map one page (a range of hash positions) at a time. It holds only a private copy of the current page
 * and the position of the next, so an abandoned iterator blocks nobody.
 */
export class TableIterator<T> implements IterableIterator<T> {
  readonly #table: Table;
  readonly #columns: Columns;
  #page: Page | undefined;
  #index = 0;

  constructor(table: Table, columns: Columns) {
    this.#table = table;
    this.#columns = columns;
  }

  next(): IteratorResult<T, undefined> {
    const page = this.#page && this.#index < this.#page.count ? this.#page : this.#nextPage();
    let value: unknown;
    if (page) {
      const index = this.#index++;
      value = this.#columns === Columns.Keys ? page.key(index) : this.#table.value.revive(page.value(index));
      if (this.#columns === Columns.Entries) value = [page.key(index), value];
    }
    // With a single object literal, the optimiser can remove the allocation from a loop.
    return { value, done: !page } as IteratorResult<T, undefined>;
  }

  #nextPage(): Page | undefined {
    while (this.#page?.end !== END) {
      this.#page = new Page(this.#table, this.#page?.end ?? 0, this.#columns);
      this.#index = 0;
      if (this.#page.count > 0) return this.#page;
    }
    return undefined;
  }

  [Symbol.iterator](): this {
    return this;
  }
}

/** As `TableIterator`, for a map whose keys and values are all numeric. It reads each page as two typed arrays. */
class NumberIterator<T> implements IterableIterator<T> {
  readonly #reader: ColumnReader;
  readonly #columns: Columns;
  #index = 0;

  constructor(table: Table, columns: Columns) {
    this.#reader = new ColumnReader(table);
    this.#columns = columns;
  }

  next(): IteratorResult<T, undefined> {
    const reader = this.#reader;
    const done = this.#index >= reader.count && !this.#nextPage();
    let value: unknown;
    if (!done) {
      const index = this.#index++;
      if (this.#columns === Columns.Entries) value = [reader.keys[index], reader.values[index]];
      else value = (this.#columns === Columns.Keys ? reader.keys : reader.values)[index];
    }
    return { value, done } as IteratorResult<T, undefined>;
  }

  #nextPage(): boolean {
    while (this.#reader.read(0)) {
      this.#index = 0;
      if (this.#reader.count > 0) return true;
    }
    return false;
  }

  [Symbol.iterator](): this {
    return this;
  }
}

export function iterate<T>(table: Table, columns: Columns): IterableIterator<T> {
  return isNumeric(table) ? new NumberIterator(table, columns) : new TableIterator(table, columns);
}

// Inheriting from the built-in iterator prototype gives both classes `filter`, `toArray` and the other iterator
// helpers, where the runtime has them.
for (const { prototype } of [TableIterator, NumberIterator])
  Object.setPrototypeOf(prototype, Object.getPrototypeOf(Object.getPrototypeOf([].values())));
