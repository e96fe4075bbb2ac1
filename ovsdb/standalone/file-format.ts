// Reads and frames the records of Open vSwitch's standalone file format. Each record is a line `OVSDB JSON <length>
// <sha1>` and then that many bytes of JSON. The first record is the schema, and each later record is a commit. A large
// commit is read and parsed in pieces, so that it never has to be in memory whole.

import * as crypto from 'node:crypto';
import { readSync } from 'node:fs';
import { loadCanonicalRows } from '../transactions/canonical-rows.js';
import type { RowSink } from '../transactions/loader.js';
import { applyRecord } from '../transactions/record.js';
import { OvsdbError, syntaxError } from '../values/error.js';
import { parseJson } from '../values/json.js';
import type { Table } from '../values/table.js';

/** How much of a file is read at once. */
const BUFFER_BYTES = 2 ** 20;
/** How much of a record is hashed or searched at once. */
const WINDOW_BYTES = 2 ** 16;
/** A larger record is parsed in parts of about this size. */
const PART_BYTES = 2 ** 16;
const HEADER = /^OVSDB JSON (\d{1,16}) ([\da-fA-F]{40})\n/;
/** Enough bytes for the longest header. */
const HEADER_BYTES = 80;
/** Matches the comma between two rows of a table: it is followed by a UUID as a key, and then an object or null. */
const NEXT_ROW = /^,"[\da-fA-F-]{36}":[{n]/;

const decoder = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });

/** `crypto.hash` makes no object, and so is quicker for short data. Not every runtime has it. */
const sha1Of = (data: string | Buffer): string =>
  crypto.hash ? crypto.hash('sha1', data) : crypto.createHash('sha1').update(data).digest('hex');

export const formatHeader = (length: number | string, sha1: string): string => `OVSDB JSON ${length} ${sha1}\n`;

/**
 * Returns the JSON text as a whole record, with its header and final newline. Its length is padded with leading zeros
 * to `digits`.
 */
export function frame(json: string, digits = 0): string {
  const line = `${json}\n`;
  return formatHeader(String(Buffer.byteLength(line)).padStart(digits, '0'), sha1Of(line)) + line;
}

/** Bytes that can be read at any offset, from a file or from memory. */
export interface Source {
  readonly size: number;
  /** The result is valid only until the next call. It is shorter than `length` only at the end of the source. */
  read(start: number, length: number): Buffer;
}

export const bufferSource = (bytes: Buffer): Source => ({
  size: bytes.length,
  read: (start, length) => bytes.subarray(start, start + length),
});

/** Reads the first `size` bytes of an open file through a buffer, with blocking reads. */
export function fileSource(fd: number, size: number): Source {
  let [buffer, from, to] = [Buffer.allocUnsafe(BUFFER_BYTES), 0, 0];
  return {
    size,
    read(start, length) {
      const end = Math.min(start + length, size);
      if (start < from || end > to) {
        if (end - start > buffer.length) buffer = Buffer.allocUnsafe(end - start);
        for (from = to = start; to < end; ) {
          const count = readSync(fd, buffer, to - from, buffer.length - (to - from), to);
          if (count === 0) throw new OvsdbError('I/O error', 'the file was cut short while it was being read');
          to += count;
        }
      }
      return buffer.subarray(start - from, end - from);
    },
  };
}

/** A range of offsets in a source, such as that of a record's JSON. `end` is not included. */
export interface Span {
  start: number;
  end: number;
}

/** Yields the span's bytes in windows, each with its offset. Consecutive windows share `overlap` bytes. */
function* windowsOf(source: Source, { start, end }: Span, overlap = 0): Generator<[Buffer, number]> {
  for (let at = start; at < end; at += WINDOW_BYTES - overlap)
    yield [source.read(at, Math.min(WINDOW_BYTES, end - at)), at];
}

