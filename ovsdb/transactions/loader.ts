// Fills a new store, which no reader can see yet. Rows go straight into the heap, in any order and without undo
// records, and are checked together at the end. So loading needs little memory outside the heap, however large the
// database is.

import { Editor } from '../rows/editor.js';
import { ReadView } from '../rows/read-view.js';
import { addressOf, MetadataKey, type Store } from '../rows/store.js';
import { formatSeqno, type Records, type Writer } from '../rows/versions.js';
import { isSliceOver, type Steps } from '../scheduling/steps.js';
import { parseDatum } from '../values/datum.js';
import { OvsdbError, prefixError } from '../values/error.js';
import { parseJson } from '../values/json.js';
import type { Schema } from '../values/schema.js';
import { type Column, type Row, type Table, uuidOf, VERSION } from '../values/table.js';
import { randomUuid } from '../values/uuid.js';
import { checkSize, duplicateError, prepareCommit, write } from './commit.js';
import { danglingError, isSelfReference, References, visitReferences } from './references.js';
import { Transaction } from './transaction.js';

/** Loaded records have the sequence number 0, so that a read at any sequence number sees them. */
const LOADED_SEQNO = formatSeqno(0);

const defaultOf = ({ type }: Column): string => type.jsonOf(type.defaultCell);

/**
 * Whether the column's default breaks the column's own constraints. A conversion gives a new column its default even
 * then, as Open vSwitch's does, and such a value must not make the next conversion fail.
 */
export function hasInvalidDefault(column: Column): boolean {
  try {
    parseDatum(column.type, parseJson(defaultOf(column)));
    return false;
  } catch (error) {
    if (!(error instanceof OvsdbError)) throw error;
    return true;
  }
}

/** What a log's records are applied to: a `Loader`, a `Transaction` or an `Overwrite`. */
export interface RowSink {
  readonly schema: Schema;
  get(table: Table, uuid: string): Row | undefined;
  /** Replaces `present`, which `get` has returned, with `row`. `undefined` stands for a row that does not exist. */
  put(table: Table, present: Row | undefined, row: Row | undefined): void;
}

/** A value that a conversion could not keep. */
export interface Misfit {
  readonly table: Table;
  readonly uuid: string;
  readonly column: Column;
  readonly error: OvsdbError;
}

export class Loader implements RowSink {
  readonly schema: Schema;
  readonly store: Store;
  readonly #readView: ReadView;
  readonly #editor: Editor;

