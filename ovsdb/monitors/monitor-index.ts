// Finds the changes of a commit that may concern each monitor, without testing every monitor against every row. A
// condition is indexed by the cells that its `==` clauses name, and by the elements that its `includes` clauses name. A
// monitor that has any other clause on a table gets all changes of that table.

import type { Change, Changes } from '../transactions/change.js';
import { StringMap } from '../values/string-map.js';
import type { Column, Row, Table } from '../values/table.js';
import type { AnyOf } from './any-of.js';
import { elementKey, visitElements } from './elements.js';
import type { TableChanges } from './format-updates.js';

/** The monitors that have named each string in a column. */
type ByString<M> = Map<Column, StringMap<Set<M>>>;

/** The monitors of one table. */
interface TableMonitors<M> {
  /** The monitors that must look at every change of the table. */
  readonly unindexed: Set<M>;
  readonly byCell: ByString<M>;
  readonly byElement: ByString<M>;
}

function getOrCreate<K, V>(map: Map<K, V>, key: K, make: () => V): V {
  if (!map.has(key)) map.set(key, make());
  return map.get(key) as V;
}

/** Adds the monitor under each of the texts, or removes it if `isPresent` is false. */
function setIn<M>(index: ByString<M>, column: Column, texts: string[], monitor: M, isPresent: boolean): void {
  const byText = getOrCreate(index, column, () => new StringMap<Set<M>>());
  for (const text of texts) {
    const monitors = byText.get(text);
    if (!isPresent) {
      if (monitors?.delete(monitor) && monitors.size === 0) byText.delete(text);
    } else if (!monitors?.add(monitor)) {
      byText.set(text, new Set([monitor]));
    }
  }
  if (byText.size === 0) index.delete(column);
}

/** For each set of monitors in the index, the changes whose row has its cell or element, before or after. */
function groupChanges<M>({ unindexed, byCell, byElement }: TableMonitors<M>, changes: Change[]): Map<Set<M>, Change[]> {
  const groups = new Map<Set<M>, Change[]>();
  if (unindexed.size > 0) groups.set(unindexed, changes);
  let change: Change;
  function add(monitors: Set<M> | undefined): false {
    const list = monitors && groups.get(monitors);
    if (monitors && !list) groups.set(monitors, [change]);
    else if (list && list[list.length - 1] !== change) list.push(change);
    return false;
  }
  function addRow(row: Row | undefined, other?: Row): void {
    if (!row) return;
    for (const [{ index }, byText] of byCell) {
      const cell = row[index];
      if (typeof cell === 'string' && cell !== other?.[index]) add(byText.get(cell));
    }
    for (const [{ type, index }, byText] of byElement) {
      if (row[index] !== other?.[index]) visitElements(type, row[index], byText, add);
    }
  }
  if (byCell.size + byElement.size === 0) return groups;
  for (change of changes) {
    addRow(change.before);
    addRow(change.after, change.before);
  }
  return groups;
}

export class MonitorIndex<M> {
  readonly #tables = new Map<Table, TableMonitors<M>>();

  /** Adds a monitor's condition, or removes it if `isPresent` is false. */
  set(monitor: M, { table, matchesAll, cells, elements, others }: AnyOf, isPresent: boolean): void {
    const make = (): TableMonitors<M> => ({ unindexed: new Set(), byCell: new Map(), byElement: new Map() });
    const { unindexed, byCell, byElement } = getOrCreate(this.#tables, table, make);
    const otherClauses = [...others.values()];
    if (matchesAll || otherClauses.some(({ includes }) => !includes?.keys.length)) {
      if (isPresent) unindexed.add(monitor);
      else unindexed.delete(monitor);
    } else {
      for (const [column, texts] of cells) setIn(byCell, column, texts.keys(), monitor, isPresent);
      for (const [column, texts] of elements) setIn(byElement, column, texts.keys(), monitor, isPresent);
      // A row that includes several elements has the first of them.
      for (const { column, includes } of otherClauses) {
        if (column && includes) setIn(byElement, column, [elementKey(includes, 0)], monitor, isPresent);
      }
    }
    if (unindexed.size + byCell.size + byElement.size === 0) this.#tables.delete(table);
  }

  /** Returns, for each monitor, all the changes that concern it, and perhaps some that turn out not to. */
  of(changes: Changes): Map<M, TableChanges[]> {
    const found = new Map<M, TableChanges[]>();
    for (const [table, rows] of changes) {
      const tableMonitors = this.#tables.get(table);
      if (!tableMonitors) continue;
      for (const [monitors, list] of groupChanges(tableMonitors, [...rows.values()])) {
        for (const monitor of monitors) {
          const own = found.get(monitor);
          if (!own) found.set(monitor, [{ table, lists: [list] }]);
          else if (own[own.length - 1].table === table) own[own.length - 1].lists.push(list);
          else own.push({ table, lists: [list] });
        }
      }
    }
    return found;
  }

  get isEmpty(): boolean {
    return this.#tables.size === 0;
  }
}
