// Makes a transaction that turns tables into what they are elsewhere, with changes only for the rows that differ.

import type { Schema } from '../values/schema.js';
import { differs, type Row, type Table, uuidOf } from '../values/table.js';
import type { RowSink } from './loader.js';
import type { Transaction } from './transaction.js';

export class Overwrite implements RowSink {
  readonly schema: Schema;
  readonly #transaction: Transaction;
  readonly #given: Map<Table, Set<string>>;

  constructor(transaction: Transaction) {
    this.schema = transaction.schema;
    this.#transaction = transaction;
    this.#given = new Map(this.schema.tables.map((table) => [table, new Set()]));
  }

  /** Each row is given once, and whole. */
  get(): undefined {}

  put(table: Table, _present: undefined, row: Row): void {
    const own = this.#transaction.get(table, uuidOf(row));
    this.#given.get(table)?.add(uuidOf(row));
    if (!own || table.declared.some((column) => differs(column, own, row))) this.#transaction.put(table, own, row);
  }

  /** Deletes the rows that have not been given. */
  finish(): void {
    for (const [table, given] of this.#given) {
      for (const rows of this.#transaction.readView.scan(table)) {
        for (const row of rows) if (!given.has(uuidOf(row))) this.#transaction.put(table, row, undefined);
      }
    }
  }
}
