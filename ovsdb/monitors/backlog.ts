// The changes that a slow monitor has not been sent yet. They merge row by row, so a backlog grows with the number of
// rows that differ from the client's copy, and not with the number of commits.

import { retainRow } from '../rows/chunk-store.js';
import type { Changes } from '../transactions/change.js';
import type { Row } from '../values/table.js';
import type { MonitorSpec } from './monitor-spec.js';

export class Backlog {
  #changes: Changes = new Map();

  get isEmpty(): boolean {
    return this.#changes.size === 0;
  }

  /**
   * Merges in a commit's changes. For each row, the backlog keeps the state before its first change and the state after
   * its last. A row is dropped if the monitor's conditions match neither, as when it was inserted and then deleted.
   */
  add({ tables }: MonitorSpec, changes: Changes): void {
    for (const [table, rows] of changes) {
      const where = tables.get(table)?.where;
      if (!where) continue;
      const merged = this.#changes.get(table) ?? new Map();
      const isMatch = (row: Row | undefined): boolean => row !== undefined && where.matches(row);
      for (const { uuid, before, after } of rows.values()) {
        const first = merged.has(uuid) ? merged.get(uuid).before : before;
        retainRow(before);
        retainRow(after);
        if (isMatch(first) || isMatch(after)) merged.set(uuid, { uuid, before: first, after });
        else merged.delete(uuid);
      }
      if (merged.size > 0) this.#changes.set(table, merged);
      else this.#changes.delete(table);
    }
  }

  /** Returns the merged changes, and empties the backlog. */
  take(): Changes {
    const changes = this.#changes;
    this.#changes = new Map();
    return changes;
  }
}
