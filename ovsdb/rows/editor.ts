// Writes rows to a store, and keeps the store's chunks, indexes and metadata consistent with them.

import { type Row, type Table, uuidOf, VERSION } from '../values/table.js';
import { bloomFilterOf } from './bloom-filter.js';
import type { ReadView } from './read-view.js';
import { PageList, withoutUuid } from './secondary-index.js';
import { MetadataKey, type Store } from './store.js';
import { contentsOf, type Writer } from './versions.js';

/** Stands for a missing neighbour in a list of weak references. */
const NONE = '-';

/** Yields the address (see `addressOf`) of each row that refers weakly to the row at the address `target`. */
export function* weakSources(readView: ReadView, target: string): Generator<string> {
  for (let source = readView.metadata(MetadataKey.weak(target)) ?? NONE; source !== NONE; ) {
    yield source;
    source = (readView.metadata(MetadataKey.weak(target, source)) as string).split(' ')[2];
  }
}

export class Editor {
  /** By how many characters this editor's writes have made the rows grow. It is negative if they have shrunk. */
  growth = 0;
  hasInserted = false;
  /** While this is false, `putIndexes` does nothing. The loader builds the indexes in a pass of their own. */
  keepsIndexes = true;
  readonly #store: Store;
  readonly #writer: Writer;

  constructor(store: Store, writer: Writer) {
    this.#store = store;
    this.#writer = writer;
  }

  #putMetadata(key: string, contents: string): void {
    this.#writer.write(this.#store.metadata, key, contents);
  }

  /** Adds `delta` to a count in the metadata. A count of zero is stored as no entry. */
  count(key: string, delta: number): void {
    if (delta === 0) return;
    const { metadata } = this.#store;
    const record = metadata.get(key);
    this.#writer.write(metadata, key, String(Number(contentsOf(record)) + delta || ''), record ?? null);
  }

  /**
   * Inserts, replaces or deletes a row. `before` must have been read from this store, so that it has its chunks' ids.
   */
  putRow(table: Table, before: Row | undefined, after: Row | undefined): void {
    const { chunks } = this.#store;
    let cells = after;
    let growth = -chunks.growth;
    this.hasInserted ||= !before;
    for (let index = VERSION + 1; index < table.columns.length; index++) {
      const old = before?.[index];
      const cell = after?.[index];
      growth += (typeof cell === 'string' ? cell.length + 1 : 0) - (typeof old === 'string' ? old.length + 1 : 0);
      if (typeof old !== 'object' && typeof cell !== 'object') continue;
      const text = chunks.put(this.#writer, old, cell);
      if (text !== cell) cells = (cells as Row).with(index, text as string);
    }
    this.growth += growth + chunks.growth;
    this.#writer.write(
      this.#store.rows[table.index],
      uuidOf((after ?? before) as Row),
      after ? bloomFilterOf(after) + cells?.join('\n') : '',
    );
  }

  /**
   * Updates the table's indexes for a changed row. Returns whether another row has one of the row's new keys in a
   * unique index.
   */
  putIndexes(table: Table, before: Row | undefined, after: Row | undefined): boolean {
    const uuid = uuidOf((after ?? before) as Row);
    const indexed = this.#store.indexedColumns[table.index];
    let isShared = false;
    for (let number = 0; this.keepsIndexes && number < indexed.length; number++) {
      const records = this.#store.indexes[table.index][number];
      const old = before && this.#store.indexKey(before, indexed[number]);
      const key = after && this.#store.indexKey(after, indexed[number]);
      if (old === key) continue;
      if (number >= table.indexes.length) {
        if (old !== undefined) new PageList(records, this.#writer, old).remove(uuid);
        if (key !== undefined) new PageList(records, this.#writer, key).add(uuid);
        continue;
      }
      if (old !== undefined) {
        const record = records.get(old);
        this.#writer.write(records, old, withoutUuid(contentsOf(record), uuid), record);
      }
      if (key === undefined) continue;
      const record = records.get(key);
      const others = contentsOf(record);
      isShared ||= others !== '';
      this.#writer.write(records, key, others + uuid, record ?? null);
    }
    return isShared;
  }

  /**
   * Adds `delta` to the number of weak references from the row at the address `source` to the row at `target`. A
   * target's sources form a doubly linked list, so that the cost does not depend on how many there are. Each source has
   * a metadata entry of the form "count previous next".
   */
  countWeak(target: string, source: string, delta: number): void {
    if (delta === 0) return;
    const read = (row?: string): string => contentsOf(this.#store.metadata.get(MetadataKey.weak(target, row)));
    const write = (row: string | undefined, text: string): void =>
      this.#putMetadata(MetadataKey.weak(target, row), text);
    const relink = (row: string, field: number, to: string): void =>
      write(row, read(row).split(' ').with(field, to).join(' '));
    const own = read(source);
    if (!own) {
      const first = read() || NONE;
      write(source, `${delta} ${NONE} ${first}`);
      write(undefined, source);
      if (first !== NONE) relink(first, 1, source);
      return;
    }
    const [count, previous, next] = own.split(' ');
    const left = Number(count) + delta;
    write(source, left > 0 ? `${left} ${previous} ${next}` : '');
    if (left > 0) return;
    if (previous !== NONE) relink(previous, 2, next);
    else write(undefined, next === NONE ? '' : next);
    if (next !== NONE) relink(next, 1, previous);
  }
}
