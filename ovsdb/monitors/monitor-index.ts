// Finds the monitors that a commit may concern, without testing every monitor. A monitor whose conditions on a table
// are all of the form `column == value` is indexed by those values. Any other is a candidate for every change of that
// table.

import type { Changes } from '../transactions/change.js';
import type { Cell } from '../values/cell.js';
import type { Table } from '../values/table.js';
import type { MonitorSpec } from './monitor-spec.js';

/** The monitors of one table. */
interface TableMonitors<M> {
  /** The monitors that must look at every change of the table. */
  readonly all: Set<M>;
  /** The other monitors, by a column's index and then by the cell that their condition requires in that column. */
  readonly byCell: Map<number, Map<Cell, Set<M>>>;
}

function getOrCreate<K, V>(map: Map<K, V>, key: K, make: () => V): V {
  if (!map.has(key)) map.set(key, make());
  return map.get(key) as V;
}

export class MonitorIndex<M> {
  readonly #tables = new Map<Table, TableMonitors<M>>();

  /** Adds the monitor, or removes it if `isPresent` is false. A removal must pass the spec with which it was added. */
  set(monitor: M, { tables }: MonitorSpec, isPresent: boolean): void {
    const change = (monitors: Set<M>): unknown => (isPresent ? monitors.add(monitor) : monitors.delete(monitor));
    for (const { table, where } of tables.values()) {
      const { all, byCell } = getOrCreate(
        this.#tables,
        table,
        (): TableMonitors<M> => ({ all: new Set(), byCell: new Map() }),
      );
      if (!where.onlyCells) change(all);
      for (const [index, cells] of where.onlyCells ?? []) {
        const column = getOrCreate(byCell, index, () => new Map<Cell, Set<M>>());
        for (const cell of cells) {
          change(getOrCreate(column, cell, () => new Set<M>()));
          if (column.get(cell)?.size === 0) column.delete(cell);
        }
        if (column.size === 0) byCell.delete(index);
      }
      if (all.size + byCell.size === 0) this.#tables.delete(table);
    }
  }

  /** Returns every monitor that the changes concern, and perhaps some that turn out to have nothing to report. */
  of(changes: Changes): Set<M> {
    const found = new Set<M>();
    const add = (monitors: Iterable<M> = []): void => {
      for (const monitor of monitors) found.add(monitor);
    };
    for (const [table, rows] of changes) {
      const tableMonitors = this.#tables.get(table);
      add(tableMonitors?.all);
      for (const [index, column] of tableMonitors?.byCell ?? []) {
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
