// Formats a monitor's updates as JSON: RFC 7047's <table-updates> for version 1, and Open vSwitch's <table-updates2>
// for later versions. The text lacks the outermost braces, which the caller adds.

import type { Filter, ReadView } from '../rows/read-view.js';
import type { Changes } from '../transactions/change.js';
import { formatDifference } from '../transactions/record.js';
import { formatJson } from '../values/json.js';
import { type Column, differs, formatRow, formatSparseRow, type Row, uuidOf } from '../values/table.js';
import { TableWriter } from '../values/table-writer.js';
import { classify, type Kind, type MonitorSpec, type TableSpec, type Version } from './monitor-spec.js';

/** Formats one row's update. `row` is the row as it is now, or as it was if it is deleted. `modify` needs `before`. */
function formatUpdate(version: Version, kind: Kind, columns: readonly Column[], row: Row, before?: Row): string {
  if (version > 1) {
    if (kind === 'delete') return '{"delete":null}';
    return `{"${kind}":${kind === 'modify' ? formatDifference(columns, before as Row, row) : formatSparseRow(row, columns)}}`;
  }
  if (kind !== 'modify') return `{"${kind === 'delete' ? 'old' : 'new'}":${formatRow(row, columns)}}`;
  const changed = columns.filter((column) => differs(column, before as Row, row));
  return `{"old":${formatRow(before as Row, changed)},"new":${formatRow(row, columns)}}`;
}

/** Formats the changes that the monitor has asked for. Returns '' if there are none. */
export function formatChanges({ tables, version }: MonitorSpec, changes: Changes): string {
  let writer: TableWriter | undefined;
  for (const [table, rows] of changes) {
    const spec = tables.get(table);
    if (!spec) continue;
    for (const { uuid, before, after } of rows.values()) {
      const kind = classify(spec, before, after);
      if (!kind) continue;
      const row = (kind === 'delete' ? before : after) as Row;
      writer ??= new TableWriter();
      writer.add(table, uuid, formatUpdate(version, kind, spec.columns[kind] as Column[], row, before));
    }
  }
  return writer?.end() ?? '';
}

/**
 * Returns the tables that must be scanned for a monitor's initial rows. Given `old`, the spec before a change of
 * conditions, it returns the tables whose conditions have changed instead.
 */
export function tablesToRead({ tables }: MonitorSpec, old?: MonitorSpec): TableSpec[] {
  return [...tables.values()].filter(({ table, where, clauses, columns }) =>
    old
      ? formatJson(old.tables.get(table)?.clauses) !== formatJson(clauses)
      : columns.initial && where.constant !== false,
  );
}

/** Formats a monitor's initial rows, yielding text (which may be empty) after each batch of the scan. */
export function* formatInitial(readView: ReadView, spec: MonitorSpec): Generator<string> {
  const writer = new TableWriter();
  for (const { table, where, columns } of tablesToRead(spec)) {
    for (const rows of readView.scan(table, where.constant ? undefined : where)) {
      for (const row of rows) {
        writer.add(table, uuidOf(row), formatUpdate(spec.version, 'initial', columns.initial as Column[], row));
      }
      yield writer.take();
    }
  }
  yield writer.end();
}

/**
 * Formats the update that follows a change of conditions from `old` to `spec`: an insert for each row that has come to
 * match, and a delete for each that has ceased to. It yields text as `formatInitial` does.
 */
export function* formatConditionChange(readView: ReadView, spec: MonitorSpec, old: MonitorSpec): Generator<string> {
  const writer = new TableWriter();
  for (const { table, where, columns } of tablesToRead(spec, old)) {
    const former = (old.tables.get(table) as TableSpec).where;
    const filter: Filter = {
      matches: (row) => where.matches(row) !== former.matches(row),
    };
    for (const rows of readView.scan(table, filter)) {
      for (const row of rows) {
        const kind = where.matches(row) ? 'insert' : 'delete';
        if (columns[kind]) writer.add(table, uuidOf(row), formatUpdate(spec.version, kind, columns[kind], row));
      }
      yield writer.take();
    }
  }
  yield writer.end();
}
