// Parses and applies RFC 7047's <mutation>: arithmetic on numbers, and insertion into or deletion from a set or a map.

import { type Atom, checkAtom, type NamedUuidResolver } from '../values/atom.js';
import type { Cell, ColumnType, Edit } from '../values/cell.js';
import { type Datum, isScalar, parseDatum, sortDatum, subtract, type Type, union } from '../values/datum.js';
import { inResultColumn, OvsdbError, quote, syntaxError, violation } from '../values/error.js';
import { type Json, MAX_INTEGER, MIN_INTEGER, narrow } from '../values/json.js';
import type { Column, Table } from '../values/table.js';

export interface Mutation {
  readonly column: Column;
  apply(cell: Cell): Cell;
}

/** An operator is typed for numbers, but is also called with two bigints, for integer arithmetic. */
type Operator = (a: number, b: number) => number;

const OPERATORS = new Map<string, Operator>([
  ['+=', (a, b) => a + b],
  ['-=', (a, b) => a - b],
  ['*=', (a, b) => a * b],
  ['/=', (a, b) => a / b],
  ['%=', (a, b) => a % b],
]);

function calculate(isReal: boolean, mutator: string, a: Atom, b: Atom): Atom {
  const operator = OPERATORS.get(mutator) as Operator;
  if (b === 0 && (mutator === '/=' || mutator === '%=')) throw new OvsdbError('domain error', 'a division by zero');
  if (isReal) {
    const real = operator(a as number, b as number);
    if (Number.isFinite(real)) return real || 0;
  } else {
    // A sum, a difference or a product of doubles is exact if it is a safe integer.
    const isSmall = typeof a === 'number' && typeof b === 'number' && mutator !== '/=' && mutator !== '%=';
    const small = isSmall ? operator(a, b) : undefined;
    if (Number.isSafeInteger(small)) return small || 0;
    const integer = operator(BigInt(a) as never, BigInt(b) as never) as unknown as bigint;
    // The quotient of these operands overflows, and so, as in C, their remainder is undefined too.
    const hasNoQuotient = mutator === '%=' && a === MIN_INTEGER && b === -1;
    if (!hasNoQuotient && integer >= MIN_INTEGER && integer <= MAX_INTEGER) return narrow(integer);
  }
  throw new OvsdbError('range error', `the result of ${a} ${mutator} ${b} is out of range`);
}

function arithmetic(column: Column, mutator: string, argument: Json, json: Json): Mutation {
  const { type } = column;
  const { atomic } = type.key;
  const isReal = atomic === 'real';
  if (type.value || (isReal ? mutator === '%=' : atomic !== 'integer')) {
    throw syntaxError(`"${mutator}" does not apply to the type of column ${column.name}`, json);
  }
  const [operand] = parseDatum({ key: { atomic }, value: undefined, min: 1, max: 1 }, argument).keys;
  return {
    column,
    apply(cell) {
      const keys = type.datumOf(cell).keys.map((atom) => calculate(isReal, mutator, atom, operand));
      for (const atom of keys) checkAtom(type.key, atom);
      const datum = sortDatum(keys, undefined);
      if (datum) return type.cellOf(datum);
      throw violation(`"${mutator}" makes two elements of column ${column.name} equal`);
    },
  };
}

/** Parses the argument of `delete`. For a map, the argument is either a map of pairs or a set of keys. */
function parseDeleted({ key, value }: Type, argument: Json, resolveName: NamedUuidResolver): Datum {
  const type = { key, value, min: 0, max: Number.POSITIVE_INFINITY };
  try {
    return parseDatum(type, argument, resolveName);
  } catch (error) {
    if (!value || !(error instanceof OvsdbError)) throw error;
    return parseDatum({ ...type, value: undefined }, argument, resolveName);
  }
}

function describe({ key, value, min, max }: Type): string {
  const size = Number.isFinite(max) ? (min ? `${min} to ${max}` : `up to ${max}`) : `${min} or more`;
  return value ? `map of ${size} pairs` : `set of ${size} ${key.atomic}s`;
}

/** Edits a set or a map, and throws a `constraint violation` if its type does not allow the new number of elements. */
export function resize(type: ColumnType, cell: Cell, argument: Datum, edit: Edit): Cell {
  const [edited, count] = type.edit(cell, argument, edit);
  if (count >= type.min && count <= type.max) return edited;
  throw violation(`Attempted to store ${count} elements in ${describe(type)}.`);
}

export function parseMutation(table: Table, json: Json, resolveName: NamedUuidResolver): Mutation {
  const [name, mutator, argument] = Array.isArray(json) && json.length === 3 ? json : [];
  if (typeof name !== 'string' || typeof mutator !== 'string') {
    throw syntaxError('expected [column, mutator, value]', json);
  }
  const column = table.column(name, json);
  const { type } = column;
  if (!column.isMutable)
    throw violation(`Cannot mutate immutable column ${name} in table ${table.name}.`, json).at(table.name, name);
  if (OPERATORS.has(mutator)) return arithmetic(column, mutator, argument, json);
  if (mutator !== 'insert' && mutator !== 'delete') {
    throw new OvsdbError('unknown mutator', `there is no mutator ${quote(mutator)}`, json);
  }
  if (isScalar(type)) throw syntaxError(`"${mutator}" needs a set or a map, and column ${name} is neither`, json);
  try {
    const elements =
      mutator === 'insert'
        ? parseDatum({ key: type.key, value: type.value, min: 0, max: type.max }, argument, resolveName)
        : parseDeleted(type, argument, resolveName);
    return { column, apply: (cell) => resize(type, cell, elements, mutator === 'insert' ? union : subtract) };
  } catch (error) {
    throw inResultColumn(table, column, error);
  }
}
