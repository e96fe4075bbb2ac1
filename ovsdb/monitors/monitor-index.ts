// Finds the monitors that a commit may concern. Most name the values that they care for, and are found by those.

import type { Changes } from '../transactions/transaction.js';
import type { Cell } from '../values/cell.js';
import type { Table } from '../values/table.js';
import type { MonitorSpec } from './monitor-spec.js';

interface Listeners<M> {
  /** Those that have to look at every change. */
  readonly all: Set<M>;
  /** The others, by a column's index and its cell. */
  readonly byCell: Map<number, Map<Cell, Set<M>>>;
}

function entry<K, V>(map: Map<K, V>, key: K, make: () => V): V {
  if (!map.has(key)) map.set(key, make());
  return map.get(key) as V;
}

export class MonitorIndex<M> {
  readonly #tables = new Map<Table, Listeners<M>>();

  /** `isIn` is false to take out what was put in with the same spec. */
  set(monitor: M, { tables }: MonitorSpec, isIn: boolean): void {
    const change = (monitors: Set<M>): unknown => (isIn ? monitors.add(monitor) : monitors.delete(monitor));
    for (const { table, where } of tables.values()) {
      const { all, byCell } = entry(this.#tables, table, (): Listeners<M> => ({ all: new Set(), byCell: new Map() }));
      if (!where.onlyCells) change(all);
      for (const [index, cells] of where.onlyCells ?? []) {
        const column = entry(byCell, index, () => new Map<Cell, Set<M>>());
        for (const cell of cells) {
          change(entry(column, cell, () => new Set<M>()));
          if (column.get(cell)?.size === 0) column.delete(cell);
        }
        if (column.size === 0) byCell.delete(index);
      }
      if (all.size + byCell.size === 0) this.#tables.delete(table);
    }
  }

  of(changes: Changes): Set<M> {
    const found = new Set<M>();
    const add = (monitors: Iterable<M> = []): void => {
      for (const monitor of monitors) found.add(monitor);
    };
    for (const [table, rows] of changes) {
      const listeners = this.#tables.get(table);
      add(listeners?.all);
      for (const [index, column] of listeners?.byCell ?? []) {
        const cells = new Set<Cell | undefined>();
        for (const { before, after } of rows.values()) cells.add(before?.[index]).add(after?.[index]);
        for (const cell of cells) add(column.get(cell as Cell));
      }
    }
    return found;
  }

  get isEmpty(): boolean {
    return this.#tables.size === 0;
  }
}
