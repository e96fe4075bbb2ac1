// `defineSchema`, which checks a schema and marks it, so that the compiler and the database can both hold a program to
// it.

import { expect } from './arguments.js';
import { schemaFrom } from './schema-checks.js';
import type { DefinedSchema, SchemaDefinition } from './schema-types.js';

function frozenCopy<T>(value: T): T {
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return Object.freeze(value.map(frozenCopy)) as T;
  if (value instanceof Set) return frozenCopy(['set', [...value]]) as T;
  return Object.freeze(
    Object.fromEntries(Object.entries(value).map(([name, member]) => [name, frozenCopy(member)])),
  ) as T;
}

/**
 * Checks a schema, and returns a frozen copy whose type keeps every name and `enum`. A database that is opened,
 * attached or connected with it has typed tables, rows and monitors, and is refused if its own schema does not fit.
 *
 * @throws A `TypeError` if `schema` is not an object.
 * @throws An `OvsdbError` that says where, if the schema is invalid.
 */
export function defineSchema<const S extends SchemaDefinition>(schema: S): DefinedSchema<S> {
  expect(typeof schema === 'object', 'defineSchema: the schema', 'an object', schema);
  schemaFrom('defineSchema', schema);
  return Object.freeze(
    Object.defineProperty({ ...frozenCopy(schema) }, '~defined', { value: true }),
  ) as DefinedSchema<S>;
}
