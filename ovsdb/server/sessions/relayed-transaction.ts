// Takes a transaction that writes from a relay's client to the relay's source.
//
// The source knows only the relay, so a client's role is enforced here: the transaction is first tried on the copy. The
// copy may lag, and an operation could then match other rows at the source, which the client may not touch. So each is
// sent behind a `wait` that fails unless its rows have the same owners there. Nothing has changed if one fails, and the
// copy has caught up by the time of the reply, so the transaction is then tried again.

import type { DatabaseInstance } from '../../embedded/instance.js';
import type { Cancel } from '../../embedded/rpc/write-path.js';
import type { Job } from '../../engine/job.js';
import { Request, type RequestCallbacks } from '../../engine/request.js';
import { isSliceOver, type Steps } from '../../scheduling/steps.js';
import { type Client, mayBlock, type Operations } from '../../transactions/operations.js';
import { formatQuery } from '../../transactions/query.js';
import { AccessControl } from '../../transactions/rbac.js';
import type { Transaction } from '../../transactions/transaction.js';
import { OvsdbError } from '../../values/error.js';
import { formatJson, type Json, type JsonObject, parseJson } from '../../values/json.js';

/** A transaction with a `wait` counts as blocked once the source has left it unanswered for this long. */
const BLOCKED_MS = 100;
const MOST_ATTEMPTS = 10;

/** Whether the client's transactions must be tried on the copy first, and so cannot overlap. */
export const isRestricted = ({ engine }: DatabaseInstance, { identity }: Client): boolean =>
  identity !== undefined && engine.schema.findTable('RBAC_Role') !== undefined;

/** The results of a transaction of which the operation at `index` has failed. */
const failureAt = (index: number, count: number, error: OvsdbError): Json[] =>
  Array.from({ length: count }, (_, at) => (at === index ? (error.toJSON() as JsonObject) : at < index ? {} : null));

/** Returns the `wait` that must come before an operation at the source, if it needs one. */
function* guardOf(
  operation: Json,
  operations: Operations,
  transaction: Transaction,
  client: Client,
): Steps<Json | undefined> {
  const { op, table, where } = Object(operation);
  if (op !== 'update' && op !== 'mutate' && op !== 'delete') return undefined;
  const query = operations.parseSelect({ op: 'select', table, where });
  const { decisiveColumns } = (AccessControl.of(transaction, client.identity) as AccessControl).permissionFor(
    query.table,
  );
  let text = '';
  for (const piece of formatQuery(transaction, { ...query, columns: query.table.columnsNamed(decisiveColumns) })) {
    text += piece;
    transaction.charge(4 * piece.length);
    if (isSliceOver()) yield;
  }
  const { rows } = parseJson(text) as { rows: Json[] };
  // Without a row, nothing has been checked. With one, the check holds for every row if no column decides it.
  if (rows.length > 0 && decisiveColumns.length === 0) return undefined;
  return {
    op: 'wait',
    table,
    where,
    columns: rows.length > 0 ? decisiveColumns : ['_uuid'],
    until: '==',
    rows,
    timeout: 0,
  };
}

export class RelayedTransaction {
  readonly #instance: DatabaseInstance;
  readonly #operations: Json[];
  readonly #client: Client;
  readonly #callbacks: RequestCallbacks;
  #cancel: Cancel = () => {};
  #isCanceled = false;
  #attempts = 0;

  constructor(instance: DatabaseInstance, operations: Json[], client: Client, callbacks: RequestCallbacks) {
    this.#instance = instance;
    this.#operations = operations;
    this.#client = client;
    this.#callbacks = callbacks;
  }

  start(): void {
    if (isRestricted(this.#instance, this.#client)) this.#tryOnCopy();
    else this.#forward(this.#operations, (results) => this.#callbacks.answer(results));
  }

  /** As for a local transaction, this ends only one that is blocked, now or later. */
  cancel(): void {
    this.#isCanceled = true;
    this.#cancel();
  }

  #forward(operations: Json[], onResults: (results: string) => void): void {
    const callbacks = this.#callbacks;
    const isBlockable = operations.some(mayBlock);
    const timer = isBlockable ? setTimeout(() => callbacks.onBlocked?.(), BLOCKED_MS) : undefined;
    const forwarded: RequestCallbacks = {
      answer(results) {
        clearTimeout(timer);
        if (results === undefined) callbacks.answer(undefined);
        else onResults(results);
      },
      onFailure: (error) => {
        clearTimeout(timer);
        if (error.error === 'undecided') callbacks.onInDoubt?.(error);
        else callbacks.answer(formatJson(failureAt(0, this.#operations.length, error)));
      },
    };
    const cancel = this.#instance.path.transact(operations, this.#client, forwarded, false);
    this.#cancel = isBlockable ? cancel : () => {};
    if (this.#isCanceled) this.#cancel();
  }

  /** Runs the transaction without committing it. Its results are the answer, unless all of its operations succeed. */
  #tryOnCopy(): void {
    const { engine } = this.#instance;
    const client = this.#client;
    const request = new Request(this.#operations, client, this.#callbacks);
    const guards: (Json | undefined)[] = [];
    let hasPassed = false;
    const all = this.#operations;
    request.beforeOperation = function* (index, operations, transaction) {
      guards[index] = yield* guardOf(all[index], operations, transaction, client);
    };
    const job: Job = {
      client,
      describe: () => request.describe(),
      *run(transaction) {
        const decision = yield* request.run(transaction);
        hasPassed = decision === 'commit';
        return hasPassed ? 'discard' : decision;
      },
      finish: (failure) => (hasPassed && !failure ? this.#forwardGuarded(guards) : request.finish(failure)),
      onBlocked: () => request.onBlocked(),
      onCanceled: () => request.onCanceled(),
    };
    this.#cancel = () => engine.cancel(job);
    engine.submit(job);
    if (this.#isCanceled) this.#cancel();
  }

  #forwardGuarded(guards: (Json | undefined)[]): void {
    const { length } = this.#operations;
    const sent = this.#operations.flatMap((json, index) => [
      ...(guards[index] ? [{ json: guards[index], guarded: index }] : []),
      { json, guarded: undefined },
    ]);
    this.#forward(
      sent.map(({ json }) => json as Json),
      (text) => {
        const results = parseJson(text) as (JsonObject | null)[];
        const guarded = sent[results.findIndex((result) => result?.error !== undefined)]?.guarded;
        if (guarded === undefined) {
          this.#callbacks.answer(formatJson(results.filter((_, at) => sent[at]?.guarded === undefined)));
        } else if (++this.#attempts < MOST_ATTEMPTS) {
          this.#tryOnCopy();
        } else {
          const error = new OvsdbError(
            'timed out',
            "the rows keep changing at the relay's source before their owners are checked",
          );
          this.#callbacks.answer(formatJson(failureAt(guarded, length, error)));
        }
      },
    );
  }
}
