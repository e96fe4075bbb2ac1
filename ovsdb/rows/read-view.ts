// Reads a store as it was at one sequence number: single rows, index lookups, scans and metadata. A read view does not
// keep old versions from being purged by itself; `Reader.hold` pins one.

import { sift } from '../../bindings/sift/index.js';
import type { Cell, Chunk, Chunked } from '../values/cell.js';
import { OvsdbError } from '../values/error.js';
import type { Schema } from '../values/schema.js';
import { type Column, identifyRow, type Row, type Table } from '../values/table.js';
import { UUID_LENGTH } from '../values/uuid.js';
import { bloomFilterTest } from './bloom-filter.js';
import { CHUNKED, isChunked, MetadataKey, type Store } from './store.js';
import { BLOOM_FILTER_LENGTH, type Records, recordAt, SEQNO_LENGTH } from './versions.js';

/** A scan's batch ends when it has this many characters, or at the end of a batch from `sift`. */
const BATCH_CHARACTERS = 32_768;

const passAll = (): boolean => true;

/** Chooses the rows that a scan returns. */
export interface Filter {
  /** The cells that every matching row has, by column index. A scan tests them against each row's Bloom filter. */
  readonly required?: readonly (Cell | undefined)[];
  /** The columns that `matches` reads. The chunks of other columns are fetched only for rows that match. */
  readonly columns: readonly Column[];
  matches(row: Row): boolean;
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
    throw new OvsdbError(
      'resources exhausted',
      `A read of ${this.schema.name} has outlasted the old rows that the heap could keep for it, or the database.`,
    );
  }

  /** The key's contents at this view's sequence number, or `undefined` if the key was absent then. */
  read(records: Records, key: string): string | undefined {
    const record = recordAt(this.seqno, records.get(key), records, this.store.undoLog, key);
    this.#check();
    return record?.slice(SEQNO_LENGTH);
  }

  metadata(key: string): string | undefined {
    return this.read(this.store.metadata, key);
  }

  size(table: Table): number {
    return Number(this.metadata(MetadataKey.size(table)) ?? 0);
  }

  has(table: Table, uuid: string): boolean {
    return this.read(this.store.rows[table.index], uuid) !== undefined;
  }

  get(table: Table, uuid: string): Row | undefined {
    const row: Row | undefined = this.read(this.store.rows[table.index], uuid)?.slice(BLOOM_FILTER_LENGTH).split('\n');
    if (row) this.#fetchChunks(row, table.chunkable);
    return row;
  }

  /**
   * Replaces the chunk ids in these columns of `row` with the chunks. Returns how many characters the chunks have,
   * leaving out a cell that was taken from `Store.lastWritten`.
   */
  #fetchChunks(row: Row, columns: readonly Column[]): number {
    let characters = 0;
    for (const { index } of columns) {
      if (!isChunked(row[index])) continue;
      const { lastWritten } = this.store;
      if (lastWritten?.text === row[index]) {
        row[index] = lastWritten.cell;
        continue;
      }
      const ids = (row[index] as string).slice(CHUNKED.length).split(',');
      const chunks = ids.map((id) => this.store.cachedChunk(id) ?? this.#fetchChunk(id));
      let count = 0;
      for (const chunk of chunks) {
        count += chunk.count;
        characters += chunk.text.length;
      }
      row[index] = { chunks, count, ids } satisfies Chunked;
    }
    return characters;
  }

  #fetchChunk(id: string): Chunk {
    const entry = this.metadata(MetadataKey.chunk(id)) as string;
    const space = entry.indexOf(' ');
    const chunk = { text: entry.slice(space + 1), count: Number(entry.slice(0, space)), datum: undefined };
    this.store.cacheChunk(id, chunk);
    return chunk;
  }

  /** Uses `table.indexes[number]` to find the rows that equal `like` in the columns of that index. */
  lookUp(table: Table, number: number, like: Row): Row[] {
    const columns = table.indexes[number];
    const uuids = this.read(this.store.indexes[table.index][number], this.store.indexKey(like, columns)) ?? '';
    const rows: Row[] = [];
    for (let at = 0; at < uuids.length; at += UUID_LENGTH) {
      const row = this.get(table, uuids.slice(at, at + UUID_LENGTH)) as Row;
      if (identifyRow(row, columns) === identifyRow(like, columns)) rows.push(row);
    }
    return rows;
  }

  /** Yields the table's rows in batches. Each batch takes little time to make, and may be empty. */
  *scan(table: Table, filter?: Filter): Generator<Row[]> {
    for (const records of sift(
      this.store.rows[table.index],
      filter?.required ? bloomFilterTest(filter.required, this.seqno) : passAll,
    )) {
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
    const tested = filter?.columns ?? [];
    let next = first;
    for (let characters = 0; next < records.length && characters < BATCH_CHARACTERS; ) {
      const record = recordAt(this.seqno, records[next++], this.store.rows[table.index], this.store.undoLog);
      if (record === undefined) continue;
      const row: Row = record.slice(SEQNO_LENGTH + BLOOM_FILTER_LENGTH).split('\n');
      if (filter) {
        characters += this.#fetchChunks(row, tested);
        if (!filter.matches(row)) continue;
      }
      characters += record.length + this.#fetchChunks(row, table.chunkable);
      batch.push(row);
    }
    return next;
  }
}
