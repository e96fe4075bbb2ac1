// Reads a store as it was at one sequence number: single rows, index lookups, scans and metadata. A read view does not
// keep old versions from being purged by itself; `Reader.hold` pins one.

import { type ByteTest, sift } from '../../bindings/sift/index.js';
import { isSliceOver } from '../scheduling/steps.js';
import type { Schema } from '../values/schema.js';
import { type Column, identifyRow, type Row, type Table } from '../values/table.js';
import { UUID_LENGTH } from '../values/uuid.js';
import { CHUNKED, StoredCell } from './chunk-store.js';
import { pagesOf } from './secondary-index.js';
import { MAX_INDEX_KEY, MetadataKey, type Store } from './store.js';
import { CELLS_OFFSET, formatSeqno, outlastedError, type Records, recordAt, SEQNO_LENGTH, uuidIn } from './versions.js';

/** A scan's batch ends when it has this many characters, at the end of a time slice, or with a batch from `sift`. */
const BATCH_CHARACTERS = 32_768;
/** Each element of a chunked cell counts as this many characters, since its text has not been read. */
const ELEMENT_CHARACTERS = 16;

/** Chooses the rows that a scan returns. */
export interface Filter {
  /**
   * Tests a row's record in place in the heap, so that most rows that do not match are never decoded. A row that fails
   * this test is left out. A row that has changed since the view's commit is not tested.
   */
  readonly byteTest?: ByteTest;
  matches?(row: Row): boolean;
}

/**
 * Makes the test for a scan at `seqno`. A record that is newer than that always passes, because the version that the
 * scan needs is in the undo log. Any other passes if it is a row, not a removal, and passes `test`.
 */
function recordTest(seqno: number, test: ByteTest | undefined): ByteTest {
  if (!test) return () => true;
  // "~" sorts after every digit, so no record counts as newer than an infinite sequence number.
  const newest = Uint8Array.from(Number.isFinite(seqno) ? formatSeqno(seqno) : '~', (digit) => digit.charCodeAt(0));
  return (bytes, start, end) => {
    for (let at = 0; at < SEQNO_LENGTH && bytes[start + at] >= newest[at]; at++) {
      if (bytes[start + at] > newest[at]) return true;
    }
    return bytes[start + SEQNO_LENGTH] !== 0 && test(bytes, start, end);
  };
}

export class ReadView {
  readonly store: Store;
  readonly schema: Schema;
  readonly seqno: number;

  constructor(store: Store, seqno: number) {
    this.store = store;
    this.schema = store.schema;
    this.seqno = seqno;
  }

  /**
   * Throws if undo records that this view needs may have been discarded. The committing thread raises the purge horizon
   * before it discards anything, so a check that passes proves that all earlier reads were correct.
   */
  #check(): void {
    if (this.store.catalog.purgeHorizon.load() <= this.seqno) return;
    throw outlastedError(this.schema.name);
  }

  #recordOf(records: Records, key: string): string | undefined {
    const record = recordAt(this.seqno, records.get(key), records, this.store.undoLog, key);
    this.#check();
    return record;
  }

  /** The key's contents at this view's sequence number, or `undefined` if the key was absent then. */
  read(records: Records, key: string): string | undefined {
    return this.#recordOf(records, key)?.slice(SEQNO_LENGTH);
  }

  metadata(key: string): string | undefined {
    return this.read(this.store.metadata, key);
  }

  size(table: Table): number {
    return Number(this.metadata(MetadataKey.size(table)) ?? 0);
  }

  has(table: Table, uuid: string): boolean {
    return this.#recordOf(this.store.rows[table.index], uuid) !== undefined;
  }

  get(table: Table, uuid: string): Row | undefined {
    const record = this.#recordOf(this.store.rows[table.index], uuid);
    return record === undefined ? undefined : this.#decode(table, record);
  }

  #decode({ chunkable }: Table, record: string): Row {
    const row: Row = record.slice(CELLS_OFFSET).split('\n');
    for (const { index } of chunkable) {
      const cell = row[index] as string;
      if (cell.startsWith(CHUNKED)) row[index] = new StoredCell(this.store.chunks, cell);
    }
    return row;
  }

  /** Uses the unique index with this number to find the rows that equal `like` in the columns of that index. */
  lookUp(table: Table, number: number, like: Row): Row[] {
    const columns = table.indexes[number];
    const key = this.store.indexKey(like, columns);
    return this.#rowsOf(table, this.read(this.store.indexes[table.index][number], key) ?? '', key, columns, like);
  }

  /**
   * Like `lookUp`, for any index in `Store.indexedColumns`. It gives the rows in batches. Of a secondary index's rows,
   * it reads no more than `batchRows` ahead.
   */
  search(table: Table, number: number, like: Row, batchRows = Number.POSITIVE_INFINITY): Iterable<Row[]> {
    if (number < table.indexes.length) return [this.lookUp(table, number, like)];
    return this.#searchSecondary(table, number, like, batchRows * UUID_LENGTH);
  }

  *#searchSecondary(table: Table, number: number, like: Row, length: number): Generator<Row[]> {
    const columns = this.store.indexedColumns[table.index][number];
    const records = this.store.indexes[table.index][number];
    const key = this.store.indexKey(like, columns);
    for (const uuids of pagesOf(key, (name) => this.read(records, name))) {
      for (let at = 0; at < uuids.length; at += length)
        yield this.#rowsOf(table, uuids.slice(at, at + length), key, columns, like);
    }
  }

  /**
   * Reads the rows that an index lists under `key`. A key that has been cut may also list rows that are unlike `like`.
   */
  #rowsOf(table: Table, uuids: string, key: string, columns: readonly Column[], like: Row): Row[] {
    const rows: Row[] = [];
    for (let at = 0; at < uuids.length; at += UUID_LENGTH) {
      const row = this.get(table, uuids.slice(at, at + UUID_LENGTH)) as Row;
      if (key.length <= MAX_INDEX_KEY || identifyRow(row, columns) === identifyRow(like, columns)) rows.push(row);
    }
    return rows;
  }

  /** Returns the UUID of every row that has changed since this view's commit, and perhaps some more. */
  changedUuids(table: Table): string[] {
    return [
      ...sift(
        this.store.rows[table.index],
        recordTest(this.seqno, () => false),
      ),
    ]
      .flat()
      .map(uuidIn);
  }

  /** Yields the table's rows in batches. Each batch takes little time to make, and may be empty. */
  *scan(table: Table, filter?: Filter): Generator<Row[]> {
    for (const records of sift(this.store.rows[table.index], recordTest(this.seqno, filter?.byteTest))) {
      let next = 0;
      do {
        const batch: Row[] = [];
        next = this.#fill(batch, table, records, next, filter);
        this.#check();
        yield batch;
      } while (next < records.length);
    }
  }

  /** Decodes records into `batch`, starting at the index `first`. Returns the index at which to continue. */
  #fill(batch: Row[], table: Table, records: string[], first: number, filter: Filter | undefined): number {
    let next = first;
    for (let characters = 0; next < records.length && characters < BATCH_CHARACTERS; ) {
      const record = recordAt(this.seqno, records[next++], this.store.rows[table.index], this.store.undoLog);
      if (record === undefined) continue;
      const row = this.#decode(table, record);
      if (filter?.matches?.(row) ?? true) {
        characters += record.length;
        for (const { index } of table.chunkable) {
          const cell = row[index];
          if (typeof cell !== 'string') characters += ELEMENT_CHARACTERS * cell.count;
        }
        batch.push(row);
      }
      if (filter?.matches && isSliceOver()) break;
    }
    return next;
  }
}