  constructor(store: Store, seqnos: Pick<Writer, 'nextSeqno'>) {
    this.schema = store.schema;
    this.store = store;
    this.#readView = new ReadView(store, Number.POSITIVE_INFINITY);
    this.#editor = new Editor(store, {
      nextSeqno: () => seqnos.nextSeqno(),
      write(records: Records, key: string, contents: string): void {
        if (contents) records.set(key, LOADED_SEQNO + contents);
        else records.delete(key);
      },
    });
  }

  get(table: Table, uuid: string): Row | undefined {
    return this.#readView.get(table, uuid);
  }

  put(table: Table, present: Row | undefined, row: Row | undefined): void {
    if (row) row[VERSION] = randomUuid();
    this.#editor.putRow(table, present, row);
  }

  /**
   * Copies from `source` the tables and columns that both schemas have, and checks each value against the new schema.
   * Calls `afterBatch` after each batch of rows. A value that does not fit is an error, unless there is `onMisfit`,
   * which is given that error while the column keeps its default.
   */
  *convert(source: ReadView, afterBatch: () => void, onMisfit?: (misfit: Misfit) => void): Steps {
    for (const table of this.schema.tables) {
      const old = source.schema.findTable(table.name);
      if (!old) continue;
      const pairs = table.declared.flatMap((to) => {
        const from = old.findColumn(to.name);
        return from
          ? [{ from, to, mayHoldInvalidDefault: defaultOf(from) === defaultOf(to) && hasInvalidDefault(from) }]
          : [];
      });
      for (const rows of source.scan(old)) {
        for (const row of rows) {
          const converted = table.newRow(uuidOf(row));
          for (const { from, to, mayHoldInvalidDefault } of pairs) {
            if (mayHoldInvalidDefault && row[from.index] === from.type.defaultCell) continue;
            const json = parseJson(from.type.jsonOf(row[from.index]));
            try {
              converted[to.index] = to.type.parseCell(json);
            } catch (cause) {
              if (!(cause instanceof OvsdbError)) throw cause;
              const place = `table ${table.name}, row ${uuidOf(row)}, column ${to.name}`;
              const error = (prefixError(place, cause) as OvsdbError).at(table.name, to.name);
              if (!onMisfit) throw error;
              onMisfit({ table, uuid: uuidOf(row), column: to, error });
            }
          }
          this.put(table, undefined, converted);
        }
        afterBatch();
        if (isSliceOver()) yield;
      }
    }
  }

  *#visitRows(table: Table, visit: (row: Row) => void): Steps {
    for (const rows of this.#readView.scan(table)) {
      for (const row of rows) visit(row);
      if (isSliceOver()) yield;
    }
  }

  /**
   * Builds the metadata and indexes, and does what a commit that inserted all the rows would do: it checks references
   * and constraints, collects garbage, and removes dangling weak references.
   */
  *finish(): Steps {
    const readView = this.#readView;
    const { tables } = this.schema;
    for (const table of tables) this.#editor.count(MetadataKey.size(table), readView.store.rows[table.index].size);
    if (!readView.store.settings.isCopy) yield* this.#checkIntegrity();
    for (const table of tables) {
      if (readView.store.indexes[table.index].length > 0)
        yield* this.#visitRows(table, (row) => this.#index(table, row));
    }
  }

  *#checkIntegrity(): Steps {
    const readView = this.#readView;
    const { tables } = this.schema;
    const transaction = new Transaction(readView);
    const references = new References(transaction);
    for (const table of tables) {
      if (table.strong.length + table.weak.length === 0) continue;
      yield* this.#visitRows(table, (row) => this.#countReferences(table, row, references));
    }
    for (const table of tables.filter(({ isRoot }) => !isRoot)) {
      for (const uuid of readView.store.rows[table.index].keys()) {
        // All references have been counted, but the store leaves out a non-root row's first: see references.ts.
        const key = MetadataKey.strong(addressOf(table, uuid));
        if (readView.metadata(key) === undefined) references.addToCount(table, uuid, -1);
        else this.#editor.count(key, -1);
        if (isSliceOver()) yield;
      }
    }
    this.#editor.keepsIndexes = false;
    yield* write(transaction, yield* prepareCommit(transaction, references), this.#editor);
    this.#editor.keepsIndexes = true;
    for (const table of tables) checkSize(table, readView.size(table));
  }

  /**
   * Adds a row to its table's indexes. This comes last, since a duplicate key is an error only if it remains after
   * garbage and dangling weak references have been removed.
   */
  #index(table: Table, row: Row): void {
    if (!this.#editor.putIndexes(table, undefined, row) || this.#readView.store.settings.isCopy) return;
    for (const [number, columns] of table.indexes.entries()) {
      const equals = this.#readView.lookUp(table, number, row);
      if (equals.length > 1) throw duplicateError(new Transaction(this.#readView), table, columns, equals);
    }
  }

  #countReferences(table: Table, row: Row, references: References): void {
    const source = uuidOf(row);
    visitReferences(table.strong, undefined, row, (reference, uuid) => {
      if (isSelfReference(table, source, reference, uuid)) return;
      if (!this.#readView.has(reference.target, uuid)) throw danglingError(table, source, reference, uuid);
      this.#editor.count(MetadataKey.strong(addressOf(reference.target, uuid)), 1);
    });
    visitReferences(table.weak, undefined, row, ({ target }, uuid) => {
      const [from, to] = [addressOf(table, source), addressOf(target, uuid)];
      this.#editor.countWeak(to, from, 1);
      if (!this.#readView.has(target, uuid)) references.addDangling(from, to);
    });
  }
}
