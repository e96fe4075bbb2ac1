// A monitor's request, parsed: the tables, rows, columns and kinds of update that its client has asked for.

import { quote, syntaxError } from '../values/error.js';
import { isObject, type Json } from '../values/json.js';
import { members } from '../values/members.js';
import type { Schema } from '../values/schema.js';
import { type Column, type Row, type Table, UUID } from '../values/table.js';
import { AnyOf, type AnyOfData } from './any-of.js';

export const KINDS = ['initial', 'insert', 'delete', 'modify'] as const;
export type Kind = (typeof KINDS)[number];

/**
 * The method that created a monitor, which decides the form of its notifications:
 * - 1: `monitor`, with `update` notifications. It has no conditions.
 * - 2: `monitor_cond`, with `update2`.
 * - 3: `monitor_cond_since`, with `update3`.
 */
export type Version = 1 | 2 | 3;

/** What a monitor has asked for in one table. */
export interface TableSpec {
  readonly table: Table;
  /** The columns to report for each kind of update. A kind that is not wanted is absent. */
  readonly columns: Partial<Record<Kind, Column[]>>;
  /**
   * The columns in which a change counts as a modification of the row: the monitored columns and, as in Open vSwitch,
   * those that the conditions name.
   */
  readonly watched: readonly Column[];
  readonly where: AnyOf;
  /** The same for all specs of this table that get the same text for an update of a row. */
  readonly format: string;
}

/** A spec as plain data, which can be sent to a worker. Tables and columns are given by index. */
export interface MonitorSpecData {
  readonly version: Version;
  readonly tables: { table: number; columns: [Kind, number[]][]; where: AnyOfData }[];
}

/** An estimate of the bytes that a table's spec takes, apart from its clauses, and that each of its columns adds. */
const [TABLE_BYTES, COLUMN_BYTES] = [1536, 64];

const plainMembers = members({}, { columns: 'array', select: 'object' });
const conditionalMembers = members({}, { columns: 'array', select: 'object', where: 'array' });
const changeMembers = members({}, { where: 'array' });
const selectMembers = members({}, { initial: 'boolean', insert: 'boolean', delete: 'boolean', modify: 'boolean' });

/** Parses a table's monitor request, or an array of them, in which each may select other kinds for its columns. */
function parseTable(table: Table, json: Json, version: Version): TableSpec {
  const columns: TableSpec['columns'] = {};
  const monitored = new Set<Column>();
  let where = AnyOf.parse(table, []);
  for (const request of Array.isArray(json) ? json : [json]) {
    const subject = (): string => `the monitor request for table ${table.name}`;
    const given: ReturnType<typeof conditionalMembers> = (version === 1 ? plainMembers : conditionalMembers)(
      request,
      subject,
    );
    const select = selectMembers(given.select ?? {}, subject);
    const own = given.columns ? table.columnsNamed(given.columns) : table.columns.slice(UUID + 1);
    const before = monitored.size;
    for (const column of own) monitored.add(column);
    const hasDuplicate = monitored.size - before < (given.columns ?? own).length;
    if (hasDuplicate) {
      throw syntaxError(`a column of table ${table.name} is monitored twice`, given.columns);
    }
    for (const kind of KINDS) if (select[kind] !== false) columns[kind] = columns[kind]?.concat(own) ?? own;
    // Only the last `where` takes effect, but each is parsed so that a mistake in it is reported.
    if (given.where) where = AnyOf.parse(table, given.where);
  }
  // Versions 2 and 3 format their rows alike.
  const format = [version === 1, ...KINDS.map((kind) => columns[kind]?.map(({ index }) => index).join(' '))].join();
  return { table, columns, watched: [...new Set([...monitored, ...where.columns])], where, format };
}

/** Counts the clauses in monitor requests or in changes of conditions, without checking them. */
export function countClauses(requests: Json): number {
  const ofTables = isObject(requests) ? Object.values(requests).flat() : [];
  return ofTables.reduce<number>(
    (sum, json) => sum + (isObject(json) && Array.isArray(json.where) ? json.where.length : 0),
    0,
  );
}

