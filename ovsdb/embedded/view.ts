// One commit's state, with rows as plain objects.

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

/** A column's value. A UUID is a string, and an integer beyond 2^53 a bigint. */
export type Value = Atom | undefined | Atom[] | Map<Atom, Atom>;

/** A row: a copy, which may be kept and changed. */
export type PlainRow = { _uuid: string; _version: string } & Record<string, Value>;

/** A table's rows, in no set order. */
export interface TableView<R = PlainRow> extends Iterable<R> {
  readonly size: number;
  get(uuid: string): R | undefined;
  /** The rows that have these values, found by an index if one has only such columns. */
  find(columns: Partial<R>): R[];
}

/** Good only inside the callback of `read`. */
export interface View {
  /** Name the type of the rows if you like. It is not checked. */
  table<R = PlainRow>(name: string): TableView<R>;
}

function plainValue(type: ColumnType, cell: Cell): Value {
  if (type.max === 1 && !type.value) return type.atomOf(cell as string);
  const { keys, values } = type.datumOf(cell);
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

/** Undefined if it has the right type, but no row can have it. */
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
    // Asking for the read view checks that it is still held.
    while (this.#view.readView) {
      const { done, value } = batches.next();
      if (done) return;
      for (const row of value) yield plainRow(row, this.#table.columns);
    }
  }
}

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
