// The `View` that `Database.read` passes to its callback: one commit's state, with rows as plain objects.

import { closedError } from '../rows/catalog.js';
import { AllOf, type Clause, equality } from '../transactions/condition.js';
import type { Transaction } from '../transactions/transaction.js';
import type { Schema } from '../values/schema.js';
import type { Row, Table } from '../values/table.js';
import { parseUuid, UUID_LENGTH } from '../values/uuid.js';
import { describe, expect, expectOptions } from './arguments.js';
import { cellToFind, columnOf, expectColumns, plainRow } from './plain-values.js';
import type { FindOptions, PlainRow, TableView, View } from './view-types.js';

const FIND_OPTIONS = ['limit'];

/** Throws a `RangeError` if the schema has no such table. */
export function tableOf(schema: Schema, name: string): Table {
  const table = schema.findTable(name);
  if (table) return table;
  const names = schema.tables.map(({ name }) => name).join(', ');
  throw new RangeError(`database ${schema.name} has no table ${describe(name)}; it has ${names}`);
}

function limitOf(options: FindOptions | undefined): number {
  if (options === undefined) return Number.POSITIVE_INFINITY;
  expectOptions('find', options, FIND_OPTIONS);
  const { limit = Number.POSITIVE_INFINITY } = options;
  const isCount = Number.isInteger(limit) || limit === Number.POSITIVE_INFINITY;
  expect(isCount && limit >= 0, 'find: the limit', 'an integer of 0 or more', limit);
  return limit;
}

/** A table of a view. It checks arguments and converts values, and reads rows through its protected methods. */
export class ScopedTableView implements TableView {
  readonly #view: ScopedView;
  readonly #table: Table;

  constructor(view: ScopedView, table: Table) {
    this.#view = view;
    this.#table = table;
  }

  protected toPlain(row: Row): PlainRow {
    return plainRow(row, this.#table.columns);
  }

  protected getRow(uuid: string): Row | undefined {
    return this.#view.rows.get(this.#table, uuid);
  }

  protected findRows(clauses: Clause[], limit: number): Row[] {
    return this.#view.rows.find(this.#table, new AllOf(clauses), limit);
  }

  protected scanRows(): Iterable<Row[]> {
    return this.#view.rows.readView.scan(this.#table);
  }

  get size(): number {
    return this.#view.rows.readView.size(this.#table);
  }

  get(uuid: string): PlainRow | undefined {
    const table = this.#table;
    this.#view.check();
    if (typeof uuid !== 'string') expect(false, `table ${table.name}: the UUID`, 'a string', uuid);
    let row = uuid.length === UUID_LENGTH ? this.getRow(uuid) : undefined;
    // UUIDs are stored in lower case. Converting only after a miss keeps the usual call fast.
    if (!row && /[A-F]/.test(uuid) && parseUuid(uuid)) row = this.getRow(uuid.toLowerCase());
    return row && this.toPlain(row);
  }

  find(columns: Partial<PlainRow>, options?: FindOptions): PlainRow[] {
    const table = this.#table;
    this.#view.check();
    expectColumns(table, 'what to find', columns);
    let limit = limitOf(options);
    const clauses: Clause[] = [];
    for (const name of Object.keys(columns)) {
      const column = columnOf(table, name);
      const cell = cellToFind(table, column, columns[name]);
      if (cell === undefined) limit = 0;
      else clauses.push(equality(column, cell));
    }
    return limit === 0 ? [] : this.findRows(clauses, limit).map((row) => this.toPlain(row));
  }

  *[Symbol.iterator](): Iterator<PlainRow> {
    for (const rows of this.scanRows()) {
      for (const row of rows) yield this.toPlain(row);
      // No batch may be read from a read view that has been released.
      this.#view.check();
    }
  }
}

/** The `View` of one call of a program's callback. */
export class ScopedView implements View {
  readonly #rows: Transaction;
  /** The name of the method that was given the callback. */
  readonly #method: string;
  #hasEnded = false;

  constructor(rows: Transaction, method: string) {
    this.#rows = rows;
    this.#method = method;
  }

  /** Throws if the callback has returned. */
  check(): void {
    if (!this.#hasEnded) return;
    throw closedError(
      `A view is good only inside the callback of ${this.#method}. Take the rows out there, as in [...table].`,
    );
  }

  get rows(): Transaction {
    this.check();
    return this.#rows;
  }

  table<R>(name: string): TableView<R> {
    return new ScopedTableView(this, tableOf(this.rows.schema, name)) as unknown as TableView<R>;
  }

  /** Calls the callback, which must be synchronous, and then ends the view. */
  lendTo<R>(use: (view: this) => R): R {
    try {
      const result = use(this);
      if (typeof (result as PromiseLike<unknown> | undefined)?.then !== 'function') return result;
      // The promise will probably reject, since its view is about to end. Whatever the reason, the caller gets the
      // TypeError below, and an unhandled rejection on top of that would end the process.
      (result as PromiseLike<unknown>).then(undefined, () => {});
      throw new TypeError(`${this.#method}'s callback returned a promise, and the view is good only during the call`);
    } finally {
      this.#hasEnded = true;
    }
  }
}
