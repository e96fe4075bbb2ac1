// Reads the schemas that a program passes in, and compares them with a database's own.

import type { Type } from '../values/datum.js';
import { withErrorPrefix } from '../values/error.js';
import { formatJson, parseJson } from '../values/json.js';
import { Schema } from '../values/schema.js';
import { describe, expect } from './arguments.js';

/** Whether a schema has come from `defineSchema`, perhaps in another copy of this package. */
export const isDefined = (schema: unknown): schema is object => Object(schema)['~defined'] === true;

/** Defined schemas are frozen, so each needs parsing only once. */
const parsed = new WeakMap<object, Schema>();

/** Parses a schema given as an object or as JSON text. `subject` names the public call in a `TypeError`. */
export function schemaFrom(subject: string, schema: unknown): Schema {
  const isGiven = typeof schema === 'string' || Object.prototype.toString.call(schema) === '[object Object]';
  expect(isGiven, `${subject}: the schema`, 'an object or its JSON', schema);
  const result =
    parsed.get(schema as object) ??
    withErrorPrefix('the schema', () =>
      typeof schema === 'string' ? Schema.parse(schema) : new Schema(parseJson(formatJson(schema))),
    );
  if (isDefined(schema)) parsed.set(schema, result);
  return result;
}

/** Says what a program sees of a type, which is the same whatever its constraints. */
function shapeOf({ key, value, min, max }: Type): string {
  if (value) return `a map from ${key.atomic} to ${value.atomic}`;
  return `${max > 1 ? 'a set of' : min === 0 ? 'an optional' : 'one'} ${key.atomic}`;
}

/**
 * Says why a program that was written for `expected` cannot use a database with the schema `actual`, or returns
 * `undefined` if it can. The database may have more tables and columns, and other constraints. `isUsed` says which
 * tables, and which of their columns, matter.
 */
export function misfit(
  expected: Schema,
  actual: Schema,
  isUsed: (table: string, column?: string) => boolean = () => true,
): string | undefined {
  for (const { name, declared } of expected.tables) {
    if (!isUsed(name)) continue;
    const table = actual.findTable(name);
    if (!table) return `it has no table ${name}`;
    for (const column of declared) {
      if (!isUsed(name, column.name)) continue;
      const type = table.findColumn(column.name)?.type;
      if (!type) return `its table ${name} has no column ${column.name}`;
      if (shapeOf(type) === shapeOf(column.type)) continue;
      return `its column ${column.name} of table ${name} holds ${shapeOf(type)}, not ${shapeOf(column.type)}`;
    }
  }
  return undefined;
}

/** Checks the form of the option `secondaryIndexes`, and returns a copy. */
export function secondaryIndexesFrom(subject: string, option: unknown = {}): Record<string, string[][]> {
  const isObject = Object.prototype.toString.call(option) === '[object Object]';
  expect(isObject, `${subject}: secondaryIndexes`, 'an object of tables', option);
  const tables = Object.entries(option as object).filter(([, indexes]) => indexes !== undefined);
  const isIndex = (names: unknown): boolean =>
    Array.isArray(names) && names.length > 0 && names.every((name) => typeof name === 'string');
  for (const [table, indexes] of tables) {
    if (Array.isArray(indexes) && indexes.every(isIndex)) continue;
    throw new TypeError(
      `${subject}: secondaryIndexes.${table} must be an array of arrays of columns, such as [['state']]`,
    );
  }
  return structuredClone(Object.fromEntries(tables));
}

/** Throws a `RangeError` unless the schema declares every table and column of these secondary indexes. */
export function checkSecondaryIndexes(schema: Schema, indexes: Record<string, string[][]>): void {
  for (const [name, lists] of Object.entries(indexes)) {
    const table = schema.findTable(name);
    if (!table) throw new RangeError(`secondaryIndexes: database ${schema.name} has no table ${describe(name)}`);
    const unknown = lists.flat().find((column) => !table.declared.some(({ name }) => name === column));
    if (unknown !== undefined)
      throw new RangeError(`secondaryIndexes: table ${name} has no column ${describe(unknown)}`);
  }
}
