// Reads what a new database starts from: a schema's file, or a standalone database's file with its rows.

import { closeSync, fstatSync, openSync, readFileSync } from 'node:fs';
import type { RowSink } from '../transactions/loader.js';
import { OvsdbError, syntaxError, withErrorPrefix } from '../values/error.js';
import { Schema } from '../values/schema.js';
import { DatabaseReader, damageError } from './database-reader.js';
import { bufferSource, fileSource, type Source } from './file-format.js';

/** The byte order marks of UTF-16, as their two bytes read in big-endian order. */
const [UTF16_LE_MARK, UTF16_BE_MARK] = [0xfffe, 0xfeff];

export interface InitialData {
  readonly schema: Schema;
  /** Puts the initial rows into `rows`. Absent if there is only a schema. */
  load?(rows: RowSink): Promise<void>;
}

/** Decodes a text file as UTF-8, or as UTF-16 if it starts with a byte order mark, as some Windows tools write. */
export function decode(bytes: Buffer): string {
  const mark = bytes.length < 2 ? 0 : bytes.readUInt16BE();
  if (mark === UTF16_LE_MARK) return bytes.toString('utf16le');
  if (mark === UTF16_BE_MARK && bytes.length % 2 === 0) return Buffer.from(bytes).swap16().toString('utf16le');
  try {
    return new TextDecoder('utf-8', { fatal: true }).decode(bytes);
  } catch (error) {
    // The decoder reports invalid bytes with a TypeError.
    if (!(error instanceof TypeError)) throw error;
    const line = bytes.toString().split('\ufffd')[0].split('\n').length;
    throw syntaxError(`line ${line} is not UTF-8`);
  }
}

/** Reads the schema from a schema's or a database's file. A database's rows are read later, by the result's `load`. */
export function readInitialData(path: string): InitialData {
  const fd = openSync(path, 'r');
  try {
    const stats = fstatSync(fd);
    if (stats.isDirectory()) throw new OvsdbError('I/O error', `${path} is a folder, not a schema or a database.`);
    const source = stats.isFile() ? fileSource(fd, stats.size) : bufferSource(readFileSync(fd));
    if (!source.read(0, 6).equals(Buffer.from('OVSDB '))) {
      return { schema: withErrorPrefix(path, () => Schema.parse(decode(source.read(0, source.size)))) };
    }
    const { schema } = new DatabaseReader(source, path);
    return { schema, load: (rows) => loadDatabase(path, stats.isFile() ? undefined : source, schema, rows) };
  } finally {
    closeSync(fd);
  }
}

/**
 * Loads the rows of the database at `path`, which must still have `schema` and must be whole. `buffered` has the
 * contents if the path is not a regular file: a pipe, for example, cannot be read twice.
 */
async function loadDatabase(path: string, buffered: Source | undefined, schema: Schema, rows: RowSink): Promise<void> {
  const fd = buffered ? undefined : openSync(path, 'r');
  try {
    const reader = new DatabaseReader(buffered ?? fileSource(fd as number, fstatSync(fd as number).size), path);
    if (reader.schema.text !== schema.text)
      throw new OvsdbError('I/O error', `${path} changed while it was being read.`);
    const { bad } = await reader.load(rows);
    if (!bad) return;
    if (bad.cause !== 'tear') throw damageError(path, bad);
    throw new OvsdbError('I/O error', `${path} is incomplete: its last record, at offset ${bad.offset}, ${bad.fault}.`);
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}
