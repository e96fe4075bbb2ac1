// Formats all rows of a table as JSON, for a monitor's initial contents or a compaction. A stored cell is JSON already,
// so the rows of a large table are copied from the heap as bytes, which is several times quicker than decoding them.

import { formatRow, formatSparseRow, type Row, type Table, uuidOf } from '../values/table.js';
import type { TableWriter } from '../values/table-writer.js';
import type { ReadView } from './read-view.js';
import { RecordCopier, type RowFormat } from './record-copier.js';

/** A part of some output: a string, or UTF-8. */
export type Text = string | Uint8Array;

/** A table with fewer rows is not worth setting a copier up for. */
const LEAST_COPIED_ROWS = 500;

export function formatAs({ columns, isSparse, member }: RowFormat, row: Row): string {
  const json = isSparse ? formatSparseRow(row, columns) : formatRow(row, columns);
  return member ? `{"${member}":${json}}` : json;
}

/** Adds all of the table's rows to `writer`, and yields the text, which may be empty, after each batch of the scan. */
export function* formatTable(
  writer: TableWriter,
  readView: ReadView,
  table: Table,
  format: RowFormat,
): Generator<Text> {
  const copier = readView.size(table) >= LEAST_COPIED_ROWS ? new RecordCopier(table, format) : undefined;
  const byteTest = copier && ((bytes: Uint8Array, start: number, end: number) => !copier.copy(bytes, start, end));
  for (const rows of readView.scan(table, byteTest && { byteTest })) {
    for (const row of rows) writer.add(table, uuidOf(row), formatAs(format, row));
    if (!copier || copier.isEmpty) {
      yield writer.take();
      continue;
    }
    writer.startRow(table);
    yield copier.takeAfter(writer.take());
  }
}
