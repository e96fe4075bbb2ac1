// A monitor's request, parsed: the tables, rows, columns and kinds of update that its client has asked for.

import { AnyOf } from '../transactions/condition.js';
import { quote, syntaxError } from '../values/error.js';
import { formatJson, isObject, type Json, type JsonObject } from '../values/json.js';
import { members } from '../values/members.js';
import type { Schema } from '../values/schema.js';
import { type Column, type Row, type Table, UUID } from '../values/table.js';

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
  /** The JSON from which `where` was parsed. */
  readonly clauses: Json[];
}

const plainMembers = members({}, { columns: 'array', select: 'object' });
const conditionalMembers = members({}, { columns: 'array', select: 'object', where: 'array' });
const changeMembers = members({}, { where: 'array' });
const selectMembers = members({}, { initial: 'boolean', insert: 'boolean', delete: 'boolean', modify: 'boolean' });

/** Parses a table's monitor request, or an array of them, in which each may select other kinds for its columns. */
function parseTable(table: Table, json: Json, version: Version): TableSpec {
  const columns: TableSpec['columns'] = {};
  const monitored = new Set<Column>();
  let clauses: Json[] = [];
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
    for (const kind of KINDS) if (select[kind] !== false) columns[kind] = [...(columns[kind] ?? []), ...own];
    if (given.where) {
      // Only the last `where` takes effect, but each is parsed so that a mistake in it is reported.
      new AnyOf(table, given.where);
      clauses = given.where;
    }
  }
  const where = new AnyOf(table, clauses);
  return { table, columns, watched: [...new Set([...monitored, ...where.columns])], where, clauses };
}

export class MonitorSpec {
  readonly version: Version;
  readonly tables: ReadonlyMap<Table, TableSpec>;
  /** Equal for specs that get the same text from any commit, so that the text is formatted once for all of them. */
  readonly key: string;

  private constructor(version: Version, tables: TableSpec[]) {
    this.version = version;
    this.tables = new Map(tables.map((spec) => [spec.table, spec]));
    const indexes = (columns: readonly Column[] | undefined): Json => columns?.map(({ index }) => index) ?? null;
    this.key = formatJson([
      // Versions 2 and 3 format their rows alike.
      version === 1,
      tables.map(({ table, columns, watched, clauses }) => [
        table.index,
        KINDS.map((kind) => indexes(columns[kind])),
        indexes(watched),
        clauses,
      ]),
    ]);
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
        const where = new AnyOf(table, clauses);
        tables.set(table, { ...old, watched: [...new Set([...old.watched, ...where.columns])], where, clauses });
      }
    }
    return new MonitorSpec(this.version, [...tables.values()]);
  }

  /**
   * Returns the spec as monitor requests, to send to a read worker. `parse` makes a spec from them that has the same
   * initial rows and inserts. Each column gets a request of its own, since columns may differ in their kinds of update.
   */
  describe(): JsonObject {
    const requests: JsonObject = {};
    for (const { table, columns, clauses } of this.tables.values()) {
      const names = (kind: Kind): string[] => columns[kind]?.map(({ name }) => name) ?? [];
      const all = new Set(KINDS.flatMap(names));
      const select = (wants: (kind: Kind) => boolean): JsonObject =>
        Object.fromEntries(KINDS.map((kind) => [kind, wants(kind)]));
      requests[table.name] = [
        { columns: [], select: select((kind) => kind in columns), ...(this.version === 1 ? {} : { where: clauses }) },
        ...Array.from(all, (name) => ({ columns: [name], select: select((kind) => names(kind).includes(name)) })),
      ];
    }
    return requests;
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
