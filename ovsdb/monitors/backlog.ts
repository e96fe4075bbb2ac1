// Changes that a slow monitor has not been sent yet. They merge row by row, so they cannot outgrow the database.

import type { Changes } from '../transactions/transaction.js';
import type { Row } from '../values/table.js';
import type { MonitorSpec } from './monitor-spec.js';

export class Backlog {
  #changes: Changes = new Map();

  get isEmpty(): boolean {
    return this.#changes.size === 0;
  }

  add({ tables }: MonitorSpec, changes: Changes): void {
    for (const [table, rows] of changes) {
      const where = tables.get(table)?.where;
      if (!where) continue;
      const merged = this.#changes.get(table) ?? new Map();
      const isSeen = (row: Row | undefined): boolean => row !== undefined && where.matches(row);
      for (const { uuid, before, after } of rows.values()) {
        const first = merged.has(uuid) ? merged.get(uuid).before : before;
        if (isSeen(first) || isSeen(after)) merged.set(uuid, { uuid, before: first, after });
        else merged.delete(uuid);
      }
      if (merged.size > 0) this.#changes.set(table, merged);
      else this.#changes.delete(table);
    }
  }

  take(): Changes {
    const changes = this.#changes;
    this.#changes = new Map();
    return changes;
  }
}
