// The changes of several commits, merged row by row. A change set grows with the number of rows that differ, and not
// with the number of commits.

import { retainRow } from '../rows/chunk-store.js';
import { type Change, type Changes, memoryOf } from '../transactions/change.js';
import type { Row, Table } from '../values/table.js';
import type { TableChanges } from './format-updates.js';
import type { MonitorSpec } from './monitor-spec.js';

/** Keeps a change's rows readable after its batch has ended. Call it while the commit is being announced. */
export function retainChange({ before, after }: Change): void {
  retainRow(before);
  retainRow(after);
}

export class ChangeSet {
  /** An estimate of the memory that the changes hold. It stays 0 unless the set was made with `countsBytes`. */
  bytes = 0;
  readonly #tables: Changes = new Map();
  readonly #countsBytes: boolean;

  constructor(countsBytes = false) {
    this.#countsBytes = countsBytes;
  }

  get isEmpty(): boolean {
    return this.#tables.size === 0;
  }

  /**
   * Merges in a later change, which must have been retained. The set keeps a row's state before its first change and
   * after its last, and drops the row if `isWanted` holds for neither, as when it was inserted and then deleted.
   */
  add(table: Table, change: Change, isWanted: (row: Row | undefined) => boolean = Boolean): void {
    const rows = this.#tables.get(table) ?? new Map<string, Change>();
    const { uuid, after } = change;
    const earlier = rows.get(uuid);
    // Monitors may be sending the earlier change, so it is replaced rather than altered.
    const merged = earlier ? { uuid, before: earlier.before, after, update: undefined } : change;
    const isKept = isWanted(merged.before) || isWanted(after);
    if (isKept) rows.set(uuid, merged);
    else rows.delete(uuid);
    if (this.#countsBytes) this.bytes += (isKept ? memoryOf(merged) : 0) - (earlier ? memoryOf(earlier) : 0);
    if (rows.size > 0) this.#tables.set(table, rows);
    else this.#tables.delete(table);
  }

  /** Merges in those of a commit's changes that a monitor's conditions match. */
  addMatching({ tables }: MonitorSpec, changes: Changes): void {
    for (const [table, rows] of changes) {
      const where = tables.get(table)?.where;
      if (!where) continue;
      const isMatch = (row: Row | undefined): boolean => row !== undefined && where.matches(row);
      for (const change of rows.values()) {
        retainChange(change);
        this.add(table, change, isMatch);
      }
    }
  }

  addAll(later: ChangeSet): void {
    for (const [table, rows] of later.#tables) for (const change of rows.values()) this.add(table, change);
  }

  /** The changes as they are now. Later merges do not alter the lists. */
  toLists(): TableChanges[] {
    return Array.from(this.#tables, ([table, rows]) => ({ table, lists: [[...rows.values()]] }));
  }
}