/** Returns the span of the JSON and the checksum that the header at `offset` declares, if there is a valid header. */
export function readHeader(source: Source, offset: number): (Span & { sha1: string }) | undefined {
  const header = HEADER.exec(source.read(offset, HEADER_BYTES).toString('latin1'));
  if (!header) return undefined;
  const start = offset + header[0].length;
  return { start, end: start + Number(header[1]), sha1: header[2].toLowerCase() };
}

/**
 * Checks the header, length and checksum of the record at `offset`. Returns the span of its JSON, or a phrase for an
 * error message that says what is wrong.
 */
export function checkRecord(source: Source, offset: number): Span | string {
  const span = readHeader(source, offset);
  if (!span) return 'has no valid header';
  if (span.end > source.size) return `needs ${span.end - source.size} more bytes than the file has`;
  return checksumOf(source, span) === span.sha1 ? span : 'does not have its checksum';
}

function checksumOf(source: Source, span: Span): string {
  if (span.end - span.start <= WINDOW_BYTES) return sha1Of(source.read(span.start, span.end - span.start));
  const hash = crypto.createHash('sha1');
  for (const [bytes] of windowsOf(source, span)) hash.update(bytes);
  return hash.digest('hex');
}

export function textOf(source: Source, { start, end }: Span): string {
  const bytes = source.read(start, end - start);
  try {
    return decoder.decode(bytes);
  } catch (error) {
    // The decoder reports invalid bytes with a TypeError.
    if (!(error instanceof TypeError)) throw error;
    throw syntaxError('it is not UTF-8');
  }
}

/**
 * Returns the first offset in the span at which `prefix` occurs and `pattern` matches, or -1. The pattern is tested
 * from the start of the prefix, on at most `HEADER_BYTES` bytes.
 */
export function find(source: Source, span: Span, prefix: string, pattern = /^/): number {
  for (const [bytes, base] of windowsOf(source, span, HEADER_BYTES)) {
    for (let at = bytes.indexOf(prefix); at >= 0; at = bytes.indexOf(prefix, at + 1)) {
      if (pattern.test(bytes.toString('latin1', at, at + HEADER_BYTES))) return base + at;
    }
  }
  return -1;
}

/** Returns the offset of the first valid header after `offset`, or the source's size if there is none. */
export function nextHeader(source: Source, offset: number): number {
  const found = find(source, { start: offset + 1, end: source.size }, 'OVSDB JSON ', HEADER);
  return found < 0 ? source.size : found;
}

/** Whether the source has the ASCII `text` at `offset`. */
export const hasTextAt = (source: Source, offset: number, text: string): boolean =>
  source.read(offset, text.length).toString('latin1') === text;

/**
 * Applies a record to `rows` in parts of about `PART_BYTES`, and yields after each. The text is cut between two rows:
 * the part before the cut gets closing braces, and the part after it opens the same table again.
 *
 * A large record's `"_is_diff":true` may lie in any part, so it is looked for first. Searching the raw text for that
 * member and for the cuts is safe: quotation marks inside a JSON string are escaped, so neither pattern can match
 * inside a string.
 */
export function* applyInParts(rows: RowSink, source: Source, { start, end }: Span): Generator<void> {
  const isDiff = end - start > PART_BYTES && find(source, { start, end }, '"_is_diff"', /^"_is_diff"\s*:\s*true/) >= 0;
  let table: Table | undefined;
  for (let from = start, opening = ''; ; ) {
    const cut = find(source, { start: from + PART_BYTES, end }, ',"', NEXT_ROW);
    const text = textOf(source, { start: from, end: cut < 0 ? end : cut });
    const part = parseJson(opening + (table ? loadCanonicalRows(rows, table, text) : text) + (cut < 0 ? '' : '}}'));
    yield applyRecord(rows, part, isDiff);
    if (cut < 0) return;
    const name = Object.keys(part as object).at(-1) as string;
    [from, opening, table] = [cut + 1, `{${JSON.stringify(name)}:{`, rows.schema.findTable(name)];
  }
}
