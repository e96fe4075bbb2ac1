// Formats the result of a `select` in pieces, so that the text of a large result need not be in memory all at once.

import { compareData } from '../values/datum.js';
import { StringSet } from '../values/string-map.js';
import { type Column, formatRow, identifyRow, type Row, type Table, UUID } from '../values/table.js';
import type { AllOf } from './condition.js';
import type { Transaction } from './transaction.js';

const SORTED_BATCH = 256;

export interface Query {
  readonly table: Table;
  readonly where: AllOf;
  readonly columns: readonly Column[];
  readonly sort: readonly Column[];
}

/** Drops each row that equals an earlier row in these columns. */
function* distinct(batches: Iterable<Row[]>, columns: readonly Column[]): Generator<Row[]> {
  const seen = new StringSet();
  const isUnseen = (row: Row): boolean => seen.add(identifyRow(row, columns));
  for (const rows of batches) yield rows.filter(isUnseen);
}

/** Sorts the rows by these columns. While it collects them it yields empty batches, so that the caller can pause. */
function* sorted(batches: Iterable<Row[]>, columns: readonly Column[]): Generator<Row[]> {
  const all = [];
  for (const rows of batches) {
    for (const row of rows) all.push({ row, data: columns.map(({ type, index }) => type.datumOf(row[index])) });
    yield [];
  }
  all.sort((a, b) => a.data.reduce((order, datum, at) => order || compareData(datum, b.data[at]), 0));
  for (let start = 0; start < all.length; start += SORTED_BATCH) {
    yield all.slice(start, start + SORTED_BATCH).map(({ row }) => row);
  }
}

export function* formatQuery(transaction: Transaction, { table, where, columns, sort }: Query): Generator<string> {
  let batches = transaction.query(table, where);
  if (!columns.includes(table.columns[UUID])) batches = distinct(batches, columns);
  if (sort.length > 0) batches = sorted(batches, sort);
  let [text, separator] = ['{"rows":[', ''];
  for (const rows of batches) {
    for (const row of rows) {
      text += separator + formatRow(row, columns);
      separator = ',';
    }
    yield text;
    text = '';
  }
  yield `${text}]}`;
}
