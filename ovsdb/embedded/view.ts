// The public `View` that `Database.read` passes to its callback: one commit's state, with rows as plain objects.

import { closedError } from '../rows/catalog.js';
import type { ReadView } from '../rows/read-view.js';
import { AllOf, equality } from '../transactions/condition.js';
import { Transaction } from '../transactions/transaction.js';
import { type Atom, type AtomicType, isStorable } from '../values/atom.js';
import type { Cell, ColumnType } from '../values/cell.js';
import { type Datum, sortDatum } from '../values/datum.js';
import { narrow } from '../values/json.js';
import type { Column, Row, Table } from '../values/table.js';
import { parseUuid, UUID_LENGTH } from '../values/uuid.js';
import { describe, expect } from './arguments.js';

/**
 * A column's value, as a view or a monitor gives it:
 * - A string, a boolean or a real is itself, and a UUID is a string.
 * - An integer is a number, or a `bigint` if its magnitude is 2^53 or more.
 * - An optional column is its value, or `undefined` if it is empty.
 * - A set is a sorted array, and a map is a `Map`.
 */
export type Value = Atom | undefined | Atom[] | Map<Atom, Atom>;

/**
 * A row, with a property for each column. `_uuid` is the row's identity, and `_version` changes whenever the row does.
 * The object is a copy: it may be kept, and changing it does not change the database.
 */
export type PlainRow = { _uuid: string; _version: string } & Record<string, Value>;

/**
 * One table of a `View`. Iterating gives all of its rows, in no set order. Everything runs synchronously on the calling
 * thread, and waits for no commit.
 *
 * Every member throws a `HeapError` with the code `ERR_CLOSED` once the callback of `read` has returned. During the
 * callback, it throws the `OvsdbError` `resources exhausted` if the view's rows are gone: either the read has lasted
 * too long (see `Database.read`), or the database has been closed.
 */
export interface TableView<R = PlainRow> extends Iterable<R> {
  /** The number of rows. Getting it needs no scan. */
  readonly size: number;
  /**
   * Returns the row with this UUID, which may be in either case. Returns `undefined` if there is no such row, or if the
   * string is not a UUID.
   *
   * @throws A `TypeError` if `uuid` is not a string.
   */
  get(uuid: string): R | undefined;
  /**
   * Returns the rows in which every given column has the given value, in no set order. `{}` matches all rows. The table
   * is scanned, unless `_uuid` or all the columns of one of its indexes are given.
   *
   * @param columns Values in the form in which rows have them; `undefined` matches an empty optional column. A set is
   *   an array or a `Set`, in any order. A set or a map must equal the column's whole value.
   * @throws A `RangeError` if the table has no such column.
   * @throws A `TypeError` if `columns` is not an object, or a value has the wrong type for its column.
   */
  find(columns: Partial<R>): R[];
}

/** The database as it was at one commit. A view is valid only inside the callback of `Database.read`. */
export interface View {
  /**
   * Returns the table with this name. The type argument `R` may describe its rows; nothing checks that against the
   * schema.
   *
   * @throws A `RangeError` if the schema has no such table.
   * @throws A `HeapError` with the code `ERR_CLOSED` if the callback of `read` has returned.
   */
  table<R = PlainRow>(name: string): TableView<R>;
}

function plainValue(type: ColumnType, cell: Cell): Value {
  if (type.max === 1 && !type.value) return type.atomOf(cell as string);
  const { keys, values } = type.datumOf(cell);
  // All empty cells of a type share one datum, and the caller may change the array that it gets.
  if (!values) return cell === '' ? keys.slice() : keys;
  const map = new Map<Atom, Atom>();
  for (let index = 0; index < keys.length; index++) map.set(keys[index], values[index]);
  return map;
}

export function plainRow(row: Row, columns: readonly Column[]): PlainRow {
  const plain: Record<string, Value> = {};
  for (const { name, type, index } of columns) plain[name] = plainValue(type, row[index]);
  return plain as PlainRow;
}

/**
 * Converts a value given to `find` into an atom. Returns `undefined` if the value has the right type but no row can
 * hold it, such as a malformed UUID or a string with a NUL.
 */
