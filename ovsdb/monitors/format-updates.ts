// Formats a monitor's updates as JSON: RFC 7047's <table-updates> for version 1, and Open vSwitch's <table-updates2>
// for later versions. The text lacks the outermost braces, which the caller adds.

import { formatAs, formatTable, type Text } from '../rows/format-table.js';
import type { ReadView } from '../rows/read-view.js';
import type { RowFormat } from '../rows/record-copier.js';
import { isSliceOver } from '../scheduling/steps.js';
import type { Change } from '../transactions/change.js';
import { formatDifference } from '../transactions/record.js';
import { type Column, differs, formatRow, type Row, type Table, uuidOf } from '../values/table.js';
import { TableWriter } from '../values/table-writer.js';
import type { AnyOf } from './any-of.js';
import { matchingRows } from './matching-rows.js';
import { classify, type Kind, type MonitorSpec, type TableSpec, type Version } from './monitor-spec.js';

/** An update's text is yielded whenever it has this many characters. */
const PIECE_CHARACTERS = 32_768;

/** Changed rows of one table. Monitors share the lists, and a change may be in more than one. */
export interface TableChanges {
  readonly table: Table;
  readonly lists: (readonly Change[])[];
}

/** The format of a row that a monitor is sent whole, as an initial row or as an insert. */
const wholeRowFormat = (version: Version, kind: Kind, columns: readonly Column[]): RowFormat => ({
  columns,
  isSparse: version > 1,
  member: version > 1 ? kind : 'new',
});

/** Formats one row's update. `row` is the row as it is now, or as it was if it is deleted. `modify` needs `before`. */
function formatUpdate(version: Version, kind: Kind, columns: readonly Column[], row: Row, before?: Row): string {
  if (kind === 'delete') return version > 1 ? '{"delete":null}' : `{"old":${formatRow(row, columns)}}`;
  if (kind !== 'modify') return formatAs(wholeRowFormat(version, kind, columns), row);
  if (version > 1) return `{"modify":${formatDifference(columns, before as Row, row)}}`;
  const changed = columns.filter((column) => differs(column, before as Row, row));
  return `{"old":${formatRow(before as Row, changed)},"new":${formatRow(row, columns)}}`;
}

/** Returns a change's update, or '' if the monitor does not report the change. */
function updateFor(version: Version, spec: TableSpec, change: Change): string {
  const { before, after, update } = change;
  const kind = classify(spec, before, after);
  if (!kind) return '';
  const { format, columns } = spec;
  if (update?.kind === kind && update.format === format) return update.text;
  const text = formatUpdate(
    version,
    kind,
    columns[kind] as Column[],
    (kind === 'delete' ? before : after) as Row,
    before,
  );
  change.update = { format, kind, text };
  return text;
}

/** Formats the changes that the monitor has asked for. It yields '' when its time slice is over. */
export function* formatChanges({ tables, version }: MonitorSpec, changes: Iterable<TableChanges>): Generator<string> {
  const writer = new TableWriter();
  let rows = 0;
  for (const { table, lists } of changes) {
    const spec = tables.get(table);
    if (!spec) continue;
    const seen = lists.length > 1 ? new Set<Change>() : undefined;
    for (const list of lists) {
      for (const change of list) {
        // A single row is not worth a pause, unless the condition has clauses that are tested one by one.
        if ((rows++ > 0 || spec.where.others.size > 0) && isSliceOver()) yield '';
        const text = seen?.has(change) ? '' : updateFor(version, spec, change);
        if (!text) continue;
        seen?.add(change);
        // A long text is yielded by itself, so that the monitors that share it do not each make a copy.
        const isLong = text.length > PIECE_CHARACTERS;
        writer.add(table, change.uuid, isLong ? '' : text);
        if (isLong || writer.length > PIECE_CHARACTERS) yield writer.take();
        if (isLong) yield text;
      }
    }
  }
  const rest = writer.end();
  if (rest) yield rest;
}

/**
 * Returns the conditions whose rows must be read for a monitor's initial contents. Given `old`, the spec before a
 * change of conditions, it returns the differences between the old conditions and the new instead.
 */
export function conditionsToRead({ tables }: MonitorSpec, old?: MonitorSpec): AnyOf[] {
  const conditions: AnyOf[] = [];
  for (const { table, where, columns } of tables.values()) {
    const former = old?.tables.get(table)?.where;
    if (former ? former !== where : columns.initial) conditions.push(former?.difference(where) ?? where);
  }
  return conditions.filter(({ matchesNone }) => !matchesNone);
}

/** Formats a monitor's initial rows, yielding text (which may be empty) after each batch of rows. */
export function* formatInitial(readView: ReadView, spec: MonitorSpec): Generator<Text> {
  const writer = new TableWriter();
  for (const where of conditionsToRead(spec)) {
    const { table, columns } = spec.tables.get(where.table) as TableSpec;
    const format = wholeRowFormat(spec.version, 'initial', columns.initial as Column[]);
    if (where.matchesAll) {
      yield* formatTable(writer, readView, table, format);
      continue;
    }
    for (const rows of matchingRows(readView, where)) {
      for (const row of rows) writer.add(table, uuidOf(row), formatAs(format, row));
      yield writer.take();
    }
  }
  yield writer.end();
}

/**
 * Formats the update that follows a change of conditions from `old` to `spec`: an insert for each row that has come to
 * match, and a delete for each that has ceased to. Only the rows that an added or a removed clause matches are tested.
 * It yields text as `formatInitial` does.
 */
export function* formatConditionChange(readView: ReadView, spec: MonitorSpec, old: MonitorSpec): Generator<string> {
  const writer = new TableWriter();
  for (const difference of conditionsToRead(spec, old)) {
    const { table, where, columns } = spec.tables.get(difference.table) as TableSpec;
    const former = (old.tables.get(table) as TableSpec).where;
    for (const rows of matchingRows(readView, difference)) {
      for (const row of rows) {
        if (isSliceOver()) yield '';
        const isMatch = where.matches(row);
        const kind = isMatch ? 'insert' : 'delete';
        if (!columns[kind] || isMatch === former.matches(row)) continue;
        writer.add(table, uuidOf(row), formatUpdate(spec.version, kind, columns[kind], row));
      }
      yield writer.take();
    }
  }
  yield writer.end();
}
