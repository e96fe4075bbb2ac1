// A proposal is what a transaction that a program wrote as a function has read and wants to write. The function runs on
// the program's thread, on a read view. The committing thread commits the proposal only if every read would still give
// the same answer, so the transaction takes effect as if it had all run at that instant (optimistic concurrency
// control).

import { isSliceOver, type Steps } from '../scheduling/steps.js';
import { AllOf, equality } from '../transactions/condition.js';
import type { Client } from '../transactions/operations.js';
import type { Transaction } from '../transactions/transaction.js';
import { type Cell, type ColumnType, MAX_PLAIN } from '../values/cell.js';
import { toggle } from '../values/datum.js';
import { OvsdbError } from '../values/error.js';
import { type Row, type Table, VERSION } from '../values/table.js';
import type { Job, JobDecision } from './job.js';
import type { RequestCallbacks } from './request.js';

/** Values by their column's index, each as `ColumnType.identify` gives it. */
export type CellTexts = [column: number, text: string][];

/** It is plain data, and travels as JSON. Tables are given by index. */
export interface Proposal {
  /** The id of the store, and the sequence number, that the transaction has read. */
  readonly store: number;
  readonly seqno: number;
  readonly isDurable: boolean;
  /** How often the transaction's earlier runs have had the verdict `Unexplained`. */
  readonly unexplained: number;
  /** The rows that it has read, each with its `_version`, or if that is all that matters, with whether it exists. */
  readonly rows: [table: number, uuid: string, expected: string | boolean][];
  /**
   * The searches that have run to their end, each with the number of rows that had the given values. The rows that a
   * search gave are in `rows`. If those are unchanged and the number is the same, no other row has come to match.
   */
  readonly counts: [table: number, where: CellTexts, count: number][];
  readonly writes: [table: number, uuid: string, op: 'insert' | 'update' | 'delete', cells: CellTexts][];
}

/** The answer to a proposal is one of these, or else the result of `formatRefusal`. */
export const enum Verdict {
  Committed = '',
  Conflict = 'conflict',
  /** A conflict at a copy's server, for which the copy shows no reason. */
  Unexplained = 'unexplained',
}

export const formatRefusal = ({ error, message, table, column }: OvsdbError): string =>
  JSON.stringify([error, message, table, column]);

export function parseRefusal(text: string): OvsdbError {
  const [error, message, table, column] = JSON.parse(text);
  return new OvsdbError(error, message).at(table ?? undefined, column ?? undefined);
}

/** The reverse of `ColumnType.identify`. Each element takes at least two characters. */
const cellFromText = (type: ColumnType, text: string): Cell =>
  type.max > MAX_PLAIN && text.length > 2 * MAX_PLAIN ? type.cellOf(type.datumOf(text)) : text;

export const conditionOf = ({ columns }: Table, where: CellTexts): AllOf =>
  new AllOf(where.map(([index, text]) => equality(columns[index], cellFromText(columns[index].type, text))));

/** Whether every read of the proposal would give the same answer in `transaction`, which must have no changes. */
export function* isCurrent({ store, seqno, rows, counts }: Proposal, transaction: Transaction): Steps<boolean> {
  const { readView, schema } = transaction;
  if (readView.store.id !== store) return false;
  if (readView.seqno === seqno) return true;
  for (const [number, uuid, expected] of rows) {
    const table = schema.tables[number];
    const found = typeof expected === 'string' ? readView.get(table, uuid)?.[VERSION] : readView.has(table, uuid);
    if (found !== expected) return false;
    if (rows.length > 1 && isSliceOver()) yield;
  }
  for (const [number, where, count] of counts) {
    const table = schema.tables[number];
    let found = where.length === 0 ? readView.size(table) : 0;
    for (const batch of where.length === 0 ? [] : transaction.query(table, conditionOf(table, where))) {
      found += batch.length;
      if (found > count) return false;
      if (isSliceOver()) yield;
    }
    if (found !== count) return false;
  }
  return true;
}

/** Returns a copy of the row with these values. */
function withCells({ columns }: Table, row: Row, cells: CellTexts): Row {
  const changed = row.slice();
  for (const [index, text] of cells) {
    const { type } = columns[index];
    const [old, cell] = [row[index], cellFromText(type, text)];
    // A large value is edited rather than replaced, so that only the chunks that differ are written.
    const isLarge = typeof old !== 'string' && typeof cell !== 'string';
    changed[index] = isLarge ? type.edit(old, type.difference(old, cell), toggle)[0] : cell;
  }
  return changed;
}

/** The job that commits a proposal. Its answer is a `Verdict` or a refusal. */
export class ProposalJob implements Job {
  readonly client: Client;
  readonly #proposal: Proposal;
  readonly #callbacks: RequestCallbacks;
  #verdict = Verdict.Conflict;

  constructor(proposal: Proposal, client: Client, callbacks: RequestCallbacks) {
    this.#proposal = proposal;
    this.client = client;
    this.#callbacks = callbacks;
  }

  describe(): string {
    const { rows, writes } = this.#proposal;
    return `a transaction of ${this.client.name}, which has read ${rows.length} rows and writes ${writes.length}`;
  }

  *run(transaction: Transaction): Steps<JobDecision> {
    const { writes, isDurable } = this.#proposal;
    const { readOnlyReason } = this.client;
    if (readOnlyReason && writes.length > 0)
      throw new OvsdbError('not allowed', `writing is not allowed ${readOnlyReason}`);
    this.#verdict = (yield* isCurrent(this.#proposal, transaction)) ? Verdict.Committed : Verdict.Conflict;
    if (this.#verdict === Verdict.Conflict) return 'discard';
    for (const [number, uuid, op, cells] of writes) {
      const table = transaction.schema.tables[number];
      const present = op === 'insert' ? undefined : transaction.get(table, uuid);
      transaction.put(
        table,
        present,
        op === 'delete' ? undefined : withCells(table, present ?? table.newRow(uuid), cells),
      );
      if (writes.length > 1 && isSliceOver()) yield;
    }
    transaction.isDurable = isDurable;
    return 'commit';
  }

  finish(failure: OvsdbError | undefined): void {
    this.#callbacks.answer(failure ? formatRefusal(failure) : this.#verdict);
  }

  onInDoubt(error: Error): void {
    this.#callbacks.onInDoubt?.(error);
  }

  onCanceled(): void {
    this.#callbacks.answer(undefined);
  }
}
