// A store as it was at one sequence number.

import { sift } from '../../bindings/sift/index.js';
import type { Cell, Chunk, Chunked } from '../values/cell.js';
import { OvsdbError } from '../values/error.js';
import type { Schema } from '../values/schema.js';
import { type Column, identifyRow, type Row, type Table } from '../values/table.js';
import { UUID_LENGTH } from '../values/uuid.js';
import { bloomFilterTest } from './bloom-filter.js';
import { CHUNKED, indexKey, isChunked, MetadataKey, type Store } from './store.js';
import { BLOOM_FILTER_LENGTH, type Records, recordAt, SEQNO_LENGTH } from './versions.js';

/** A scan pauses after a few thousand rows, or this many characters of the rows that it keeps. */
const BATCH_CHARACTERS = 32_768;

const passAll = (): boolean => true;

/** Picks rows out of a scan. */
export interface Filter {
  /** By column, the cells that a row must have to match. */
  readonly required?: readonly (Cell | undefined)[];
  /** The columns that `matches` reads. The chunks of the others are not fetched for it. */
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
   * The committing thread raises the purge horizon before it discards anything, so this vouches for all earlier reads.
   */
  #check(): void {
    if (this.store.catalog.purgeHorizon.load() <= this.seqno) return;
    throw new OvsdbError(
      'resources exhausted',
      `A read of ${this.schema.name} has outlasted the old rows that the heap could keep for it, or the database.`,
    );
  }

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

  /** Returns how many characters they have. */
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

  /** The rows that equal `like` in the columns of the table's index with that number. */
  lookUp(table: Table, number: number, like: Row): Row[] {
    const columns = table.indexes[number];
    const uuids = this.read(this.store.indexes[table.index][number], indexKey(like, columns)) ?? '';
    const rows: Row[] = [];
    for (let at = 0; at < uuids.length; at += UUID_LENGTH) {
      const row = this.get(table, uuids.slice(at, at + UUID_LENGTH)) as Row;
      if (identifyRow(row, columns) === identifyRow(like, columns)) rows.push(row);
    }
    return rows;
  }

  /** The table's rows, in batches that each take little time to make, and may be empty. */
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

  /** Returns the index of the first record that is left. */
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
