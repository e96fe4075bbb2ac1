// Formats all rows of a table as JSON, for a monitor's initial contents or a compaction. A stored cell is JSON already,
// so the rows of a large table are copied from the heap as bytes, which is several times quicker than decoding them.

import { type Column, formatRow, formatSparseRow, type Row, type Table, uuidOf } from '../values/table.js';
import type { TableWriter } from '../values/table-writer.js';
import { UUID_LENGTH } from '../values/uuid.js';
import { CHUNKED } from './chunk-store.js';
import type { ReadView } from './read-view.js';
import { CELLS_OFFSET, NEWLINE } from './versions.js';

/** A part of some output: a string, or UTF-8. */
export type Text = string | Uint8Array;

/** A table with fewer rows is not worth setting a copier up for. */
const LEAST_COPIED_ROWS = 500;
/** A longer record is decoded, since the runtime does that faster than a loop can copy it. */
const LONGEST_COPIED = 4096;
const [COMMA, QUOTE, CLOSE_BRACKET, ZERO, CHUNKED_BYTE] = Array.from(`,"]0${CHUNKED}`, (mark) => mark.charCodeAt(0));

export interface RowFormat {
  readonly columns: readonly Column[];
  /** Whether columns that have their default value are left out. */
  readonly isSparse: boolean;
  /** If this is set, each row is wrapped in an object, as the member with this name. */
  readonly member?: string;
}

export function formatAs({ columns, isSparse, member }: RowFormat, row: Row): string {
  const json = isSparse ? formatSparseRow(row, columns) : formatRow(row, columns);
  return member ? `{"${member}":${json}}` : json;
}

/** How one column is written. */
interface ColumnFormat {
  /** The column's name and a colon, and for a bare UUID, the start of its JSON. */
  readonly label: Uint8Array;
  /** What is written for an empty cell, with its name. */
  readonly ifEmpty: Uint8Array;
  readonly isBareUuid: boolean;
}

const encoder = new TextEncoder();

/** The buffer that all of this thread's copiers write to. Each takes its rows out before it lets another run. */
let scratch = new Uint8Array(0);

function put(output: Uint8Array, at: number, bytes: Uint8Array): number {
  for (let index = 0; index < bytes.length; index++) output[at + index] = bytes[index];
  return at + bytes.length;
}

/** Writes records as `"uuid":row,` into a buffer. */
class RecordCopier {
  /** By column index, up to the last column that is wanted. */
  readonly #formats: (ColumnFormat | undefined)[];
  readonly #opening: Uint8Array;
  readonly #closing: Uint8Array;
  /** The most bytes by which a row's JSON can be longer than its record. */
  readonly #overhead: number;
  #length = 0;

  constructor(table: Table, { columns, isSparse, member }: RowFormat) {
    const wanted = new Set(columns);
    this.#formats = table.columns
      .slice(0, table.columns.findLastIndex((column) => wanted.has(column)) + 1)
      .map((column) => {
        const { label, type } = column;
        if (!wanted.has(column)) return undefined;
        const isBareUuid = type.defaultCell !== '';
        return {
          label: encoder.encode(isBareUuid ? `${label}["uuid","` : label),
          ifEmpty: encoder.encode(isSparse ? '' : `${label}${type.jsonOf('')},`),
          isBareUuid,
        };
      });
    this.#opening = encoder.encode(member ? `":{"${member}":{` : '":{');
    this.#closing = encoder.encode(member ? '}},' : '},');
    this.#overhead = this.#formats.reduce(
      (sum, format) => sum + (format ? format.label.length + format.ifEmpty.length + 3 : 0),
      1 + UUID_LENGTH + this.#opening.length + this.#closing.length,
    );
  }

  /** Copies a record, or returns false, having written nothing, if the record must be decoded. */
  copy(bytes: Uint8Array, start: number, end: number): boolean {
    if (end - start > LONGEST_COPIED) return false;
    const needed = this.#length + this.#overhead + end - start;
    if (needed > scratch.length) {
      const larger = new Uint8Array(2 * needed);
      larger.set(scratch);
      scratch = larger;
    }
    const output = scratch;
    const formats = this.#formats;
    let to = this.#length;
    let from = start + CELLS_OFFSET;
    output[to++] = QUOTE;
    for (let index = 0; index < UUID_LENGTH; index++) output[to++] = bytes[from + index];
    to = put(output, to, this.#opening);
    for (let index = 0; index < formats.length; index++, from++) {
      const format = formats[index];
      if (!format) {
        while (bytes[from] !== NEWLINE) from++;
      } else if (from === end || bytes[from] === NEWLINE) {
        to = put(output, to, format.ifEmpty);
      } else {
        // A UUID that starts with zeros may be the default, which a sparse row leaves out.
        if (bytes[from] === CHUNKED_BYTE || (format.isBareUuid && startsWithZeros(bytes, from))) return false;
        to = put(output, to, format.label);
        for (let byte = bytes[from]; from < end && byte !== NEWLINE; byte = bytes[++from]) output[to++] = byte;
        if (format.isBareUuid) {
          output[to++] = QUOTE;
          output[to++] = CLOSE_BRACKET;
        }
        output[to++] = COMMA;
      }
    }
    this.#length = put(output, output[to - 1] === COMMA ? to - 1 : to, this.#closing);
    return true;
  }

  get isEmpty(): boolean {
    return this.#length === 0;
  }

  /** Returns `text` followed by the rows that have been copied since the last call, without the last comma. */
  takeAfter(text: string): Uint8Array {
    const start = encoder.encode(text);
    const bytes = new Uint8Array(start.length + this.#length - 1);
    bytes.set(start);
    bytes.set(scratch.subarray(0, this.#length - 1), start.length);
    this.#length = 0;
    return bytes;
  }
}

const startsWithZeros = (bytes: Uint8Array, at: number): boolean =>
  bytes[at] === ZERO && bytes[at + 1] === ZERO && bytes[at + 2] === ZERO;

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
