// The kinds of long read, and how each one's text is made. A task is plain data, so it can be sent to any thread.

import { isSelect } from '../engine/request.js';
import { formatConditionChange, formatInitial } from '../monitors/format-updates.js';
import { MonitorSpec, type MonitorSpecData } from '../monitors/monitor-spec.js';
import type { Text } from '../rows/format-table.js';
import type { ReadView } from '../rows/read-view.js';
import { SLICE_MS } from '../scheduling/slices.js';
import { runSlice } from '../scheduling/steps.js';
import { NO_RIGHTS, Operations } from '../transactions/operations.js';
import { formatQuery, type Query } from '../transactions/query.js';
import { formatDump } from '../transactions/record.js';
import { Transaction } from '../transactions/transaction.js';
import { isObject, type Json } from '../values/json.js';

/**
 * A piece ends once it has this many characters or has taken a time slice, so that no read keeps a thread to itself.
 */
const PIECE_CHARACTERS = 60_000;

/**
 * What a long read produces:
 * - `initial`: a monitor's initial rows.
 * - `change`: the update that follows a change of a monitor's conditions from those of `old` to those of `spec`.
 * - `select`: the results of operations that `planSelects` has accepted, with commas between them.
 * - `dump`: one log record with all rows.
 */
export type Task =
  | { kind: 'initial'; spec: MonitorSpecData }
  | { kind: 'change'; spec: MonitorSpecData; old: MonitorSpecData }
  | { kind: 'select'; operations: Json[] }
  | { kind: 'dump'; keepsEphemeral: boolean };

/** A read that has been started on this thread. */
export interface Reading {
  readonly texts: Iterator<Text, void, void>;
  /** An estimate of the memory that the read holds between its pieces, as a sort does. */
  readonly heldBytes?: number;
}

/** A part of a task's text, in UTF-8. It may be empty. */
export interface Piece {
  bytes: Uint8Array;
  isLast: boolean;
  /** The reading's `heldBytes` after this piece. */
  heldBytes: number;
}

const isComment = (operation: Json): boolean => isObject(operation) && operation.op === 'comment';

/**
 * Prepares a transaction to run as a long read. Returns the parsed query for each `select`, and the result's JSON for
 * each `comment`. Returns `undefined` if there is any other operation, or if one is invalid: a long read's reply is
 * sent as it is made, so it could not report an error.
 */
export function planSelects(transaction: Transaction, all: Json[]): (Query | string)[] | undefined {
  if (!all.every((operation) => isSelect(operation) || isComment(operation))) return undefined;
  const operations = new Operations(transaction, all, NO_RIGHTS, 0);
  try {
    return all.map((json, index) =>
      isSelect(json) ? operations.parseSelect(json) : (operations.start(index) as string),
    );
  } catch {
    // Whatever the error, the caller then runs the operations as an ordinary transaction, which reports it.
    return undefined;
  }
}

function* formatSelects(transaction: Transaction, plan: (Query | string)[]): Generator<string> {
  for (let index = 0; index < plan.length; index++) {
    const step = plan[index];
    if (index > 0) yield ',';
    if (typeof step === 'string') yield step;
    else yield* formatQuery(transaction, step);
    transaction.bytes = 0;
  }
}

/** Reads the selects that `planSelects` has prepared on a transaction. */
export class SelectsReading implements Reading {
  readonly texts: Generator<string>;
  readonly #transaction: Transaction;

  constructor(transaction: Transaction, plan: (Query | string)[]) {
    this.texts = formatSelects(transaction, plan);
    this.#transaction = transaction;
  }

  get heldBytes(): number {
    return this.#transaction.bytes;
  }
}

function readingOf(readView: ReadView, task: Task): Reading {
  if (task.kind === 'dump') return { texts: formatDump(readView, task.keepsEphemeral) };
  if (task.kind === 'select') {
    const transaction = new Transaction(readView);
    return new SelectsReading(transaction, planSelects(transaction, task.operations) as (Query | string)[]);
  }
  const spec = MonitorSpec.fromData(readView.schema, task.spec);
  if (task.kind === 'initial') return { texts: formatInitial(readView, spec) };
  return { texts: formatConditionChange(readView, spec, MonitorSpec.fromData(readView.schema, task.old)) };
}

const encoder = new TextEncoder();

/**
 * Unlike `Buffer.concat`, this never uses Node's pool of buffers, so the result can be transferred to another thread.
 */
function concatenate(first: Uint8Array, second: Uint8Array): Uint8Array {
  if (first.length === 0) return second;
  const all = new Uint8Array(first.length + second.length);
  all.set(first);
  all.set(second, first.length);
  return all;
}

/** Starts a task, and returns a function that makes its next piece at each call, until a piece has `isLast`. */
export function startTask(readView: ReadView, task: Task, sliceMs = SLICE_MS): () => Piece {
  const reading = readingOf(readView, task);
  return () => {
    const end = performance.now() + sliceMs;
    for (let text = ''; ; ) {
      const { done = false, value = '' } = runSlice(reading.texts, end);
      const isText = typeof value === 'string';
      if (isText) text += value;
      if (isText && !done && text.length < PIECE_CHARACTERS && performance.now() < end) continue;
      const bytes = isText ? encoder.encode(text) : concatenate(encoder.encode(text), value);
      return { bytes, isLast: done, heldBytes: reading.heldBytes ?? 0 };
    }
  };
}
