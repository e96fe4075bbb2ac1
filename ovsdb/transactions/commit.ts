// Turns a transaction's changes into a commit: first the integrity checks, in Open vSwitch's order, and then the
// writes.

import type { Editor } from '../rows/editor.js';
import { MetadataKey } from '../rows/store.js';
import { isSliceOver, type Steps } from '../scheduling/steps.js';
import { type OvsdbError, quote, violation } from '../values/error.js';
import { parseJson } from '../values/json.js';
import { StringMap } from '../values/string-map.js';
import { type Column, differs, identifyRow, type Row, type Table, uuidOf, VERSION } from '../values/table.js';
import { randomUuid, ZERO_UUID } from '../values/uuid.js';
import type { Change, Changes } from './change.js';
import { References } from './references.js';
import type { Transaction } from './transaction.js';

export interface Commit {
  /** The rows that the commit changes. A row that ends up as it began is left out. */
  readonly changes: Changes;
  /** The commit's record for the log, unless it changes nothing that the log stores, or is in the log already. */
  readonly record: string | undefined;
  /** True if the client must not be answered until the commit is on disk. */
  readonly isDurable: boolean;
  /** The sequence number at which a read first sees the whole commit. */
  readonly seqno: number;
  /** The id by which all servers of a cluster know the commit. Outside a cluster, a commit has none. */
  id?: string;
  /** Set as the commit is published, if more commits of its batch follow at once. */
  hasSuccessor?: boolean;
}

function isChanged({ declared }: Table, { before, after }: Change): boolean {
  if (!before || !after) return before !== after;
  for (const column of declared) if (differs(column, before, after)) return true;
  return false;
}

function growthOf(rows: Map<string, Change>): number {
  let growth = 0;
  for (const { before, after } of rows.values()) growth += (after ? 1 : 0) - (before ? 1 : 0);
  return growth;
}

export function checkSize(table: Table, size: number): void {
  if (size <= table.maxRows) return;
  throw violation(
    `transaction causes "${table.name}" table to contain ${size} rows, greater than the schema-defined limit of ` +
      `${table.maxRows} row(s)`,
  ).at(table.name);
}

function listOf(words: string[]): string {
  return words.length < 3 ? words.join(' and ') : `${words.slice(0, -1).join(', ')}, and ${words.at(-1)}`;
}

/** Makes the error for two rows that have the same values in a unique index, in ovsdb-server's wording. */
export function duplicateError(
  transaction: Transaction,
  table: Table,
  columns: readonly Column[],
  rows: Row[],
): OvsdbError {
  const values = (row: Row): string =>
    listOf(columns.map(({ type, index }) => quote(parseJson(type.jsonOf(row[index])))));
  const [first, second] = rows.map((row) => {
    const change = transaction.changeOf(table, uuidOf(row));
    const origin = !change
      ? 'existed in the database before this transaction and was not modified by the transaction'
      : change.before
        ? `had the following index values before the transaction: ${values(change.before)}`
        : 'was inserted by this transaction';
    return `row, with UUID ${uuidOf(row)}, ${origin}.`;
  });
  const names = listOf(columns.map(({ name }) => `"${name}"`));
  return violation(
    `Transaction causes multiple rows in "${table.name}" table to have identical values (${values(rows[0])}) for ` +
      `index on column${columns.length > 1 ? 's' : ''} ${names}.  First ${first}  Second ${second}`,
  ).at(table.name, columns[0].name);
}

/**
 * Checks that a changed row's key in one index is unique. Only the final state counts, so rows may swap their keys.
 * `taken` has the changed rows that have been checked, by key. It is not needed if the table has one changed row.
 */
function checkIndex(
  transaction: Transaction,
  table: Table,
  number: number,
  { before, after }: Change,
  taken: StringMap<Row> | undefined,
): void {
  if (!after) return;
  const columns = table.indexes[number];
  const key = identifyRow(after, columns);
  const duplicate = taken?.get(key);
  if (duplicate) {
    // The rows are ordered by their old keys, so that the message does not depend on the order of a scan.
    const old = transaction.changeOf(table, uuidOf(duplicate))?.before;
    const isDuplicateFirst = old && before && identifyRow(old, columns) > identifyRow(before, columns);
    throw duplicateError(transaction, table, columns, isDuplicateFirst ? [duplicate, after] : [after, duplicate]);
  }
  taken?.set(key, after);
  if (before && identifyRow(before, columns) === key) return;
  const holder = transaction.readView
    .lookUp(table, number, after)
    .find((row) => !transaction.changeOf(table, uuidOf(row)));
  if (holder) throw duplicateError(transaction, table, columns, [holder, after]);
}

/**
 * Checks the transaction's integrity, or throws. It adds the changes that garbage collection and the removal of weak
 * references make, and drops the changes that leave a row as it was. Returns the references to pass to `write`, or
 * `undefined` if no changed table has to do with any.
 */
export function* prepareCommit(transaction: Transaction, given?: References): Steps<References | undefined> {
  const { changes, readView } = transaction;
  const isChecked = !readView.store.settings.isCopy;
  const references = given ?? (isChecked ? References.of(transaction) : undefined);
  if (references) yield* references.checkStrong();
  if (references) yield* references.collectGarbage();
  for (const [table, rows] of changes) {
    if (isChecked && Number.isFinite(table.maxRows)) checkSize(table, readView.size(table) + growthOf(rows));
  }
  if (references) yield* references.dropWeak();
  for (const [table, rows] of changes) {
    const isLarge = rows.size > 1;
    for (const change of rows.values()) {
      if (!isChanged(table, change)) rows.delete(change.uuid);
      if (isLarge && isSliceOver()) yield;
    }
    if (rows.size === 0) changes.delete(table);
    for (let number = 0; isChecked && number < table.indexes.length; number++) {
      const taken = isLarge ? new StringMap<Row>() : undefined;
      for (const change of rows.values()) {
        checkIndex(transaction, table, number, change, taken);
        if (isLarge && isSliceOver()) yield;
      }
    }
  }
  return references;
}

/** Writes a transaction that `prepareCommit` has checked. */
export function* write(
  { changes }: Transaction,
  references: References | undefined,
  editor: Editor,
  afterRow?: () => void,
): Steps {
  for (const [table, rows] of changes) {
    for (const { before, after } of rows.values()) {
      // A changed row gets a new version. A row from an `insert` operation already has one, which it keeps.
      if (after && (before || after[VERSION] === ZERO_UUID)) after[VERSION] = randomUuid();
      editor.putRow(table, before, after);
      editor.putIndexes(table, before, after);
      afterRow?.();
      if (rows.size > 1 && isSliceOver()) yield;
    }
    editor.count(MetadataKey.size(table), growthOf(rows));
  }
  if (references) yield* references.write(editor);
}
