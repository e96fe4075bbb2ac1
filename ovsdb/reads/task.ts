// The kinds of long read, and how each one's text is made. A task is plain data, so it can be sent to any thread.

import { isSelect } from '../engine/request.js';
import { formatConditionChange, formatInitial } from '../monitors/format-updates.js';
import { MonitorSpec, type Version } from '../monitors/monitor-spec.js';
import type { ReadView } from '../rows/read-view.js';
import { NO_RIGHTS, Operations } from '../transactions/operations.js';
import { formatQuery, type Query } from '../transactions/query.js';
import { formatDump } from '../transactions/record.js';
import { Transaction } from '../transactions/transaction.js';
import { isObject, type Json } from '../values/json.js';

/** A piece ends once it has this many characters or has taken `PIECE_MS`, so that no read keeps a thread to itself. */
const PIECE_CHARACTERS = 60_000;
const PIECE_MS = 10;

/**
 * What a long read produces:
 * - `initial`: a monitor's initial rows. `requests` comes from `MonitorSpec.describe`.
 * - `change`: the update that follows a change of a monitor's conditions from `old` to `requests`.
 * - `select`: the results of operations that `planSelects` has accepted, with commas between them.
 * - `dump`: one log record with all rows.
 */
export type Task =
  | { kind: 'initial'; requests: Json; version: Version }
  | { kind: 'change'; requests: Json; old: Json; version: Version }
  | { kind: 'select'; operations: Json[] }
  | { kind: 'dump'; keepsEphemeral: boolean };

/** A part of a task's text, in UTF-8. It may be empty. */
export interface Piece {
  bytes: Uint8Array;
  isLast: boolean;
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

function* formatSelects(readView: ReadView, all: Json[]): Generator<string> {
  const transaction = new Transaction(readView);
  for (const [index, step] of (planSelects(transaction, all) as (Query | string)[]).entries()) {
    if (index > 0) yield ',';
    yield* typeof step === 'string' ? [step] : formatQuery(transaction, step);
  }
}

function textOf(readView: ReadView, task: Task): Generator<string> {
  if (task.kind === 'dump') return formatDump(readView, task.keepsEphemeral);
  if (task.kind === 'select') return formatSelects(readView, task.operations);
  const parse = (requests: Json): MonitorSpec => MonitorSpec.parse(readView.schema, requests, task.version);
  return task.kind === 'initial'
    ? formatInitial(readView, parse(task.requests))
    : formatConditionChange(readView, parse(task.requests), parse(task.old));
}

const encoder = new TextEncoder();

/** Starts a task, and returns a function that makes its next piece at each call, until a piece has `isLast`. */
export function startTask(readView: ReadView, task: Task): () => Piece {
  const texts = textOf(readView, task);
  return () => {
    const deadline = performance.now() + PIECE_MS;
    let text = '';
    for (;;) {
      const next = texts.next();
      text += next.value ?? '';
      if (next.done || text.length > PIECE_CHARACTERS || performance.now() > deadline) {
        return { bytes: encoder.encode(text), isLast: next.done === true };
      }
    }
  };
}
