// Long reads, described by plain data so that any thread can make their text.

import { isSelect } from '../engine/request.js';
import { formatConditionChange, formatInitial } from '../monitors/format-updates.js';
import { MonitorSpec, type Version } from '../monitors/monitor-spec.js';
import type { ReadView } from '../rows/read-view.js';
import { NO_RIGHTS, Operations } from '../transactions/operations.js';
import { formatQuery, type Query } from '../transactions/query.js';
import { formatDump } from '../transactions/record.js';
import { Transaction } from '../transactions/transaction.js';
import { isObject, type Json } from '../values/json.js';

/** A piece ends with this many characters, or after this long, so that reads are interleaved. */
const PIECE_CHARACTERS = 60_000;
const PIECE_MS = 10;

export type Task =
  | { kind: 'initial'; requests: Json; version: Version }
  | { kind: 'change'; requests: Json; old: Json; version: Version }
  | { kind: 'select'; operations: Json[] }
  | { kind: 'dump'; keepsEphemeral: boolean };

export interface Piece {
  bytes: Uint8Array;
  isLast: boolean;
}

const isComment = (operation: Json): boolean => isObject(operation) && operation.op === 'comment';

/** For operations that only select and comment, and cannot fail: each one's query, or its result. */
export function planSelects(transaction: Transaction, all: Json[]): (Query | string)[] | undefined {
  if (!all.every((operation) => isSelect(operation) || isComment(operation))) return undefined;
  const operations = new Operations(transaction, all, NO_RIGHTS, 0);
  try {
    return all.map((json, index) =>
      isSelect(json) ? operations.parseSelect(json) : (operations.run(index) as string),
    );
  } catch {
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

/** Returns what makes the next piece. */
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
