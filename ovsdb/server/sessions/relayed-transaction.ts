// Takes a transaction that writes from a relay's client to the relay's source.
//
// Most are simply forwarded. Two kinds are first tried on the copy, and are forwarded only if all of their operations
// succeed:
//
// - That of a client with a role. It is sent with the guards of role-guards.ts.
// - One that a `wait` may block. It blocks here, and is sent with timeouts of 0, so nothing ever waits at the source,
//   where the relay's clients share one connection.
//
// If a guard or such a wait fails at the source, nothing has changed, and the copy has caught up by the time of the
// reply. The transaction is then tried again.

import type { DatabaseInstance } from '../../embedded/instance.js';
import type { Job } from '../../engine/job.js';
import { Request, type RequestCallbacks } from '../../engine/request.js';
import { type Client, mayBlock } from '../../transactions/operations.js';
import { OvsdbError } from '../../values/error.js';
import { formatJson, type Json, type JsonObject, parseJson } from '../../values/json.js';
import { guardsOf } from './role-guards.js';

/** How often in a row a transaction may pass on the copy and fail at the source. */
const MOST_ATTEMPTS = 20;

/** The results of a transaction of which the operation at `index` has failed. */
const failureAt = (index: number, count: number, error: OvsdbError): string =>
  formatJson(Array.from({ length: count }, (_, at) => (at === index ? error.toJSON() : at < index ? {} : null)));

export class RelayedTransaction {
  /** Whether it is tried on the copy. Its client's earlier transactions must then have been answered. */
  readonly needsTrial: boolean;
  readonly #instance: DatabaseInstance;
  readonly #operations: Json[];
  readonly #client: Client;
  readonly #callbacks: RequestCallbacks;
  /** The trial. It is one job for all attempts, so that a timeout counts from the first, and a cancellation lasts. */
  #job: Job | undefined;
  /** For each operation, the guards that the last trial has put before it. */
  readonly #guards: Json[][] = [];
  #attempts = 0;

  constructor(instance: DatabaseInstance, operations: Json[], client: Client, callbacks: RequestCallbacks) {
    const hasRole = client.identity !== undefined && instance.engine.schema.findTable('RBAC_Role') !== undefined;
    this.needsTrial = hasRole || operations.some(mayBlock);
    this.#instance = instance;
    this.#operations = operations;
    this.#client = client;
    this.#callbacks = callbacks;
  }

  start(): void {
    if (!this.needsTrial) return void this.#forward(this.#operations, (results) => this.#callbacks.answer(results));
    this.#job = this.#newTrial();
    this.#instance.engine.submit(this.#job);
  }

  /** As for a local transaction, this ends only one that is blocked, now or later. */
  cancel(): void {
    if (this.#job) this.#instance.engine.cancel(this.#job);
  }

  #forward(operations: Json[], onResults: (results: string) => void): void {
    const callbacks = this.#callbacks;
    const forwarded: RequestCallbacks = {
      answer: (results) => (results === undefined ? callbacks.answer(undefined) : onResults(results)),
      onFailure: (error) =>
        error.error === 'undecided'
          ? callbacks.onInDoubt?.(error)
          : callbacks.answer(failureAt(0, this.#operations.length, error)),
    };
    this.#instance.path.transact(operations, this.#client, forwarded, false);
  }

  /** Makes the job that runs the transaction without committing it. Its results are the answer, unless it passes. */
  #newTrial(): Job {
    const [all, guards] = [this.#operations, this.#guards];
    const request = new Request(all, this.#client, this.#callbacks);
    let hasPassed = false;
    request.beforeOperation = function* (index, operations, transaction) {
      guards[index] = operations.access ? yield* guardsOf(all[index], operations, transaction) : [];
    };
    return {
      client: this.#client,
      describe: () => request.describe(),
      *run(transaction) {
        const decision = yield* request.run(transaction);
        hasPassed = decision === 'commit';
        return hasPassed ? 'discard' : decision;
      },
      finish: (failure) => (hasPassed && !failure ? this.#forwardTried() : request.finish(failure)),
      onBlocked: () => {
        this.#attempts = 0;
        request.onBlocked();
      },
      onCanceled: () => request.onCanceled(),
    };
  }

  #forwardTried(): void {
    const all = this.#operations;
    const sent = all.flatMap((json, index) => [
      ...this.#guards[index].map((guard) => ({ json: guard, index, isGuard: true })),
      { json: mayBlock(json) ? { ...(json as JsonObject), timeout: 0 } : json, index, isGuard: false },
    ]);
    this.#forward(
      sent.map(({ json }) => json),
      (text) => {
        const results = parseJson(text) as (JsonObject | null)[];
        const failed = sent[results.findIndex((result) => result?.error !== undefined)];
        if (!failed || !(failed.isGuard || mayBlock(all[failed.index]))) {
          this.#callbacks.answer(formatJson(results.filter((_, at) => !sent[at]?.isGuard)));
        } else if (++this.#attempts < MOST_ATTEMPTS) {
          this.#instance.engine.submit(this.#job as Job);
        } else {
          const error = new OvsdbError('timed out', "the relay's source keeps having other rows than its copy");
          this.#callbacks.answer(failureAt(failed.index, all.length, error));
        }
      },
    );
  }
}
