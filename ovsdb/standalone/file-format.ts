// Reads and frames the records of Open vSwitch's standalone file format. Each record is a line `OVSDB JSON <length>
// <sha1>` and then that many bytes of JSON. The first record is the schema, and each later record is a commit. A large
// commit is read and parsed in pieces, so that it never has to be in memory whole.

import { createHash } from 'node:crypto';
import { readSync } from 'node:fs';
import type { RowSink } from '../transactions/loader.js';
import { applyRecord, COMPACTION_COMMENT } from '../transactions/record.js';
import { OvsdbError, prefixError, syntaxError } from '../values/error.js';
import { type Json, parseJson } from '../values/json.js';
import { Schema } from '../values/schema.js';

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
/** How long loading runs before it gives the event loop a turn. */
const YIELD_MS = 20;

const decoder = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });

export const formatHeader = (length: number | string, sha1: string): string => `OVSDB JSON ${length} ${sha1}\n`;

/** Returns the JSON text as a whole record, with its header and final newline. */
export function frame(json: string): string {
  const line = `${json}\n`;
  return formatHeader(Buffer.byteLength(line), createHash('sha1').update(line).digest('hex')) + line;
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
interface Span {
  start: number;
  end: number;
}

/** Yields the span's bytes in windows, each with its offset. Consecutive windows share `overlap` bytes. */
function* windowsOf(source: Source, { start, end }: Span, overlap = 0): Generator<[Buffer, number]> {
  for (let at = start; at < end; at += WINDOW_BYTES - overlap)
    yield [source.read(at, Math.min(WINDOW_BYTES, end - at)), at];
}

/**
 * Checks the header, length and checksum of the record at `offset`. Returns the span of its JSON, or a phrase for an
 * error message that says what is wrong.
 */
function checkRecord(source: Source, offset: number): Span | string {
  const header = HEADER.exec(source.read(offset, HEADER_BYTES).toString('latin1'));
  if (!header) return 'has no valid header';
  const start = offset + header[0].length;
  const span = { start, end: start + Number(header[1]) };
  if (span.end > source.size) return `needs ${span.end - source.size} more bytes than the file has`;
  const hash = createHash('sha1');
  for (const [bytes] of windowsOf(source, span)) hash.update(bytes);
  return hash.digest('hex') === header[2].toLowerCase() ? span : 'does not have its checksum';
}

function textOf(source: Source, { start, end }: Span): string {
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
function find(source: Source, span: Span, prefix: string, pattern = /^/): number {
  for (const [bytes, base] of windowsOf(source, span, HEADER_BYTES)) {
    for (let at = bytes.indexOf(prefix); at >= 0; at = bytes.indexOf(prefix, at + 1)) {
      if (pattern.test(bytes.toString('latin1', at, at + HEADER_BYTES))) return base + at;
    }
  }
  return -1;
}

/**
 * Parses a record in parts of about `PART_BYTES`, each of which is a valid record. The text is cut between two rows:
 * the part before the cut gets closing braces, and the part after it opens the same table again.
 *
 * Each part comes with a flag that is true if a large record has `"_is_diff":true`, which may lie in another part.
 * Searching the raw text for that member and for the cuts is safe: quotation marks inside a JSON string are escaped, so
 * neither pattern can match inside a string.
 */
export function* partsOf(source: Source, { start, end }: Span): Generator<[Json, boolean]> {
  const isDiff = end - start > PART_BYTES && find(source, { start, end }, '"_is_diff"', /^"_is_diff"\s*:\s*true/) >= 0;
  for (let [from, opening] = [start, '']; ; ) {
    const cut = find(source, { start: from + PART_BYTES, end }, ',"', NEXT_ROW);
    const part = parseJson(opening + textOf(source, { start: from, end: cut < 0 ? end : cut }) + (cut < 0 ? '' : '}}'));
    yield [part, isDiff];
    if (cut < 0) return;
    [from, opening] = [cut + 1, `{${JSON.stringify(Object.keys(part as object).at(-1))}:{`];
  }
}

/** What replaying a file has found out about its records. */
export interface Extent {
  /** Where the last good record ends. */
  end: number;
  /** Where the first two records end. That was the file's size after its last compaction, if it has had one. */
  compacted: number;
  /** The number of good records after the schema. */
  commits: number;
  /** What is wrong with the last record, if it is torn (only partly written). */
  tear?: string;
}

/** Reads a standalone database: the schema when it is constructed, and the commits in `replay` or `load`. */
export class DatabaseReader {
  readonly schema: Schema;
  readonly #source: Source;
  readonly #name: string;
  readonly #schemaEnd: number;

  /** Throws if the source is not a standalone database with a valid schema. `name` names it in error messages. */
  constructor(source: Source, name: string) {
    this.#source = source;
    this.#name = name;
    const start = source.read(0, HEADER_BYTES).toString('latin1');
    if (start.startsWith('OVSDB CLUSTER')) {
      const advice = 'Make a standalone one of it with "ovsdb-tool cluster-to-standalone".';
      throw new OvsdbError('ovsdb error', `${name} is a Raft cluster's file. ${advice}`);
    }
    if (!start.startsWith('OVSDB JSON ')) {
      const kind = source.size === 0 ? 'empty' : /^\W*\{/.test(start) ? 'JSON, perhaps a schema' : 'something else';
      throw new OvsdbError('ovsdb error', `${name} is not a database file: it is ${kind}.`);
    }
    const span = checkRecord(source, 0);
    if (typeof span === 'string') throw this.#damage(0, span);
    this.#schemaEnd = span.end;
    try {
      this.schema = new Schema(parseJson(textOf(source, span)));
    } catch (error) {
      throw prefixError(`${name}: the schema at offset 0`, error);
    }
  }

  #damage(offset: number, fault: string): OvsdbError {
    const advice = offset > 0 ? `, or cut a copy to ${offset} bytes to keep the commits before that` : '';
    return new OvsdbError(
      'I/O error',
      `${this.#name} is damaged: the record at offset ${offset} ${fault}. Nothing has been changed. Restore a backup${advice}.`,
    );
  }

  /**
   * True if the bad record at `offset` may have been torn by a crash, rather than damaged later. A crash tears only the
   * last record. It never tears a compaction's record, which is complete before its file is renamed into place.
   */
  #isTear(offset: number): boolean {
    const rest = { start: offset + 1, end: this.#source.size };
    if (find(this.#source, rest, 'OVSDB JSON ', HEADER) >= 0) return false;
    return offset > this.#schemaEnd || find(this.#source, rest, COMPACTION_COMMENT) < 0;
  }

  /**
   * Applies all commits to `rows`, and yields after each part of a record. A torn last record is left out, and reported
   * in the result. Any other bad record throws.
   */
  *replay(rows: RowSink): Generator<void, Extent> {
    const extent: Extent = { end: this.#schemaEnd, compacted: this.#schemaEnd, commits: 0 };
    while (extent.end < this.#source.size) {
      const span = checkRecord(this.#source, extent.end);
      if (typeof span === 'string') {
        if (this.#isTear(extent.end)) return { ...extent, tear: span };
        throw this.#damage(extent.end, span);
      }
      try {
        for (const [json, isDiff] of partsOf(this.#source, span)) yield applyRecord(rows, json, isDiff);
      } catch (error) {
        throw prefixError(`${this.#name}: the record at offset ${extent.end}`, error);
      }
      extent.end = span.end;
      if (++extent.commits === 1) extent.compacted = span.end;
    }
    return extent;
  }

  /** Runs `replay` to its end, and gives the event loop a turn every `YIELD_MS`. */
  async load(rows: RowSink): Promise<Extent> {
    const steps = this.replay(rows);
    for (let yieldAt = performance.now() + YIELD_MS; ; ) {
      const step = steps.next();
      if (step.done) return step.value;
      if (performance.now() < yieldAt) continue;
      await new Promise((resolve) => setImmediate(resolve));
      yieldAt = performance.now() + YIELD_MS;
    }
  }
}
