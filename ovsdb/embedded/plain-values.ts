// Converts between cells and the plain values that a program reads and writes: see `Value`.

import { type Atom, type AtomicType, isStorable } from '../values/atom.js';
import type { Cell, ColumnType } from '../values/cell.js';
import { checkAtoms, type Datum, sortDatum } from '../values/datum.js';
import { inColumn, quote, violation } from '../values/error.js';
import { MAX_INTEGER, MIN_INTEGER, narrow } from '../values/json.js';
import type { Column, Row, Table } from '../values/table.js';
import { parseUuid } from '../values/uuid.js';
import { describe, expect } from './arguments.js';
import type { PlainRow, Value } from './view-types.js';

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

/** Throws a `RangeError` if the table has no such column. */
export function columnOf(table: Table, name: string): Column {
  const column = table.findColumn(name);
  if (column) return column;
  throw new RangeError(`table ${table.name} has no column ${describe(name)}`);
}

export function expectColumns(table: Table, subject: string, columns: unknown): void {
  if (Object.prototype.toString.call(columns) === '[object Object]') return;
  expect(false, `table ${table.name}: ${subject}`, 'an object of columns', columns);
}

function wrongType(table: Table, column: Column, wanted: string, value: unknown): void {
  expect(false, `table ${table.name}: column ${column.name}`, wanted, value);
}

/** What is wrong with a value that has the right type, but that no row can hold. */
const FAULTS = {
  integer: 'does not fit in 64 bits',
  real: 'is not finite',
  boolean: '',
  string: 'has a NUL or a lone surrogate',
  uuid: 'is not a UUID',
};

/** Converts a value into an atom. Returns `undefined` if the value has one of the `FAULTS`. */
function atomOf(table: Table, column: Column, atomic: AtomicType, value: unknown): Atom | undefined {
  if (atomic === 'integer') {
    if (Number.isSafeInteger(value)) return (value as number) || 0;
    if (typeof value !== 'bigint') wrongType(table, column, 'a safe integer or a bigint', value);
    return (value as bigint) >= MIN_INTEGER && (value as bigint) <= MAX_INTEGER ? narrow(value as bigint) : undefined;
  }
  const wanted = atomic === 'real' ? 'number' : atomic === 'boolean' ? atomic : 'string';
  if (typeof value !== wanted) wrongType(table, column, `a ${wanted}`, value);
  if (atomic === 'real') return Number.isFinite(value) ? (value as number) || 0 : undefined;
  if (atomic === 'uuid') return parseUuid(value);
  return typeof value === 'string' && !isStorable(value) ? undefined : (value as Atom);
}

/** Converts a column's value into a datum. If no row can hold the value, it returns a text that says why. */
function datumOf(table: Table, column: Column, value: unknown): Datum | string {
  const { key, value: mapped, min, max } = column.type;
  let fault: string | undefined;
  const convert = (atomic: AtomicType, given: unknown): Atom => {
    const atom = atomOf(table, column, atomic, given);
    if (atom === undefined) fault ??= `${describe(given)} ${FAULTS[atomic]}`;
    return atom as Atom;
  };
  if (max === 1 && !mapped) {
    const keys = value === undefined && min === 0 ? [] : [convert(key.atomic, value)];
    return fault ?? { keys, values: undefined };
  }
  if (!mapped) {
    if (!Array.isArray(value) && !(value instanceof Set)) wrongType(table, column, 'an array', value);
    const keys = Array.from(value as unknown[], (element) => convert(key.atomic, element));
    return fault ?? sortDatum(keys, undefined) ?? (sortDatum([...new Set(keys)], undefined) as Datum);
  }
  if (!(value instanceof Map)) wrongType(table, column, 'a Map', value);
  const pairs = [...(value as Map<unknown, unknown>)];
  const keys = pairs.map((pair) => convert(key.atomic, pair[0]));
  const values = pairs.map((pair) => convert(mapped.atomic, pair[1]));
  return fault ?? sortDatum(keys, values) ?? `the map has one of its keys twice: ${quote(keys)}`;
}

/** Converts a value given to `find` into a cell. Returns `undefined` if no row can hold the value. */
export function cellToFind(table: Table, column: Column, value: unknown): Cell | undefined {
  const datum = datumOf(table, column, value);
  return typeof datum === 'string' ? undefined : column.type.cellOf(datum);
}

/** Converts a value that is to be written into a cell, and throws unless it meets the column's constraints. */
export function cellToWrite(table: Table, column: Column, value: unknown): Cell {
  const { type } = column;
  const datum = datumOf(table, column, value);
  try {
    if (typeof datum === 'string') throw violation(datum);
    const { length } = datum.keys;
    if (length < type.min) throw violation('it may not be empty');
    if (length > type.max) throw violation(`it takes at most ${type.max} elements, not ${length}`);
    checkAtoms(type, datum);
    return type.cellOf(datum);
  } catch (error) {
    throw inColumn(table, column, error);
  }
}
