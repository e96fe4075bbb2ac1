// Formats the result of a `select` in pieces, so that the text of a large result need not be in memory all at once.

import { compareData } from '../values/datum.js';
import { StringSet } from '../values/string-map.js';
import { type Column, formatRow, identifyRow, type Row, type Table, UUID } from '../values/table.js';
import { memoryOf } from './change.js';
import type { AllOf } from './condition.js';
import type { Transaction } from './transaction.js';

const SORTED_BATCH = 16;
/** An estimate of the bytes that a remembered value takes, apart from its text. */
const SEEN_BYTES = 96;

export interface Query {
  readonly table: Table;
  readonly where: AllOf;
  readonly columns: readonly Column[];
  readonly sort: readonly Column[];
}

/** Drops each row that equals an earlier row in these columns. */
function* distinct(transaction: Transaction, batches: Iterable<Row[]>, columns: readonly Column[]): Generator<Row[]> {
  const seen = new StringSet();
  function isUnseen(row: Row): boolean {
    // The string is copied, because one that is cut from a row's record would keep the whole record in memory.
    const identity = ` ${identifyRow(row, columns)}`;
    if (!seen.add(identity)) return false;
    transaction.charge(SEEN_BYTES + 2 * identity.length);
    return true;
  }
  for (const rows of batches) yield rows.filter(isUnseen);
}

/** Sorts the rows by these columns. While it collects them it yields empty batches, so that the caller can pause. */
function* sorted(transaction: Transaction, batches: Iterable<Row[]>, columns: readonly Column[]): Generator<Row[]> {
  const all = [];
  for (const rows of batches) {
    for (const row of rows) {
      const data = columns.map(({ type, index }) => type.datumOf(row[index]));
      transaction.charge(
        data.reduce((bytes, { keys }) => bytes + SEEN_BYTES * (1 + keys.length), memoryOf({ before: row, after: row })),
      );
      all.push({ row, data });
    }
    yield [];
  }
  all.sort((a, b) => a.data.reduce((order, datum, at) => order || compareData(datum, b.data[at]), 0));
  for (let start = 0; start < all.length; start += SORTED_BATCH) {
    yield all.slice(start, start + SORTED_BATCH).map(({ row }) => row);
  }
}

export function* formatQuery(transaction: Transaction, { table, where, columns, sort }: Query): Generator<string> {
  let batches = transaction.query(table, where);
  if (!columns.includes(table.columns[UUID])) batches = distinct(transaction, batches, columns);
  if (sort.length > 0) batches = sorted(transaction, batches, sort);
  let separator = '';
  yield '{"rows":[';
  for (const rows of batches) {
    // Joining makes one flat string, which takes a fraction of the memory of the many parts that `+` would link.
    yield rows.length > 0 ? separator + rows.map((row) => formatRow(row, columns)).join() : '';
    if (rows.length > 0) separator = ',';
  }
  yield ']}';
}
