// Commits as the JSON records of Open vSwitch's files: for each table, each changed row's new columns, or null.

import type { ReadView } from '../rows/read-view.js';
import { checkAtom } from '../values/atom.js';
import type { Cell, ColumnType } from '../values/cell.js';
import { formatDatum, parseDatum, toggle } from '../values/datum.js';
import { prefixError, quote, syntaxError } from '../values/error.js';
import { isObject, type Json } from '../values/json.js';
import { type Column, differs, formatRow, formatSparseRow, type Row, type Table, uuidOf } from '../values/table.js';
import { TableWriter } from '../values/table-writer.js';
import { unconstrained } from '../values/type.js';
import { parseUuid } from '../values/uuid.js';
import type { Commit } from './commit.js';
import type { RowSink } from './loader.js';
import { resize } from './mutation.js';
import type { Changes } from './transaction.js';

/** A set or a map that is shorter than this is cheaper to write whole than to take apart. */
const LONG_CELL = 256;
/** Starts the record of a compaction. */
export const COMPACTION_COMMENT = '"_comment":"compact';

/** A reference that may not be empty has no default that a database could open with, so it is stored even if ephemeral. */
const isStored = ({ isEphemeral, type }: Column): boolean =>
  !isEphemeral || (type.min > 0 && Boolean(type.key.refTable || type.value?.refTable));

const storedColumns = (table: Table, keepsEphemeral: boolean): readonly Column[] =>
  keepsEphemeral ? table.declared : table.declared.filter(isStored);

/** The columns that differ, as Open vSwitch gives them: a set or a map by the elements that have come or gone. */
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

/** Open vSwitch 3.1 misreads a difference onto a default that is not empty, and one that is larger than its column. */
function isMisread(type: ColumnType, before: Cell, after: Cell): boolean {
  if (type.min > 0 && before === type.defaultCell) return true;
  return Number.isFinite(type.max) && type.difference(before, after).keys.length > type.max;
}

/** A record has differences throughout, or nowhere. */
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

/** Undefined if the commit has changed nothing that is stored. */
export function formatCommit({ changes, comment }: Commit, keepsEphemeral: boolean): string | undefined {
  const isDiff = wantsDifferences(changes);
  const writer = new TableWriter();
  for (const [table, rows] of changes) {
    const columns = storedColumns(table, keepsEphemeral);
    for (const { uuid, before, after } of rows.values()) {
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

/** One record with all rows, in pieces. */
export function* formatDump(readView: ReadView, keepsEphemeral: boolean): Generator<string> {
  const writer = new TableWriter();
  yield `{${COMPACTION_COMMENT}ed","_date":${Date.now()}`;
  let separator = ',';
  for (const table of readView.schema.tables) {
    const columns = storedColumns(table, keepsEphemeral);
    for (const rows of readView.scan(table)) {
      for (const row of rows) writer.add(table, uuidOf(row), formatSparseRow(row, columns));
      yield rows.length > 0 ? separator + writer.take() : '';
      if (rows.length > 0) separator = '';
    }
  }
  yield `${writer.end()}}`;
}

function applyDifference(type: ColumnType, cell: Cell, json: Json): Cell {
  const changed = resize(type, cell, parseDatum(unconstrained(type), json), toggle);
  const { keys, values = [] } = type.differences(cell, changed).added;
  for (const atom of keys) checkAtom(type.key, atom);
  if (type.value) for (const atom of values) checkAtom(type.value, atom);
  return changed;
}

/** A copy of the row, with the columns that `json` gives as values or as differences. */
export function applyColumns(table: Table, row: Row, json: Json, isDiff: boolean): Row {
  if (!isObject(json)) throw syntaxError('a row must be an object', json);
  const changed = row.slice();
  for (const name of Object.keys(json)) {
    const { index, type } = table.column(name);
    if (name.startsWith('_')) continue;
    changed[index] =
      isDiff && type.max > 1
        ? applyDifference(type, row[index], json[name])
        : type.cellOf(parseDatum(type, json[name]));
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

/** `isDiff` is for a part of a record, whose `_is_diff` may be in another part. */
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
