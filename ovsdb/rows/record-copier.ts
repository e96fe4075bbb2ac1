// Turns rows' records into JSON as bytes, straight from the heap. It copies four bytes at a time, so it may read and
// write up to three bytes beyond what it needs. The heap has room after every record.

import type { Column, Table } from '../values/table.js';
import { UUID_LENGTH } from '../values/uuid.js';
import { CHUNKED } from './chunk-store.js';
import { CELLS_OFFSET, NEWLINE } from './versions.js';

/** A longer record is decoded, since the runtime does that faster than a loop can copy it. */
const LONGEST_COPIED = 4096;
const [COMMA, QUOTE, CHUNKED_BYTE] = Array.from(`,"${CHUNKED}`, (mark) => mark.charCodeAt(0));
/** A word of four "0" characters. */
const ZEROS = 0x30303030;

const encoder = new TextEncoder();

export interface RowFormat {
  readonly columns: readonly Column[];
  /** Whether columns that have their default value are left out. */
  readonly isSparse: boolean;
  /** If this is set, each row is wrapped in an object, as the member with this name. */
  readonly member?: string;
}

/** A fixed text in UTF-8, padded to whole words. */
interface Literal {
  readonly words: Int32Array;
  readonly length: number;
}

function literal(text: string): Literal {
  const bytes = encoder.encode(text);
  const padded = new DataView(Uint8Array.from([...bytes, 0, 0, 0]).buffer);
  const words = Int32Array.from({ length: Math.ceil(bytes.length / 4) }, (_, at) => padded.getInt32(4 * at, true));
  return { words, length: bytes.length };
}

function put(output: DataView, at: number, { words, length }: Literal): number {
  for (let index = 0; index < words.length; index++) output.setInt32(at + 4 * index, words[index], true);
  return at + length;
}

/** Copies the bytes from `from` up to the next newline, or up to `end`, and returns how many there are. */
function copyCell(input: DataView, from: number, end: number, output: DataView, to: number): number {
  for (let count = 0; from + count < end; count += 4) {
    const word = input.getInt32(from + count, true);
    output.setInt32(to + count, word, true);
    // The lowest bit that is set in `newlines` is the top bit of the word's first newline.
    const differences = word ^ (NEWLINE * 0x01010101);
    const newlines = (differences - 0x01010101) & ~differences & 0x80808080;
    if (newlines !== 0) return Math.min(count + ((31 - Math.clz32(newlines & -newlines)) >> 3), end - from);
  }
  return end - from;
}

/** How one column is written: a cell between `before` and `after`, or `ifEmpty` for an empty cell. */
interface ColumnFormat {
  readonly before: Literal;
  readonly after: Literal;
  readonly ifEmpty: Literal;
  readonly isBareUuid: boolean;
}

/** The buffer that all of this thread's copiers write to. Each takes its rows out before it lets another run. */
let scratch = new DataView(new ArrayBuffer(0));
/** The buffer's size, which V8 reads faster from here than from `byteLength`. */
let scratchBytes = 0;

/** Writes records as `"uuid":row,`. */
export class RecordCopier {
  /** By column index, up to the last column that is wanted. */
  readonly #formats: (ColumnFormat | undefined)[];
  readonly #opening: Literal;
  readonly #closing: Literal;
  /** The most bytes that copying a row can write beyond the length of its record. */
  readonly #overhead: number;
  #input: DataView | undefined;
  #length = 0;

  constructor(table: Table, { columns, isSparse, member }: RowFormat) {
    const wanted = new Set(columns);
    const count = table.columns.findLastIndex((column) => wanted.has(column)) + 1;
    this.#formats = table.columns.slice(0, count).map((column) => {
      if (!wanted.has(column)) return undefined;
      const { label, type } = column;
      const isBareUuid = type.defaultCell !== '';
      return {
        before: literal(isBareUuid ? `${label}["uuid","` : label),
        after: literal(isBareUuid ? '"],' : ','),
        ifEmpty: literal(isSparse ? '' : `${label}${type.jsonOf('')},`),
        isBareUuid,
      };
    });
    this.#opening = literal(member ? `":{"${member}":{` : '":{');
    this.#closing = literal(member ? '}},' : '},');
    this.#overhead = this.#formats.reduce(
      (sum, format) => sum + (format ? format.before.length + format.after.length + format.ifEmpty.length : 0),
      UUID_LENGTH + this.#opening.length + this.#closing.length,
    );
  }

  /** Copies a record, or returns false, having written nothing, if the record must be decoded. */
  copy(bytes: Uint8Array, start: number, end: number): boolean {
    if (end - start > LONGEST_COPIED) return false;
    const needed = this.#length + this.#overhead + end - start;
    if (needed > scratchBytes) {
      const larger = new Uint8Array(2 * needed);
      larger.set(new Uint8Array(scratch.buffer));
      scratch = new DataView(larger.buffer);
      scratchBytes = larger.length;
    }
    this.#input ??= new DataView(bytes.buffer);
    const input = this.#input;
    const output = scratch;
    const formats = this.#formats;
    let from = start + CELLS_OFFSET;
    output.setUint8(this.#length, QUOTE);
    let to = this.#length + 1;
    to = put(output, to + copyCell(input, from, end, output, to), this.#opening);
    for (let index = 0; index < formats.length; index++) {
      const format = formats[index];
      // A cell that is not wanted is copied too, to find its end, and is then written over.
      const length = copyCell(input, from, end, output, format ? put(output, to, format.before) : to);
      if (format && length === 0) {
        to = put(output, to, format.ifEmpty);
      } else if (format) {
        // A UUID that starts with zeros may be the default, which a sparse row leaves out.
        if (bytes[from] === CHUNKED_BYTE || (format.isBareUuid && input.getInt32(from) === ZEROS)) return false;
        to = put(output, to + format.before.length + length, format.after);
      }
      from += length + 1;
    }
    this.#length = put(output, output.getUint8(to - 1) === COMMA ? to - 1 : to, this.#closing);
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
    bytes.set(new Uint8Array(scratch.buffer, 0, this.#length - 1), start.length);
    this.#length = 0;
    return bytes;
  }
}
