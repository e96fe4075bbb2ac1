// The `Transaction` that `Database.transaction` passes to its callback. It keeps the writes on this thread, and notes
// every read, so that both can be sent to the committing thread as a proposal.

import type { CellTexts, Proposal } from '../engine/proposal.js';
import type { Change } from '../transactions/change.js';
import { AllOf, type Clause } from '../transactions/condition.js';
import type { Misfit } from '../transactions/loader.js';
import { Transaction as PrivateRows } from '../transactions/transaction.js';
import type { Cell } from '../values/cell.js';
import { inColumn, OvsdbError, prefixError, violation } from '../values/error.js';
import { StringMap } from '../values/string-map.js';
import { type Column, checkDefaults, differs, type Row, type Table, uuidOf, VERSION } from '../values/table.js';
import { parseUuid, randomUuid } from '../values/uuid.js';
import { describe, expect } from './arguments.js';
import { cellToWrite, columnOf, expectColumns } from './plain-values.js';
import { ScopedTableView, ScopedView, tableOf } from './view.js';
import type { PlainRow, Transaction, TransactionTable } from './view-types.js';

class TrackedTable extends ScopedTableView implements TransactionTable {
  readonly #view: TransactionView;
  readonly #table: Table;
  /** What must still hold of each row that was read, by UUID: see `Proposal.rows`. */
  readonly #expected = new Map<string, string | boolean>();
  /** The searches that ran to their end, by the JSON of their values. */
  readonly #counts = new StringMap<[CellTexts, number]>();
  /** The columns that `update` has set, by the row's UUID. */
  readonly #updated = new Map<string, Set<Column>>();
  /**
   * The rows that were written without being read, as they were before. Such a write conflicts only with the row's
   * deletion, until a read of the table could depend on the row's other columns.
   */
  #unread: Row[] = [];
  /** The inserts less the deletions. */
  #growth = 0;

  constructor(view: TransactionView, table: Table) {
    super(view, table);
    this.#view = view;
    this.#table = table;
  }

