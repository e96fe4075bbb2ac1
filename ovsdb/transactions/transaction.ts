// A transaction is a read view with private changes on top. The changes stay in this thread's memory until the
// transaction commits, and its own queries see them.

import type { ReadView } from '../rows/read-view.js';
import type { Schema } from '../values/schema.js';
import { StringMap } from '../values/string-map.js';
import { type Column, identifyRow, type Row, type Table, UUID, uuidOf } from '../values/table.js';
import type { AllOf } from './condition.js';

/** One row's state before and after a transaction. `undefined` means that the row does not exist at that point. */
export interface Change {
  readonly uuid: string;
  readonly before: Row | undefined;
  after: Row | undefined;
}

/** The changed rows, by table and then by UUID. */
export type Changes = Map<Table, Map<string, Change>>;

/** Returns the position in `table.indexes` of an index whose columns `where` all fixes by equality, or -1. */
const indexFor = (table: Table, where: AllOf): number =>
  table.indexes.findIndex((columns) => columns.every((column) => where.cellFor(column) !== undefined));

/** Whether `where` can be answered neither by a row's UUID nor by an index. */
export const needsScan = (table: Table, where: AllOf): boolean =>
  where.cellFor(table.columns[UUID]) === undefined && indexFor(table, where) < 0;

export class Transaction {
  readonly readView: ReadView;
  readonly schema: Schema;
  readonly changes: Changes = new Map();
  readonly comments: string[] = [];
  isDurable = false;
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
    if (!change) {
      change = { uuid, before: present, after: row };
      changes.set(uuid, change);
    }
    const former = change.after;
    change.after = row;
    if (this.#keys) for (const columns of table.indexes) this.#indexChange(columns, change, former);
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

  /** Yields the matching rows in batches. The caller must not change the table until it has taken the last batch. */
  *query(table: Table, where: AllOf): Generator<Row[]> {
    const changes = this.changes.get(table);
    if (!needsScan(table, where)) {
      yield this.find(table, where);
      return;
    }
    for (const rows of this.readView.scan(table, where)) {
      yield changes ? rows.filter((row) => !changes.has(uuidOf(row))) : rows;
    }
    if (changes) yield [...changes.values()].flatMap(({ after }) => (after && where.matches(after) ? [after] : []));
  }

  /** Returns all matching rows, using the UUID or an index if `where` allows. */
  find(table: Table, where: AllOf): Row[] {
    const uuid = where.cellFor(table.columns[UUID]);
    if (uuid !== undefined) {
      const row = this.get(table, uuid as string);
      return row && where.matches(row) ? [row] : [];
    }
    const number = indexFor(table, where);
    if (number < 0) return [...this.query(table, where)].flat();
    const like = table.columns.map((column) => where.cellFor(column) ?? '');
    const changes = this.changes.get(table);
    const rows = this.readView.lookUp(table, number, like).filter((row) => !changes?.has(uuidOf(row)));
    if (changes)
      for (const { after } of this.#changesLike(table, table.indexes[number], like)) if (after) rows.push(after);
    return rows.filter((row) => where.matches(row));
  }
}
