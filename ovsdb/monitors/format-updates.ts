// The JSON of a monitor's <table-updates> and <table-updates2>.

import type { Filter, ReadView } from '../rows/read-view.js';
import { formatDifference } from '../transactions/record.js';
import type { Changes } from '../transactions/transaction.js';
import { formatJson } from '../values/json.js';
import { type Column, differs, formatRow, formatSparseRow, type Row, uuidOf } from '../values/table.js';
import { TableWriter } from '../values/table-writer.js';
import { classify, type Kind, type MonitorSpec, type TableSpec, type Version } from './monitor-spec.js';

/** `row` is the row as it is now, or for a delete as it was. */
function formatUpdate(version: Version, kind: Kind, columns: readonly Column[], row: Row, before?: Row): string {
  if (version > 1) {
    if (kind === 'delete') return '{"delete":null}';
    return `{"${kind}":${kind === 'modify' ? formatDifference(columns, before as Row, row) : formatSparseRow(row, columns)}}`;
  }
  if (kind !== 'modify') return `{"${kind === 'delete' ? 'old' : 'new'}":${formatRow(row, columns)}}`;
  const changed = columns.filter((column) => differs(column, before as Row, row));
  return `{"old":${formatRow(before as Row, changed)},"new":${formatRow(row, columns)}}`;
}

/** Empty if the changes hold nothing for this spec. */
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

/** The tables that have to be read for the initial contents; or, given `old`, for a change of conditions from that. */
export function tablesToRead({ tables }: MonitorSpec, old?: MonitorSpec): TableSpec[] {
  return [...tables.values()].filter(({ table, where, clauses, columns }) =>
    old
      ? formatJson(old.tables.get(table)?.clauses) !== formatJson(clauses)
      : columns.initial && where.constant !== false,
  );
}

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

/** The rows that a change of conditions brings in or takes out. */
export function* formatConditionChange(readView: ReadView, spec: MonitorSpec, old: MonitorSpec): Generator<string> {
  const writer = new TableWriter();
  for (const { table, where, columns } of tablesToRead(spec, old)) {
    const former = (old.tables.get(table) as TableSpec).where;
    const filter: Filter = {
      columns: [...where.columns, ...former.columns],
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
