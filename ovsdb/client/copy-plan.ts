// Works out which part of a server's database a client copies: the copy's schema, and the monitor requests for it.

import { misfit } from '../embedded/schema-checks.js';
import { MonitorSpec } from '../monitors/monitor-spec.js';
import { OvsdbError } from '../values/error.js';
import { type Json, type JsonObject, parseJson } from '../values/json.js';
import { Schema } from '../values/schema.js';
import type { Table } from '../values/table.js';

/** What a program has asked to copy. */
export interface CopyOptions {
  /** The schema that the program was written for. Tables and columns that only the server has are not copied. */
  readonly schema?: Schema;
  /** Monitor requests by table name, with `where` and `columns`. By default all tables are copied whole. */
  readonly tables?: JsonObject;
}

export interface CopyPlan {
  readonly schema: Schema;
  readonly requests: Record<string, { columns: string[]; where?: Json[] }>;
}

/** The names of the columns to copy, by table. A condition's columns are copied too, so that the copy can test it. */
export function columnsToCopy(schema: Schema, tables: JsonObject | undefined): Map<string, string[]> {
  const namesOf = (table: Table, isCopied: (index: number) => boolean): [string, string[]] => [
    table.name,
    table.declared.filter(({ index }) => isCopied(index)).map(({ name }) => name),
  ];
  if (!tables) return new Map(schema.tables.map((table) => namesOf(table, () => true)));
  const specs = MonitorSpec.parse(schema, tables, 2).tables.values();
  const copied = new Map(
    Array.from(specs, ({ table, watched }) => namesOf(table, (index) => watched.includes(table.columns[index]))),
  );
  for (const [name, columns] of copied) {
    if (columns.length === 0)
      throw new OvsdbError('syntax error', `no column of table ${name} is to be copied`).at(name);
  }
  return copied;
}

/** Returns a schema with only these columns. A reference to a table that is left out becomes a plain UUID. */
function narrowed(schema: Schema, copied: Map<string, string[]>): Schema {
  if (schema.tables.every(({ name, declared }) => copied.get(name)?.length === declared.length)) return schema;
  const { name, version, tables } = parseJson(schema.text) as { tables: Record<string, JsonObject> } & JsonObject;
  const kept: JsonObject = {};
  for (const [tableName, names] of copied) {
    const { columns, indexes = [], ...rest } = tables[tableName];
    const keptColumns = names.map((column) => [column, (columns as JsonObject)[column]] as [string, JsonObject]);
    for (const [, { type }] of keptColumns) {
      for (const base of [Object(type).key, Object(type).value]) {
        if (base?.refTable && !copied.has(base.refTable))
          for (const member of ['refTable', 'refType']) delete base[member];
      }
    }
    const keptIndexes = (indexes as string[][]).filter((index) => index.every((column) => names.includes(column)));
    kept[tableName] = { ...rest, columns: Object.fromEntries(keptColumns), indexes: keptIndexes };
  }
  return new Schema({ name, ...(version && { version }), tables: kept });
}

/** Throws an `OvsdbError` if the server's schema does not have what is wished for. */
export function planCopy(actual: Schema, { schema, tables }: CopyOptions): CopyPlan {
  const copied = columnsToCopy(schema ?? actual, tables);
  const isCopied = (table: string, column?: string): boolean =>
    column === undefined ? copied.has(table) : Boolean(copied.get(table)?.includes(column));
  const fault = schema && misfit(schema, actual, isCopied);
  if (fault) throw new OvsdbError('schema mismatch', `the server's ${actual.name} has another schema: ${fault}`);
  const requests: CopyPlan['requests'] = {};
  for (const [name, columns] of copied) {
    const where = (tables?.[name] as JsonObject | undefined)?.where as Json[] | undefined;
    requests[name] = where && where.length > 0 && !where.includes(true) ? { columns, where } : { columns };
  }
  return { schema: narrowed(actual, copied), requests };
}