  /** Notes that the transaction depends on all that the row with this UUID held before the transaction. */
  #noteRead(uuid: string, seen: Row | undefined): void {
    const change = this.#view.rows.changeOf(this.#table, uuid);
    if (change && !change.before) return;
    this.#expected.set(uuid, ((change ? change.before : seen)?.[VERSION] as string | undefined) ?? false);
  }

  /** Call this before a search, which tests the rows that the transaction has written too. */
  #beginSearch(): void {
    for (const row of this.#unread) this.#noteRead(uuidOf(row), row);
    this.#unread = [];
  }

  /** Notes that a search has found all of its rows, and how many rows matched it before the transaction. */
  #noteCount(clauses: Clause[], count: () => number): void {
    const where = clauses.map(({ column, equals }): CellTexts[number] => {
      const { index, type } = column as Column;
      return [index, type.identify(equals as Cell)];
    });
    const key = JSON.stringify(where);
    if (!this.#counts.has(key)) this.#counts.set(key, [where, count()]);
  }

  /** A value that an upgrade could not keep must not pass for its column's default, which stands in its place. */
  protected override toPlain(row: Row): PlainRow {
    const plain = super.toPlain(row);
    for (const { table, uuid, column, error } of this.#view.misfits?.get(uuidOf(row)) ?? []) {
      if (table !== this.#table || this.#updated.get(uuid)?.has(column)) continue;
      const get = (): never => {
        throw prefixError('upgrade must read this value from the old rows', error);
      };
      Object.defineProperty(plain, column.name, { get });
    }
    return plain;
  }

  protected override getRow(uuid: string): Row | undefined {
    const row = super.getRow(uuid);
    if (row || parseUuid(uuid) === uuid) this.#noteRead(uuid, row);
    return row;
  }

  /** A search that stops at its limit is right for as long as its rows match, whatever other rows come and go. */
  protected override findRows(clauses: Clause[], limit: number): Row[] {
    const { rows: transaction } = this.#view;
    this.#beginSearch();
    const rows = super.findRows(clauses, limit);
    for (const row of rows) this.#noteRead(uuidOf(row), row);
    if (rows.length === limit) return rows;
    this.#noteCount(clauses, () => {
      if (!transaction.changes.has(this.#table)) return rows.length;
      return new PrivateRows(transaction.readView).find(this.#table, new AllOf(clauses)).length;
    });
    return rows;
  }

  /**
   * Each row is given as it is when its turn comes, so the loop's body may write. Rows that it inserts are not given.
   */
  protected override *scanRows(): Generator<Row[]> {
    const { rows: transaction } = this.#view;
    const table = this.#table;
    const inserted = [...(transaction.changes.get(table)?.values() ?? [])].filter(({ before }) => !before);
    for (const rows of transaction.readView.scan(table)) {
      for (const stored of rows) {
        this.#noteRead(uuidOf(stored), stored);
        const change = transaction.changeOf(table, uuidOf(stored));
        const row = change ? change.after : stored;
        if (row) yield [row];
      }
    }
    this.#noteCount([], () => transaction.readView.size(table));
    for (const change of inserted) if (change.after) yield [change.after];
  }

  override get size(): number {
    const before = this.#view.rows.readView.size(this.#table);
    this.#noteCount([], () => before);
    return before + this.#growth;
  }

  /** Returns the row that is to be written, and notes that the transaction depends on whether it exists. */
  #rowToWrite(given: string): Row | undefined {
    const { rows: transaction } = this.#view;
    if (typeof given !== 'string') expect(false, `table ${this.#table.name}: the UUID`, 'a string', given);
    const uuid = parseUuid(given);
    if (!uuid) return undefined;
    const row = transaction.get(this.#table, uuid);
    if (this.#expected.has(uuid) || transaction.changeOf(this.#table, uuid)) return row;
    this.#expected.set(uuid, row !== undefined);
    if (row) this.#unread.push(row);
    return row;
  }

  insert(given: Partial<PlainRow>): string {
    const table = this.#table;
    const { rows: transaction } = this.#view;
    expectColumns(table, 'the row', given);
    const row = table.newRow(randomUuid());
    for (const name of Object.keys(given)) {
      const column = columnOf(table, name);
      const value = given[name];
      if (column.index > VERSION && value !== undefined) row[column.index] = cellToWrite(table, column, value);
    }
    checkDefaults(table, row);
    row[VERSION] = randomUuid();
    transaction.put(table, undefined, row);
    this.#growth++;
    return uuidOf(row);
  }

  update(uuid: string, given: Partial<PlainRow>): void {
    const table = this.#table;
    expectColumns(table, 'what to update', given);
    const columns = Object.keys(given)
      .map((name) => columnOf(table, name))
      .filter(({ index }) => index > VERSION);
    // The values are converted first, since a getter among them could write to this row.
    const cells = columns.map((column) => cellToWrite(table, column, given[column.name]));
    const present = this.#rowToWrite(uuid);
    if (!present) throw new OvsdbError('not found', `table ${table.name} has no row ${describe(uuid)}`).at(table.name);
    const row = present.slice();
    for (const [at, column] of columns.entries()) {
      row[column.index] = cells[at];
      if (column.isMutable || this.#view.misfits) continue;
      // An immutable column may be given the value that it has, so that a row that was read can be written back.
      this.#noteRead(uuidOf(row), present);
      const change = this.#view.rows.changeOf(table, uuidOf(row));
      const isNew = change && !change.before;
      if (!isNew && differs(column, present, row)) throw inColumn(table, column, violation('it cannot be changed'));
    }
    this.#view.rows.put(table, present, row);
    const updated = this.#updated.get(uuidOf(row)) ?? new Set();
    for (const column of columns) updated.add(column);
    this.#updated.set(uuidOf(row), updated);
  }

  delete(uuid: string): boolean {
    const present = this.#rowToWrite(uuid);
    if (!present) return false;
    this.#view.rows.put(this.#table, present, undefined);
    this.#growth--;
    return true;
  }

  /** The columns that `update` has set in a row. */
  static updatedIn(tracked: TrackedTable, uuid: string): ReadonlySet<Column> | undefined {
    return tracked.#updated.get(uuid);
  }

  /** Adds a table's reads and writes to a proposal. It is static so that a program's `tx.table()` does not have it. */
  static addTo({ rows, counts, writes }: Proposal, tracked: TrackedTable, changes: Iterable<Change>): void {
    const table = tracked.#table;
    for (const [uuid, expected] of tracked.#expected) rows.push([table.index, uuid, expected]);
    for (const [where, count] of tracked.#counts.values()) counts.push([table.index, where, count]);
    for (const { uuid, before, after } of changes) {
      if (!after) {
        if (before) writes.push([table.index, uuid, 'delete', []]);
        continue;
      }
      // A row that was not read may have changed by the commit, so even a column that looks unchanged is written.
      const isUnread = tracked.#expected.get(uuid) === true;
      const columns = before
        ? [...(tracked.#updated.get(uuid) ?? [])].filter((column) => isUnread || differs(column, before, after))
        : table.declared.filter(({ index, type }) => after[index] !== type.defaultCell);
      const cells: CellTexts = columns.map(({ index, type }) => [index, type.identify(after[index])]);
      if (!before || cells.length > 0) writes.push([table.index, uuid, before ? 'update' : 'insert', cells]);
    }
  }
}

export class TransactionView extends ScopedView implements Transaction {
  /**
   * Set for the transaction of an upgrade, which may also set immutable columns: the values that it must replace, by
   * UUID.
   */
  readonly misfits: ReadonlyMap<string, Misfit[]> | undefined;
  readonly #rows: PrivateRows;
  readonly #tables = new Map<Table, TrackedTable>();

  constructor(rows: PrivateRows, misfits?: ReadonlyMap<string, Misfit[]>) {
    super(rows, misfits ? 'upgrade' : 'transaction');
    this.#rows = rows;
    this.misfits = misfits;
  }

  override table<R>(name: string): TransactionTable<R> {
    const table = tableOf(this.rows.schema, name);
    if (!this.#tables.has(table)) this.#tables.set(table, new TrackedTable(this, table));
    return this.#tables.get(table) as unknown as TransactionTable<R>;
  }

  hasUpdated(table: Table, uuid: string, column: Column): boolean {
    const tracked = this.#tables.get(table);
    return Boolean(tracked && TrackedTable.updatedIn(tracked, uuid)?.has(column));
  }

  /** Call this while the read view is still held. */
  toProposal(settings: Pick<Proposal, 'isDurable' | 'unexplained'>, hasWrites: boolean): Proposal {
    const { readView, changes } = this.#rows;
    const proposal = { store: readView.store.id, seqno: readView.seqno, ...settings, rows: [], counts: [], writes: [] };
    for (const [table, tracked] of this.#tables)
      TrackedTable.addTo(proposal, tracked, (hasWrites && changes.get(table)?.values()) || []);
    return proposal;
  }
}
