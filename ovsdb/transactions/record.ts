// Formats and applies the JSON records of Open vSwitch's database files, which a cluster's log uses too. For each
// table, a record maps the UUID of each changed row to its changed columns, or to null if the row was deleted.

import { formatTable, type Text } from '../rows/format-table.js';
import type { ReadView } from '../rows/read-view.js';
import { isSliceOver, type Steps } from '../scheduling/steps.js';
import type { Cell, ColumnType } from '../values/cell.js';
import { checkAtoms, formatDatum, parseDatum, toggle } from '../values/datum.js';
import { prefixError, quote, syntaxError } from '../values/error.js';
import { isObject, type Json } from '../values/json.js';
import { type Column, differs, formatRow, formatSparseRow, type Row, type Table } from '../values/table.js';
import { TableWriter } from '../values/table-writer.js';
import { unconstrained } from '../values/type.js';
import { parseUuid } from '../values/uuid.js';
import type { Changes } from './change.js';
import type { RowSink } from './loader.js';
import { resize } from './mutation.js';

/** A set or a map of at most this many characters is cheaper to write whole than as a difference. */
const LONG_CELL = 256;

/**
 * Whether a column is written to the file. An ephemeral column is not, unless it holds a reference and may not be
 * empty: its default would refer to no row, and the database could not be opened again.
 */
const isStored = ({ isEphemeral, type }: Column): boolean =>
  !isEphemeral || (type.min > 0 && Boolean(type.key.refTable || type.value?.refTable));

const columnsInFile = new WeakMap<Table, readonly Column[]>();

function storedColumns(table: Table, keepsEphemeral: boolean): readonly Column[] {
  if (keepsEphemeral) return table.declared;
  if (!columnsInFile.has(table)) columnsInFile.set(table, table.declared.filter(isStored));
  return columnsInFile.get(table) as Column[];
}

/**
 * Formats the columns in which two rows differ, in Open vSwitch's format for differences. A column that can have
 * several elements lists those that were added or removed, and any other column has its new value.
 */
export function formatDifference(columns: readonly Column[], before: Row, after: Row): string {
  let text = '';
  for (const { index, label, type } of columns) {
    if (type.equals(before[index], after[index])) continue;
    const json =
      type.max > 1 ? formatDatum(type, type.difference(before[index], after[index])) : type.jsonOf(after[index]);
    text += (text ? ',' : '') + label + json;
  }
  return `{${text}}`;
}

/**
 * Whether Open vSwitch 3.1 would misread this change as a difference. It does if the old value is a default that is not
 * empty, or if the difference has more elements than the column allows.
 */
function isMisread(type: ColumnType, before: Cell, after: Cell): boolean {
  if (type.min > 0 && before === type.defaultCell) return true;
  return Number.isFinite(type.max) && type.difference(before, after).keys.length > type.max;
}

/**
 * Whether to write a commit as differences. The choice applies to a whole record, so it is made if some changed set or
 * map is long and no change would be misread.
 */
function wantsDifferences(changes: Changes): boolean {
  let isWorthIt = false;
  for (const [table, rows] of changes) {
    for (const { before, after } of rows.values()) {
      if (!before || !after) continue;
      for (const { index, type } of table.declared) {
        const cell = after[index];
        if (type.max === 1 || type.equals(before[index], cell)) continue;
        if (isMisread(type, before[index], cell)) return false;
        isWorthIt ||= typeof cell !== 'string' || cell.length > LONG_CELL;
      }
    }
  }
  return isWorthIt;
}

/** Returns a commit's record, or `undefined` if the commit has changed nothing that is stored. */
export function* formatCommit(
  changes: Changes,
  comment: string,
  { keepsEphemeral = false, avoidsDifferences = false },
): Steps<string | undefined> {
  const isDiff = !avoidsDifferences && wantsDifferences(changes);
  const writer = new TableWriter();
  for (const [table, rows] of changes) {
    const columns = storedColumns(table, keepsEphemeral);
    for (const { uuid, before, after } of rows.values()) {
      if (rows.size > 1 && isSliceOver()) yield;
      if (!before || !after) {
        writer.add(table, uuid, after ? formatSparseRow(after, columns) : 'null');
        continue;
      }
      const changed = columns.filter((column) => differs(column, before, after));
      if (changed.length === 0) continue;
      writer.add(table, uuid, isDiff ? formatDifference(changed, before, after) : formatRow(after, changed));
    }
  }
  const tables = writer.end();
  if (!tables) return undefined;
  const attributes = (isDiff ? '"_is_diff":true,' : '') + (comment ? `"_comment":${JSON.stringify(comment)},` : '');
  return `{"_date":${Date.now()},${attributes}${tables}}`;
}

/** Yields, in pieces, one record that has all rows of the database. */
export function* formatDump(readView: ReadView, keepsEphemeral: boolean): Generator<Text> {
  const writer = new TableWriter(',');
  yield `{"_comment":"compacted","_date":${Date.now()}`;
  for (const table of readView.schema.tables) {
    yield* formatTable(writer, readView, table, { columns: storedColumns(table, keepsEphemeral), isSparse: true });
  }
  yield `${writer.end()}}`;
}

function applyDifference(type: ColumnType, cell: Cell, json: Json): Cell {
  const changed = resize(type, cell, parseDatum(unconstrained(type), json), toggle);
  checkAtoms(type, type.differences(cell, changed).added);
  return changed;
}

/** Returns a copy of the row with the columns in `json` applied, as differences if `isDiff` is set. */
export function applyColumns(table: Table, row: Row, json: Json, isDiff: boolean): Row {
  if (!isObject(json)) throw syntaxError('a row must be an object', json);
  const changed = row.slice();
  for (const name of Object.keys(json)) {
    const { index, type } = table.column(name);
    if (name.startsWith('_')) continue;
    changed[index] =
      isDiff && type.max > 1 ? applyDifference(type, row[index], json[name]) : type.parseCell(json[name]);
  }
  return changed;
}

function applyRow(rows: RowSink, table: Table, name: string, json: Json, isDiff: boolean): void {
  const uuid = parseUuid(name);
  if (!uuid) throw syntaxError('that is not a UUID');
  const present = rows.get(table, uuid);
  if (json === null && !present) throw syntaxError('the row is deleted, but does not exist');
  const row = json === null ? undefined : applyColumns(table, present ?? table.newRow(uuid), json, isDiff && !!present);
  rows.put(table, present, row);
}

/**
 * Applies a record to `rows`. A large record can be applied in parts. The caller then passes `isDiff`, since the
 * record's `_is_diff` member may be in another part.
 */
export function applyRecord(rows: RowSink, record: Json, isDiff = false): void {
  if (!isObject(record)) throw syntaxError('a record must be an object');
  const hasDifferences = isDiff || record._is_diff === true;
  for (const name of Object.keys(record)) {
    if (name === '_date' || name === '_comment' || name === '_is_diff') continue;
    const table = rows.schema.table(name);
    const changes = record[name];
    if (!isObject(changes)) throw syntaxError(`the rows of table ${name} must be an object`);
    let uuid = '';
    try {
      for (uuid of Object.keys(changes)) applyRow(rows, table, uuid, changes[uuid], hasDifferences);
    } catch (error) {
      throw prefixError(`table ${name}, row ${quote(uuid)}`, error);
    }
  }
}
