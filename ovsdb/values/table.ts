// A table's schema, and the form that its rows take in JavaScript while they are being read or changed.

import { type Cell, ColumnType, MAX_PLAIN } from './cell.js';
import { checkAtoms } from './datum.js';
import { inColumn, OvsdbError, prefixError, quote, syntaxError, withErrorPrefix } from './error.js';
import type { Json, JsonObject } from './json.js';
import { isIdentifier, members } from './members.js';
import { describeType, parseType } from './type.js';

/**
 * One cell for each column, starting with `_uuid` and `_version`. Rows are shared, so only the code that is building a
 * row may change it.
 */
export type Row = Cell[];

/** The indexes of `_uuid` and `_version` in every row. */
export const UUID = 0;
export const VERSION = 1;

export const uuidOf = (row: Row): string => row[UUID] as string;

export interface Column {
  readonly name: string;
  /** The index of the column's cell in a row. */
  readonly index: number;
  readonly type: ColumnType;
  /** The quoted name and a colon, ready to start a member of a JSON object. */
  readonly label: string;
  readonly isMutable: boolean;
  isEphemeral: boolean;
}

/** The keys, or the values, of a column whose UUIDs refer to rows of the table `target`. */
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
  // A column of weak references is always mutable, since a reference must be removed when its target is deleted.
  const isMutable = given.mutable !== false || Boolean(type.key.isWeak || type.value?.isWeak);
  return { name, index, type, label: `"${name}":`, isMutable, isEphemeral: given.ephemeral === true };
}

export class Table {
  readonly name: string;
  /** The table's index in `Schema.tables`. */
  readonly index: number;
  readonly columns: readonly Column[];
  /** The columns that the schema declares, which are all but `_uuid` and `_version`. */
  readonly declared: readonly Column[];
  /** The columns that can have enough elements to be split into chunks. */
  readonly chunkable: readonly Column[];
  readonly indexes: readonly (readonly Column[])[];
  readonly maxRows: number;
  /** `Schema` completes this member and the next four, once it has parsed all tables. */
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
    // The columns are sorted so that a row's layout does not depend on the order of members in the schema's text.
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

  /** Returns the columns that a JSON array names, in the order given and without duplicates. */
  columnsNamed(names: Json): Column[] {
    if (!Array.isArray(names)) throw syntaxError('expected an array of column names', names);
    const columns = names.map((name) => {
      const column = this.findColumn(name);
      if (column) return column;
      throw syntaxError(`table ${this.name} has no column ${quote(name)}`, names);
    });
    return [...new Set(columns)];
  }

  /** Returns a row with this UUID, and with every other column at its default. */
  newRow(uuid: string): Row {
    const row = this.#defaults.slice();
    row[UUID] = uuid;
    return row;
  }

  /** Returns the table's part of the schema's normal form. `includesIsRoot` is false if all tables are roots. */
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

const asMissing: typeof inColumn = (table, column, error) =>
  inColumn(table, column, prefixError('it needs a value other than its default', error));

/**
 * Throws if a column of the row is at a default value that its own constraints forbid. `locate` completes the error.
 */
export function checkDefaults(table: Table, row: Row, locate = asMissing): void {
  for (const column of table.declared) {
    const { index, type } = column;
    if (type.min === 0 || row[index] !== type.defaultCell) continue;
    try {
      checkAtoms(type, type.defaultDatum);
    } catch (error) {
      throw locate(table, column, error);
    }
  }
}

/** Formats these columns of the row as RFC 7047's <row>. */
export function formatRow(row: Row, columns: readonly Column[]): string {
  let text = '';
  for (let at = 0; at < columns.length; at++) {
    const { index, label, type } = columns[at];
    text += (at > 0 ? ',' : '') + label + type.jsonOf(row[index]);
  }
  return `{${text}}`;
}

/** Like `formatRow`, but leaves out the columns that have their default value. */
export function formatSparseRow(row: Row, columns: readonly Column[]): string {
  let text = '';
  for (let at = 0; at < columns.length; at++) {
    const { index, label, type } = columns[at];
    if (row[index] !== type.defaultCell) text += (text ? ',' : '') + label + type.jsonOf(row[index]);
  }
  return `{${text}}`;
}

export const differs = ({ index, type }: Column, a: Row, b: Row): boolean => !type.equals(a[index], b[index]);

/** Returns a string that is the same for two rows if and only if they are equal in these columns. */
export function identifyRow(row: Row, columns: readonly Column[]): string {
  if (columns.length === 1) return columns[0].type.identify(row[columns[0].index]);
  return columns.map(({ index, type }) => type.identify(row[index])).join('\n');
}
