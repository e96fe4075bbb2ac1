// Fills a transaction with the changes that make the database equal to a complete copy from elsewhere. Rows that are
// already equal get no change.

import type { Schema } from '../values/schema.js';
import { differs, type Row, type Table, uuidOf } from '../values/table.js';
import type { RowSink } from './loader.js';
import type { Transaction } from './transaction.js';

export class Overwrite implements RowSink {
  readonly schema: Schema;
  readonly #transaction: Transaction;
  /** For each table, the UUIDs of the rows that the copy has. */
  readonly #given: Map<Table, Set<string>>;

  constructor(transaction: Transaction) {
    this.schema = transaction.schema;
    this.#transaction = transaction;
    this.#given = new Map(this.schema.tables.map((table) => [table, new Set()]));
  }

  /** Reports every row as absent, because the copy gives each row once and in full, never as a change to another. */
  get(): undefined {}

  put(table: Table, _present: undefined, row: Row): void {
    const own = this.#transaction.get(table, uuidOf(row));
    this.#given.get(table)?.add(uuidOf(row));
    if (!own || table.declared.some((column) => differs(column, own, row))) this.#transaction.put(table, own, row);
  }

  /** Deletes the rows that the copy does not have. Call this after the last `put`. Returns the transaction. */
  finish(): Transaction {
    for (const [table, given] of this.#given) {
      for (const rows of this.#transaction.readView.scan(table)) {
        for (const row of rows) if (!given.has(uuidOf(row))) this.#transaction.put(table, row, undefined);
      }
    }
    return this.#transaction;
  }
}
