// The `wait` operations that keep a role in force at a relay's source, which knows only the relay.
//
// A relay checks a client's transaction against its copy, which may lag. At the source an operation could match other
// rows, or the role could have lost its rights. So the transaction is sent with waits that fail unless the rules are as
// they were, and each operation's rows have the same owners.

import { isSliceOver, type Steps } from '../../scheduling/steps.js';
import type { Operations } from '../../transactions/operations.js';
import { formatQuery } from '../../transactions/query.js';
import type { AccessControl } from '../../transactions/rbac.js';
import type { Transaction } from '../../transactions/transaction.js';
import { type Json, parseJson } from '../../values/json.js';
import { formatSparseRow } from '../../values/table.js';

/** The memory that a character of a guard's rows may take, as text and parsed. */
const BYTES_PER_CHARACTER = 16;

const guard = (table: Json, where: Json, columns: string[], rows: Json[]): Json => ({
  op: 'wait',
  table,
  where,
  columns,
  until: '==',
  rows,
  timeout: 0,
});

/** Returns the guards that must come before an operation. Call it before the operation runs on `transaction`. */
export function* guardsOf(operation: Json, operations: Operations, transaction: Transaction): Steps<Json[]> {
  const { op, table, where } = Object(operation);
  const access = operations.access as AccessControl;
  const changesRows = op === 'update' || op === 'mutate' || op === 'delete';
  const written = (changesRows || op === 'insert') && transaction.schema.findTable(table);
  if (!written) return [];
  const known = access.rulesRead.size;
  const { decisiveColumns } = access.permissionFor(written);
  const guards = [...access.rulesRead].slice(known).map(([uuid, [{ name, declared }, row]]) =>
    guard(
      name,
      [['_uuid', '==', ['uuid', uuid]]],
      declared.map(({ name }) => name),
      [parseJson(formatSparseRow(row, declared))],
    ),
  );
  if (!changesRows) return guards;
  const query = {
    ...operations.parseSelect({ op: 'select', table, where }),
    columns: written.columnsNamed(decisiveColumns),
  };
  let text = '';
  for (const piece of formatQuery(transaction, query)) {
    text += piece;
    transaction.charge(BYTES_PER_CHARACTER * piece.length);
    if (isSliceOver()) yield;
  }
  const { rows } = parseJson(text) as { rows: Json[] };
  // Without a row, nothing has been checked. With one, the check holds for every row if no column decides it.
  if (rows.length === 0) return [...guards, guard(table, where, ['_uuid'], [])];
  return decisiveColumns.length === 0 ? guards : [...guards, guard(table, where, decisiveColumns, rows)];
}
