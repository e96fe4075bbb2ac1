// Reads a standalone database's schema and commits, and reports the first record that is bad.

import type { RowSink } from '../transactions/loader.js';
import { OvsdbError, prefixError, syntaxError } from '../values/error.js';
import { parseJson } from '../values/json.js';
import { Schema } from '../values/schema.js';
import { type Cause, causeOf } from './damage.js';
import { applyInParts, checkRecord, type Source, textOf } from './file-format.js';

/** How long loading runs before it gives the event loop a turn. */
const YIELD_MS = 20;
/** How much of a file's start is enough to tell what kind of file it is. */
const KIND_BYTES = 80;

/** What replaying a file has found out about its records. */
export interface Extent {
  /** Where the last good record ends. */
  end: number;
  /** Where the first two records end. That was the file's size after its last compaction, if it has had one. */
  compacted: number;
  /** The number of good records after the schema. */
  commits: number;
  /** The record at `end`, if the file goes on after its last good one. */
  bad?: BadRecord;
}

export interface BadRecord {
  readonly offset: number;
  readonly cause: Cause;
  /** A phrase that says what is wrong with the record, such as "has no valid header". */
  readonly fault: string;
  /** Set if the record has its checksum, but does not apply. Some of its changes may have been made to the rows. */
  readonly error?: OvsdbError;
}

/** The error for a file that cannot be opened because of a bad record. `advice` is a sentence on what to do. */
export function damageError(name: string, bad: Omit<BadRecord, 'cause'>, advice = 'Restore a backup.'): OvsdbError {
  return new OvsdbError(
    bad.error?.error ?? 'I/O error',
    `${name} is damaged: the record at offset ${bad.offset} ${bad.fault}. Nothing has been changed. ${advice}`,
    bad.error,
  );
}

/** Whether an error in applying a record is the record's own fault, rather than the heap's or the disk's. */
const isInvalid = (error: unknown): error is OvsdbError =>
  error instanceof OvsdbError && error.error !== 'resources exhausted' && error.error !== 'I/O error';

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
    const start = source.read(0, KIND_BYTES).toString('latin1');
    if (start.startsWith('OVSDB CLUSTER')) {
      const advice = 'Make a standalone one of it with "ovsdb-tool cluster-to-standalone".';
      throw new OvsdbError('ovsdb error', `${name} is a Raft cluster's file. ${advice}`);
    }
    if (!start.startsWith('OVSDB JSON ')) {
      const kind = source.size === 0 ? 'empty' : /^\W*\{/.test(start) ? 'JSON, perhaps a schema' : 'something else';
      throw new OvsdbError('ovsdb error', `${name} is not a database file: it is ${kind}.`);
    }
    const span = checkRecord(source, 0);
    if (typeof span === 'string') throw damageError(name, { offset: 0, fault: span });
    this.#schemaEnd = span.end;
    try {
      this.schema = new Schema(parseJson(textOf(source, span)));
    } catch (error) {
      throw prefixError(`${name}: the schema at offset 0`, error);
    }
  }

  /**
   * Applies the commits before the offset `limit` to `rows`, and yields after each part of a record. It stops at a bad
   * record, and reports that in the result.
   */
  *replay(rows: RowSink, limit = this.#source.size): Generator<void, Extent> {
    const extent: Extent = { end: this.#schemaEnd, compacted: this.#schemaEnd, commits: 0 };
    while (extent.end < limit) {
      const offset = extent.end;
      const span = checkRecord(this.#source, offset);
      if (typeof span === 'string') {
        return { ...extent, bad: { offset, cause: causeOf(this.#source, offset, extent.commits === 0), fault: span } };
      }
      try {
        yield* applyInParts(rows, this.#source, span);
      } catch (thrown) {
        const error = thrown instanceof SyntaxError ? syntaxError(thrown.message) : thrown;
        if (!isInvalid(error)) throw prefixError(`${this.#name}: the record at offset ${offset}`, error);
        const fault = `does not apply: ${error.message.replace(/\.$/, '')}`;
        return { ...extent, bad: { offset, cause: 'damage', fault, error } };
      }
      extent.end = span.end;
      if (++extent.commits === 1) extent.compacted = span.end;
    }
    return extent;
  }

  /** Runs `replay` to its end, and gives the event loop a turn every `YIELD_MS`. */
  async load(rows: RowSink, limit?: number): Promise<Extent> {
    const steps = this.replay(rows, limit);
    for (let yieldAt = performance.now() + YIELD_MS; ; ) {
      const step = steps.next();
      if (step.done) return step.value;
      if (performance.now() < yieldAt) continue;
      await new Promise((resolve) => setImmediate(resolve));
      yieldAt = performance.now() + YIELD_MS;
    }
  }
}
