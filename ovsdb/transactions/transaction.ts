// A transaction is a read view with private changes on top. The changes stay in this thread's memory until the
// transaction commits, and its own queries see them.

import type { ReadView } from '../rows/read-view.js';
import type { Store } from '../rows/store.js';
import { isSliceOver } from '../scheduling/steps.js';
import type { Cell } from '../values/cell.js';
import { OvsdbError } from '../values/error.js';
import type { Schema } from '../values/schema.js';
import { StringMap } from '../values/string-map.js';
import { type Column, identifyRow, type Row, type Table, UUID, uuidOf } from '../values/table.js';
import { type Change, type Changes, memoryOf } from './change.js';
import type { AllOf } from './condition.js';

/** The most changed rows in one batch of a scan. */
const CHANGED_BATCH = 64;

/** Returns the number of an index whose columns `where` all fixes by equality, or -1. */
const indexFor = (store: Store, table: Table, where: AllOf): number =>
  store.indexFor(table, (column) => where.cellFor(column) !== undefined);

/** Whether `where` can be answered neither by a row's UUID nor by an index. */
export const needsScan = (store: Store, table: Table, where: AllOf): boolean =>
  where.cellFor(table.columns[UUID]) === undefined && indexFor(store, table, where) < 0;

/** Yields the wanted rows of each batch, and then `last`. */
function* filtered(batches: Iterable<Row[]>, isWanted: (row: Row) => boolean, last: Row[]): Generator<Row[]> {
  for (const rows of batches) yield rows.filter(isWanted);
  if (last.length > 0) yield last;
}

export class Transaction {
  readonly readView: ReadView;
  readonly schema: Schema;
  readonly changes: Changes = new Map();
  readonly comments: string[] = [];
  isDurable = false;
  /** An estimate of the JavaScript memory that the transaction holds. Changes count only if `maxBytes` is set. */
  bytes = 0;
  /** If this is set, the transaction fails as soon as `bytes` is higher. */
  maxBytes: number | undefined;
  /**
   * Called at once if the transaction's job throws or its commit cannot be staged, before any other transaction runs.
   */
  onRefused: (() => void) | undefined;
  /** For each index that a query has used, the changed rows by their present index key. */
  #keys: Map<readonly Column[], StringMap<Set<Change>>> | undefined;

  constructor(readView: ReadView) {
    this.readView = readView;
    this.schema = readView.schema;
  }

  /** Adds to `bytes`, and throws if that is now over the limit. */
  charge(bytes: number): void {
    this.bytes += bytes;
    if (this.maxBytes === undefined || this.bytes <= this.maxBytes) return;
    throw new OvsdbError('resources exhausted', `a transaction may take ${this.maxBytes} bytes of the server's memory`);
  }

  changeOf(table: Table, uuid: string): Change | undefined {
    return this.changes.get(table)?.get(uuid);
  }

  get(table: Table, uuid: string): Row | undefined {
    const change = this.changeOf(table, uuid);
    return change ? change.after : this.readView.get(table, uuid);
  }

  has(table: Table, uuid: string): boolean {
    const change = this.changeOf(table, uuid);
    return change ? change.after !== undefined : this.readView.has(table, uuid);
  }

  /**
   * Replaces `present`, which must be the row as this transaction now sees it, with `row`. `present` is `undefined` for
   * an insert, and `row` for a delete.
   */
  put(table: Table, present: Row | undefined, row: Row | undefined): void {
    const uuid = uuidOf((present ?? row) as Row);
    let changes = this.changes.get(table);
    if (!changes) {
      changes = new Map();
      this.changes.set(table, changes);
    }
    let change = changes.get(uuid);
    const chargedBytes = change && this.maxBytes ? memoryOf(change) : 0;
    if (!change) {
      change = { uuid, before: present, after: row, update: undefined };
      changes.set(uuid, change);
    }
    const former = change.after;
    change.after = row;
    if (this.#keys)
      for (const columns of this.readView.store.indexedColumns[table.index]) this.#indexChange(columns, change, former);
    if (this.maxBytes) this.charge(memoryOf(change) - chargedBytes);
  }

  #indexChange(columns: readonly Column[], change: Change, former?: Row): void {
    const keys = this.#keys?.get(columns);
    if (former) keys?.get(identifyRow(former, columns))?.delete(change);
    if (!keys || !change.after) return;
    const key = identifyRow(change.after, columns);
    keys.set(key, (keys.get(key) ?? new Set()).add(change));
  }

  /** Returns the changes whose row has the same values as `like` in the index's columns. */
  #changesLike(table: Table, columns: readonly Column[], like: Row): Iterable<Change> {
    this.#keys ??= new Map();
    if (!this.#keys.has(columns)) {
      this.#keys.set(columns, new StringMap());
      for (const change of this.changes.get(table)?.values() ?? []) this.#indexChange(columns, change);
    }
    return this.#keys.get(columns)?.get(identifyRow(like, columns)) ?? [];
  }

  /**
   * Gives the matching rows in batches, using the UUID or an index if `where` allows. Until it has taken the last
   * batch, the caller may change only the rows that it has been given. `batchRows` is as for `ReadView.search`.
   */
  query(table: Table, where: AllOf, batchRows?: number): Iterable<Row[]> {
    const uuid = where.cellFor(table.columns[UUID]);
    if (uuid !== undefined) {
      const row = this.get(table, uuid as string);
      return row && where.matches(row) ? [[row]] : [];
    }
    const { readView } = this;
    const number = indexFor(readView.store, table, where);
    if (number < 0) return this.#scan(table, where);
    const columns = readView.store.indexedColumns[table.index][number];
    const like: Row = [];
    for (const column of columns) like[column.index] = where.cellFor(column) as Cell;
    const changes = this.changes.get(table);
    const changed: Row[] = [];
    if (changes)
      for (const { after } of this.#changesLike(table, columns, like))
        if (after && where.matches(after)) changed.push(after);
    const isWanted = (row: Row): boolean => !changes?.has(uuidOf(row)) && where.matches(row);
    if (number < table.indexes.length) return [readView.lookUp(table, number, like).filter(isWanted).concat(changed)];
    return filtered(readView.search(table, number, like, batchRows), isWanted, changed);
  }

  *#scan(table: Table, where: AllOf): Generator<Row[]> {
    const changes = this.changes.get(table);
    const changed = [...(changes?.values() ?? [])];
    for (const rows of this.readView.scan(table, where)) {
      yield changes ? rows.filter((row) => !changes.has(uuidOf(row))) : rows;
    }
    let batch: Row[] = [];
    for (const { after } of changed) {
      if (after && where.matches(after)) batch.push(after);
      if (batch.length < CHANGED_BATCH && !isSliceOver()) continue;
      yield batch;
      batch = [];
    }
    if (batch.length > 0) yield batch;
  }

  /** Returns the matching rows, or if there are more than `limit`, that many of them. */
  find(table: Table, where: AllOf, limit = Number.POSITIVE_INFINITY): Row[] {
    const found: Row[] = [];
    if (limit === 0) return found;
    for (const rows of this.query(table, where, limit)) {
      for (const row of rows) if (found.push(row) === limit) return found;
    }
    return found;
  }
}
