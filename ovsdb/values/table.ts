// A table's schema, and its rows as JavaScript holds them for a moment.

import { type Cell, ColumnType, MAX_PLAIN } from './cell.js';
import { OvsdbError, quote, syntaxError, withErrorPrefix } from './error.js';
import type { Json, JsonObject } from './json.js';
import { isIdentifier, members } from './members.js';
import { describeType, parseType } from './type.js';

/** A cell for each column, of which `_uuid` and `_version` come first. Nobody changes a row that they did not make. */
export type Row = Cell[];

export const UUID = 0;
export const VERSION = 1;

export const uuidOf = (row: Row): string => row[UUID] as string;

export interface Column {
  readonly name: string;
  /** Its place in a row. */
  readonly index: number;
  readonly type: ColumnType;
  /** The name as it starts a JSON member. */
  readonly label: string;
  readonly isMutable: boolean;
  isEphemeral: boolean;
}

/** The keys, or the values, of a column that refers to rows. */
export interface Reference {
  readonly column: Column;
  readonly side: 'keys' | 'values';
  readonly target: Table;
}

const tableMembers = members(
  { columns: 'object' },
  { maxRows: 'integer', isRoot: 'boolean', indexes: 'array', mutable: 'boolean' },
);
const columnMembers = members({ type: 'any' }, { ephemeral: 'boolean', mutable: 'boolean' });

export function checkName(name: string): void {
  if (isIdentifier(name) && !name.startsWith('_')) return;
  throw syntaxError('a name starts with a letter, and has only letters, digits and underscores', name);
}

function parseColumn(name: string, json: Json, index: number): Column {
  const given = columnMembers(json, () => 'it');
  const type = new ColumnType(parseType(given.type));
  // A weak reference must be able to go when its row does.
  const isMutable = given.mutable !== false || Boolean(type.key.isWeak || type.value?.isWeak);
  return { name, index, type, label: `"${name}":`, isMutable, isEphemeral: given.ephemeral === true };
}

export class Table {
  readonly name: string;
  /** Its place in the schema. */
  readonly index: number;
  readonly columns: readonly Column[];
  /** Without `_uuid` and `_version`. */
  readonly declared: readonly Column[];
  /** Those that can have chunks. */
  readonly chunkable: readonly Column[];
  readonly indexes: readonly (readonly Column[])[];
  readonly maxRows: number;
  /** The schema sets these, once it has all of its tables. */
  isRoot: boolean;
  isStrongTarget = false;
  isWeakTarget = false;
  readonly strong: Reference[] = [];
  readonly weak: Reference[] = [];
  readonly #byName: Map<string, Column>;
  readonly #defaults: Row;
  readonly #isMutable: boolean;

  constructor(name: string, json: Json, index: number) {
    const { columns, maxRows, isRoot = false, indexes = [], mutable = true } = tableMembers(json, () => 'it');
    this.name = name;
    this.index = index;
    this.isRoot = isRoot;
    this.#isMutable = mutable;
    this.maxRows = Number(maxRows ?? Number.POSITIVE_INFINITY);
    if (this.maxRows < 1) throw syntaxError('maxRows must be 1 or more', maxRows);
    // Sorted, so that a schema's text and its normal form give the same rows.
    const names = Object.keys(columns).sort();
    if (names.length === 0) throw syntaxError('a table needs a column', json);
    this.declared = names.map((name, index) =>
      withErrorPrefix(`column ${quote(name)}`, () => {
        checkName(name);
        return parseColumn(name, columns[name], VERSION + 1 + index);
      }),
    );
    this.columns = [
      parseColumn('_uuid', { type: 'uuid', mutable: false }, UUID),
      parseColumn('_version', { type: 'uuid', mutable: false, ephemeral: true }, VERSION),
      ...this.declared,
    ];
    this.chunkable = this.declared.filter(({ type }) => type.max > MAX_PLAIN);
    this.#byName = new Map(this.columns.map((column) => [column.name, column]));
    this.#defaults = this.columns.map(({ type }) => type.defaultCell);
    this.indexes = indexes.map((names) => withErrorPrefix(`index ${quote(names)}`, () => this.#parseIndex(names)));
  }

  #parseIndex(names: Json): Column[] {
    const columns = this.columnsNamed(names);
    if (columns.length === 0) throw syntaxError('an index needs a column', names);
    if (columns.some(({ isEphemeral }) => isEphemeral)) throw syntaxError('it has an ephemeral column', names);
    return columns;
  }

  findColumn(name: Json): Column | undefined {
    return this.#byName.get(name as string);
  }

  column(name: string, syntax?: Json): Column {
    const column = this.#byName.get(name);
    if (column) return column;
    throw new OvsdbError('unknown column', `table ${this.name} has no column ${quote(name)}`, syntax);
  }

  /** Each column once, in the order given. */
  columnsNamed(names: Json): Column[] {
    if (!Array.isArray(names)) throw syntaxError('expected an array of column names', names);
    const columns = names.map((name) => {
      const column = this.findColumn(name);
      if (column) return column;
      throw syntaxError(`table ${this.name} has no column ${quote(name)}`, names);
    });
    return [...new Set(columns)];
  }

  /** With every column at its default. */
  newRow(uuid: string): Row {
    const row = this.#defaults.slice();
    row[UUID] = uuid;
    return row;
  }

  describe(includesIsRoot: boolean): JsonObject {
    const columns: JsonObject = {};
    for (const { name, type, isMutable, isEphemeral } of this.declared) {
      columns[name] = {
        type: describeType(type),
        ...(isMutable ? {} : { mutable: false }),
        ...(isEphemeral ? { ephemeral: true } : {}),
      };
    }
    const json: JsonObject = { columns };
    if (includesIsRoot && this.isRoot) json.isRoot = true;
    if (!this.#isMutable) json.mutable = false;
    if (this.maxRows < 2 ** 32 - 1) json.maxRows = this.maxRows;
    if (this.indexes.length > 0) json.indexes = this.indexes.map((index) => index.map(({ name }) => name));
    return json;
  }
}

/** RFC 7047's <row>, with these columns. */
export function formatRow(row: Row, columns: readonly Column[]): string {
  let text = '';
  for (const { index, label, type } of columns) text += (text ? ',' : '') + label + type.jsonOf(row[index]);
  return `{${text}}`;
}

/** The same, without the columns that are at their default. */
export function formatSparseRow(row: Row, columns: readonly Column[]): string {
  let text = '';
  for (const { index, label, type } of columns) {
    if (row[index] !== type.defaultCell) text += (text ? ',' : '') + label + type.jsonOf(row[index]);
  }
  return `{${text}}`;
}

export const differs = ({ index, type }: Column, a: Row, b: Row): boolean => !type.equals(a[index], b[index]);

/** A string that rows share if they are equal in these columns. */
export function identifyRow(row: Row, columns: readonly Column[]): string {
  if (columns.length === 1) return columns[0].type.identify(row[columns[0].index]);
  return columns.map(({ index, type }) => type.identify(row[index])).join('\n');
}
