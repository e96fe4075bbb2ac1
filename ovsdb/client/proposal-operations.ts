// Turns a proposal into RFC 7047's operations: a `wait` that fails at once for each read that the server no longer
// agrees with, and then the writes.
//
// The waits compare values, since `_version` differs between a copy, a cluster's servers and a relay.

import { type CellTexts, conditionOf, type Proposal } from '../engine/proposal.js';
import { AllOf } from '../transactions/condition.js';
import type { Transaction } from '../transactions/transaction.js';
import { formatAtom } from '../values/atom.js';
import { checkAtoms } from '../values/datum.js';
import { OvsdbError } from '../values/error.js';
import { formatJson } from '../values/json.js';
import { type Column, formatSparseRow, type Row, type Table, UUID, uuidOf, VERSION } from '../values/table.js';
import type { CopyPlan } from './copy-plan.js';

/**
 * Open vSwitch's server keeps a real exactly, but sends only 15 digits. This is the most that such a value is off by.
 */
const ROUNDING = 6e-15;

export interface WireOperation {
  readonly table: Table;
  readonly text: string;
}

const uuidClause = (uuid: string): string => `["_uuid","==",["uuid","${uuid}"]]`;

const hasReals = ({ type }: Column): boolean => type.key.atomic === 'real' || type.value?.atomic === 'real';

function wait(table: Table, where: string[], columns: readonly Column[], rows: Row[]): WireOperation {
  const names = JSON.stringify(columns.map(({ name }) => name));
  // Default values are left out, because a server would refuse one that breaks its column's constraints.
  const texts = rows.map((row) => formatSparseRow(row, columns));
  const test = `"where":[${where}],"columns":${names},"until":"==","rows":[${texts}]`;
  return { table, text: `{"op":"wait","table":"${table.name}","timeout":0,${test}}` };
}

/** Waits for a row to have its present values. With `isRounded`, a single real need only be close. */
function waitForRow(table: Table, row: Row, isRounded: boolean): WireOperation {
  const where = [uuidClause(uuidOf(row))];
  const columns = table.declared.filter(({ name, index, type }) => {
    const isOneReal = type.key.atomic === 'real' && type.max === 1 && !type.value;
    const real = isRounded && isOneReal ? (type.atomOf(row[index] as string) as number | undefined) : undefined;
    if (!real) return true;
    const { min = -Number.MAX_VALUE, max = Number.MAX_VALUE } = type.key as { min?: number; max?: number };
    const margin = Math.abs(real) * ROUNDING;
    where.push(`["${name}",">=",${formatAtom('real', Math.max(min, real - margin))}]`);
    where.push(`["${name}","<=",${formatAtom('real', Math.min(max, real + margin))}]`);
    return false;
  });
  return wait(table, where, [table.columns[UUID], ...columns], [row]);
}

/** Whether the server would find the same rows by this value as the copy does, and would not refuse it. */
function isComparable(column: Column, text: string): boolean {
  if (column.index === VERSION || hasReals(column)) return false;
  const { type } = column;
  const datum = type.datumOf(text);
  try {
    checkAtoms(type, datum);
    return datum.keys.length >= type.min && datum.keys.length <= type.max;
  } catch (error) {
    if (error instanceof OvsdbError) return false;
    throw error;
  }
}

/**
 * Waits for the rows with these values to be those that the copy has. A value that the server cannot be asked about is
 * left out, which makes the test stricter. If the copy has only the rows that match some clause of a monitor, then only
 * those are compared, with one wait for each clause.
 */
function waitForMatches(copy: Transaction, plan: CopyPlan, table: Table, given: CellTexts): WireOperation[] {
  const cells = given.filter(([index, text]) => isComparable(table.columns[index], text));
  const where = cells.map(([index, text]) => {
    const { name, type } = table.columns[index];
    return `["${name}","==",${type.jsonOf(text)}]`;
  });
  const rows = copy.find(table, conditionOf(table, cells));
  const clauses = plan.requests[table.name].where;
  const columns = [table.columns[UUID]];
  if (!clauses) return [wait(table, where, columns, rows)];
  return clauses.map((clause) => {
    const condition = AllOf.parse(table, [clause]);
    return wait(
      table,
      [...where, formatJson(clause)],
      columns,
      rows.filter((row) => condition.matches(row)),
    );
  });
}

/** `copy` must be a state in which the proposal is current. */
export function waitsFor(proposal: Proposal, copy: Transaction, plan: CopyPlan, isRounded: boolean): WireOperation[] {
  const { tables } = copy.schema;
  const ofRows = proposal.rows.flatMap(([number, uuid, expected]) => {
    const table = tables[number];
    const row = copy.get(table, uuid);
    // A row of a partial copy exists only for as long as it matches the copy's conditions.
    return row && expected !== true
      ? waitForRow(table, row, isRounded)
      : waitForMatches(copy, plan, table, [[UUID, uuid]]);
  });
  return ofRows.concat(proposal.counts.flatMap(([number, where]) => waitForMatches(copy, plan, tables[number], where)));
}

export function writesOf({ writes }: Proposal, tables: readonly Table[]): WireOperation[] {
  return writes.map(([number, uuid, op, cells]) => {
    const table = tables[number];
    const values = cells.map(([index, text]) => table.columns[index].label + table.columns[index].type.jsonOf(text));
    const target = op === 'insert' ? `"uuid":"${uuid}"` : `"where":[${uuidClause(uuid)}]`;
    return {
      table,
      text: `{"op":"${op}","table":"${table.name}",${target}${op === 'delete' ? '' : `,"row":{${values}}`}}`,
    };
  });
}

/** How Open vSwitch's server and ours word the errors that are about one table. */
const PLACES = [
  /^table (?<table>\w+), column (?<column>\w+): /,
  /^Table (?<table>\w+) column (?<column>\w+) row /,
  /^Transaction causes multiple rows in "?(?<table>\w+)"? table .* for index on columns? "?(?<column>\w+)/s,
  /^(?:Weak reference|Deletion of .*? rows from) column "(?<column>\w+)" in "(?<table>\w+)" row /,
  /^cannot delete (?<table>\w+) row /,
  /^transaction causes "(?<table>\w+)" table /,
];

/** Gives a server's refusal its `table` and `column`. `table` is that of the operation that has failed, if one has. */
export function locate(error: OvsdbError, table: Table | undefined): OvsdbError {
  const place = PLACES.map((pattern) => pattern.exec(error.message)?.groups).find(Boolean);
  return error.at(place?.table ?? table?.name, place?.column);
}