export class MonitorSpec {
  readonly version: Version;
  readonly tables: ReadonlyMap<Table, TableSpec>;
  /** An estimate of the memory that the spec takes. */
  readonly bytes: number;

  private constructor(version: Version, tables: TableSpec[]) {
    this.version = version;
    this.tables = new Map(tables.map((spec) => [spec.table, spec]));
    this.bytes = tables.reduce(
      (sum, { watched, where }) => sum + TABLE_BYTES + COLUMN_BYTES * watched.length + where.bytes,
      0,
    );
  }

  /**
   * Parses monitor requests, given by table name. Throws an `OvsdbError` if they are malformed or do not fit the
   * schema.
   */
  static parse(schema: Schema, requests: Json, version: Version): MonitorSpec {
    if (!isObject(requests)) throw syntaxError('the monitor requests must be an object', requests);
    return new MonitorSpec(
      version,
      Object.keys(requests).map((name) => parseTable(schema.table(name), requests[name], version)),
    );
  }

  /** Returns a copy of this spec with the conditions of a `monitor_cond_change` request. */
  withConditions(schema: Schema, requests: Json): MonitorSpec {
    if (!isObject(requests)) throw syntaxError('the condition changes must be an object', requests);
    const tables = new Map(this.tables);
    for (const name of Object.keys(requests)) {
      const table = schema.table(name);
      const changes = requests[name];
      if (!Array.isArray(changes)) throw syntaxError(`the changes for table ${name} must be an array`, changes);
      for (const change of changes) {
        const old = tables.get(table);
        if (!old || this.version === 1) throw syntaxError(`the monitor has no condition on table ${quote(name)}`);
        const { where: clauses = [] } = changeMembers(change, () => `the condition change for table ${name}`);
        const where = AnyOf.parse(table, clauses);
        tables.set(table, { ...old, watched: [...new Set([...old.watched, ...where.columns])], where });
      }
    }
    return new MonitorSpec(this.version, [...tables.values()]);
  }

  /** Returns the part of the spec that is about these tables, as plain data. */
  toData(tables: Iterable<Table>): MonitorSpecData {
    const dataOf = ({ table, columns, where }: TableSpec): MonitorSpecData['tables'][number] => ({
      table: table.index,
      columns: Object.entries(columns).map(([kind, own]) => [kind as Kind, own.map(({ index }) => index)]),
      where: where.toData(),
    });
    return {
      version: this.version,
      tables: Array.from(tables, (table) => dataOf(this.tables.get(table) as TableSpec)),
    };
  }

  /** Makes a spec that reads the same rows as the one that `data` came from. It is not for following commits. */
  static fromData({ tables: all }: Schema, { version, tables }: MonitorSpecData): MonitorSpec {
    const specs = tables.map((data): TableSpec => {
      const table = all[data.table];
      const columns = data.columns.map(([kind, indexes]) => [kind, indexes.map((index) => table.columns[index])]);
      return {
        table,
        columns: Object.fromEntries(columns),
        watched: [],
        where: AnyOf.fromData(table, data.where),
        format: '',
      };
    });
    return new MonitorSpec(version, specs);
  }
}

/**
 * Returns the kind of update that a row's change is for a monitor, or `undefined` if the monitor does not report it. A
 * row that comes to match the conditions is an insert, and a row that ceases to match is a delete.
 */
export function classify(spec: TableSpec, before: Row | undefined, after: Row | undefined): Kind | undefined {
  const { where, columns, watched } = spec;
  const was = before !== undefined && where.matches(before);
  const is = after !== undefined && where.matches(after);
  const kind = was ? (is ? 'modify' : 'delete') : is ? 'insert' : undefined;
  if (!kind || !columns[kind]) return undefined;
  if (kind !== 'modify') return kind;
  return watched.some(({ type, index }) => !type.equals((before as Row)[index], (after as Row)[index]))
    ? kind
    : undefined;
}