function atomOf(atomic: AtomicType, value: unknown, subject: string): Atom | undefined {
  if (atomic === 'integer') {
    expect(typeof value === 'bigint' || Number.isSafeInteger(value), subject, 'a safe integer or a bigint', value);
    return narrow(BigInt(value as number));
  }
  const wanted = atomic === 'real' ? 'number' : atomic === 'boolean' ? atomic : 'string';
  expect(typeof value === wanted, subject, `a ${wanted}`, value);
  if (atomic === 'uuid') return parseUuid(value);
  return typeof value === 'string' && !isStorable(value) ? undefined : (value as Atom);
}

/** Converts a column's value given to `find` into a datum. Returns `undefined` if no row can hold the value. */
function datumOf({ key, value: mapped, min, max }: ColumnType, value: unknown, subject: string): Datum | undefined {
  const isSingle = max === 1 && !mapped;
  const isList = mapped ? value instanceof Map : Array.isArray(value) || value instanceof Set;
  expect(isSingle || isList, subject, mapped ? 'a Map' : 'an array', value);
  const given = isSingle ? (value === undefined && min === 0 ? [] : [value]) : [...new Set(value as unknown[])];
  const keys = given.map((element) => atomOf(key.atomic, mapped ? (element as unknown[])[0] : element, subject));
  const values = mapped && given.map((pair) => atomOf(mapped.atomic, (pair as unknown[])[1], subject));
  return [...keys, ...(values ?? [])].includes(undefined) ? undefined : sortDatum(keys as Atom[], values as Atom[]);
}

class ScopedTableView implements TableView {
  readonly #view: ScopedView;
  readonly #table: Table;

  constructor(view: ScopedView, table: Table) {
    this.#view = view;
    this.#table = table;
  }

  get size(): number {
    return this.#view.readView.size(this.#table);
  }

  get(uuid: string): PlainRow | undefined {
    const table = this.#table;
    const { readView } = this.#view;
    if (typeof uuid !== 'string') expect(false, `table ${table.name}: the UUID`, 'a string', uuid);
    let row = uuid.length === UUID_LENGTH ? readView.get(table, uuid) : undefined;
    // UUIDs are stored in lower case. Converting only after a miss keeps the usual call fast.
    if (!row && /[A-F]/.test(uuid) && parseUuid(uuid)) row = readView.get(table, uuid.toLowerCase());
    return row && plainRow(row, table.columns);
  }

  find(columns: Partial<PlainRow>): PlainRow[] {
    const table = this.#table;
    const transaction = new Transaction(this.#view.readView);
    const isPlain = Object.prototype.toString.call(columns) === '[object Object]';
    expect(isPlain, `table ${table.name}: what to find`, 'an object of columns', columns);
    const clauses = Object.entries(columns).map(([name, value]) => {
      const column = table.findColumn(name);
      if (!column) throw new RangeError(`table ${table.name} has no column ${describe(name)}`);
      const datum = datumOf(column.type, value, `table ${table.name}: column ${name}`);
      return datum ? equality(column, column.type.cellOf(datum)) : undefined;
    });
    if (!clauses.every((clause) => clause !== undefined)) return [];
    return transaction.find(table, new AllOf(clauses)).map((row) => plainRow(row, table.columns));
  }

  *[Symbol.iterator](): Iterator<PlainRow> {
    const batches = this.#view.readView.scan(this.#table);
    // The getter throws once the view has ended, so no batch is read from a read view that has been released.
    while (this.#view.readView) {
      const { done, value } = batches.next();
      if (done) return;
      for (const row of value) yield plainRow(row, this.#table.columns);
    }
  }
}

/** The `View` of one call of `Database.read`, which calls `end` when the callback returns. */
export class ScopedView implements View {
  #readView: ReadView | undefined;

  constructor(readView: ReadView) {
    this.#readView = readView;
  }

  get readView(): ReadView {
    if (this.#readView) return this.#readView;
    throw closedError('A view is good only inside the callback of read. Take the rows out there, as in [...table].');
  }

  table<R>(name: string): TableView<R> {
    const { schema } = this.readView;
    const table = schema.findTable(name);
    if (table) return new ScopedTableView(this, table) as unknown as TableView<R>;
    const names = schema.tables.map(({ name }) => name).join(', ');
    throw new RangeError(`database ${schema.name} has no table ${describe(name)}; it has ${names}`);
  }

  end(): void {
    this.#readView = undefined;
  }
}
