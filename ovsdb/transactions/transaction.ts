// A read view with changes on top, which nobody else sees.

import type { ReadView } from '../rows/read-view.js';
import type { Schema } from '../values/schema.js';
import { type Column, identifyRow, type Row, type Table, UUID, uuidOf } from '../values/table.js';
import type { AllOf } from './condition.js';

/** What happens to one row. `undefined` stands for a row that is not there. */
export interface Change {
  readonly uuid: string;
  readonly before: Row | undefined;
  after: Row | undefined;
}

export type Changes = Map<Table, Map<string, Change>>;

/** The number of an index for all of whose columns the condition names a value, or -1. */
const indexFor = (table: Table, where: AllOf): number =>
  table.indexes.findIndex((columns) => columns.every((column) => where.cellFor(column) !== undefined));

export const needsScan = (table: Table, where: AllOf): boolean =>
  where.cellFor(table.columns[UUID]) === undefined && indexFor(table, where) < 0;

export class Transaction {
  readonly readView: ReadView;
  readonly schema: Schema;
  readonly changes: Changes = new Map();
  readonly comments: string[] = [];
  isDurable = false;
  /** May refuse the collection of a row that was there before. */
  checkGarbage: ((table: Table, row: Row) => void) | undefined;
  /** Called at once if its commit fails a check, before any other transaction runs. */
  onRefused: (() => void) | undefined;
  /** For each index that a query has used, the changed rows that have had each key. */
  #keys: Map<readonly Column[], Map<string, Set<Change>>> | undefined;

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

  /** Puts `row` in the place of `present`, which is what this transaction has there. */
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
    change.after = row;
    if (this.#keys) for (const columns of table.indexes) this.#indexChange(columns, change);
  }

  #indexChange(columns: readonly Column[], change: Change): void {
    const keys = this.#keys?.get(columns);
    if (!keys || !change.after) return;
    const key = identifyRow(change.after, columns);
    keys.set(key, (keys.get(key) ?? new Set()).add(change));
  }

  #changesLike(table: Table, columns: readonly Column[], like: Row): Iterable<Change> {
    this.#keys ??= new Map();
    if (!this.#keys.has(columns)) {
      this.#keys.set(columns, new Map());
      for (const change of this.changes.get(table)?.values() ?? []) this.#indexChange(columns, change);
    }
    return this.#keys.get(columns)?.get(identifyRow(like, columns)) ?? [];
  }

  /** The rows that match, in batches. Change none of the table's rows until the last. */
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

  /** The rows that match. */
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
