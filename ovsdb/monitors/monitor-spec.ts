// What a monitor has asked for.

import { AnyOf } from '../transactions/condition.js';
import { quote, syntaxError } from '../values/error.js';
import { formatJson, isObject, type Json, type JsonObject } from '../values/json.js';
import { members } from '../values/members.js';
import type { Schema } from '../values/schema.js';
import { type Column, type Row, type Table, UUID } from '../values/table.js';

export const KINDS = ['initial', 'insert', 'delete', 'modify'] as const;
export type Kind = (typeof KINDS)[number];

/** `monitor` and its `update`; `monitor_cond` and `update2`; `monitor_cond_since` and `update3`. */
export type Version = 1 | 2 | 3;

export interface TableSpec {
  readonly table: Table;
  /** For each kind of update that is wanted, its columns. */
  readonly columns: Partial<Record<Kind, Column[]>>;
  /** The columns in which a change is a modification. As in Open vSwitch, those of conditions count too. */
  readonly watched: readonly Column[];
  readonly where: AnyOf;
  /** `where`, as it was given. */
  readonly clauses: Json[];
}

const plainMembers = members({}, { columns: 'array', select: 'object' });
const conditionalMembers = members({}, { columns: 'array', select: 'object', where: 'array' });
const changeMembers = members({}, { where: 'array' });
const selectMembers = members({}, { initial: 'boolean', insert: 'boolean', delete: 'boolean', modify: 'boolean' });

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
    if (monitored.size - before < (given.columns ?? own).length) {
      throw syntaxError(`a column of table ${table.name} is monitored twice`, given.columns);
    }
    for (const kind of KINDS) if (select[kind] !== false) columns[kind] = [...(columns[kind] ?? []), ...own];
    if (given.where) {
      // Parsed for its errors: the last one given holds.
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
  /** The same for monitors that get the same updates. */
  readonly key: string;

  private constructor(version: Version, tables: TableSpec[]) {
    this.version = version;
    this.tables = new Map(tables.map((spec) => [spec.table, spec]));
    const indexes = (columns: readonly Column[] | undefined): Json => columns?.map(({ index }) => index) ?? null;
    this.key = formatJson([
      version === 1,
      tables.map(({ table, columns, watched, clauses }) => [
        table.index,
        KINDS.map((kind) => indexes(columns[kind])),
        indexes(watched),
        clauses,
      ]),
    ]);
  }

  static parse(schema: Schema, requests: Json, version: Version): MonitorSpec {
    if (!isObject(requests)) throw syntaxError('the monitor requests must be an object', requests);
    return new MonitorSpec(
      version,
      Object.keys(requests).map((name) => parseTable(schema.table(name), requests[name], version)),
    );
  }

  /** The same monitor with the conditions of a `monitor_cond_change`. */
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

  /** A request from which `parse` makes a spec with the same initial contents and inserts, on any thread. */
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

/** What a change of a row is to this monitor, if it is anything that it wants. */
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
