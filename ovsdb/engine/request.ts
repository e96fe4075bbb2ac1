// The job for one `transact` request: it runs the request's operations, and formats their results as JSON.

import { isSliceOver, type Steps } from '../scheduling/steps.js';
import { Blocked, type Client, mayWrite, Operations } from '../transactions/operations.js';
import type { Transaction } from '../transactions/transaction.js';
import { type OvsdbError, quote, toOvsdbError } from '../values/error.js';
import { isObject, type Json } from '../values/json.js';
import type { Job, JobDecision } from './job.js';

export interface RequestCallbacks {
  /**
   * Called once with the JSON array of results, or with `undefined` if the request was canceled and changed nothing.
   */
  answer(results: string | undefined): void;
  /** Called instead of `answer` if the request may or may not have committed. */
  onInDoubt?(error: Error): void;
  /** Called instead of `answer` if the request was meant for another server, and has no results. */
  onFailure?(error: OvsdbError): void;
  /** Called each time that a `wait` operation blocks the request. */
  onBlocked?(): void;
}

export const isSelect = (operation: Json): boolean => isObject(operation) && operation.op === 'select';

export class Request implements Job {
  readonly isReadOnly: boolean;
  readonly client: Client;
  /** If this is set, it runs before each operation. */
  beforeOperation: ((index: number, operations: Operations, transaction: Transaction) => Steps) | undefined;
  readonly #operations: readonly Json[];
  readonly #callbacks: RequestCallbacks;
  /** The JSON of each operation's result in the latest run. */
  #results: string[] = [];
  /** When a `wait` first blocked the request. Timeouts count from then. */
  #blockedAt: number | undefined;

  constructor(operations: readonly Json[], client: Client, callbacks: RequestCallbacks) {
    this.isReadOnly = !operations.some(mayWrite);
    this.#operations = operations;
    this.client = client;
    this.#callbacks = callbacks;
  }

  describe(): string {
    return `a transaction of ${this.client.name}, with ${this.#operations.length} operations: ${quote(this.#operations as Json[])}`;
  }

  *run(transaction: Transaction): Steps<JobDecision> {
    const waited = this.#blockedAt === undefined ? 0 : performance.now() - this.#blockedAt;
    const operations = new Operations(transaction, this.#operations, this.client, waited);
    const results: string[] = [];
    this.#results = results;
    try {
      while (results.length < this.#operations.length) {
        if (results.length > 0 && isSliceOver()) yield;
        if (this.beforeOperation) yield* this.beforeOperation(results.length, operations, transaction);
        const started = operations.start(results.length);
        const result = typeof started === 'string' ? started : yield* started;
        if (result instanceof Blocked) {
          this.#blockedAt ??= performance.now();
          return { tables: operations.tables, milliseconds: result.timeout - waited };
        }
        operations.checkRights(results.length);
        results.push(result);
      }
      return 'commit';
    } catch (error) {
      const refusal = toOvsdbError(error);
      // The selected rows may be what exhausted the memory, so they are left out of the reply.
      if (refusal.error === 'resources exhausted') {
        for (const index of results.keys()) if (isSelect(this.#operations[index])) results[index] = '{}';
      }
      results.push(this.#format(refusal));
      return 'discard';
    }
  }

  #format(error: OvsdbError): string {
    return JSON.stringify(
      this.client.acceptsTableAndColumn ? { ...error.toJSON(), table: error.table, column: error.column } : error,
    );
  }

  onBlocked(): void {
    this.#results = [];
    this.#callbacks.onBlocked?.();
  }

  /** As RFC 7047 requires, an operation that did not run gets `null`, and a failed commit adds one more element. */
  finish(failure: OvsdbError | undefined): void {
    const results = this.#results;
    while (results.length < this.#operations.length) results.push('null');
    if (failure) results.push(this.#format(failure));
    this.#callbacks.answer(`[${results.join()}]`);
  }

  onInDoubt(error: Error): void {
    this.#callbacks.onInDoubt?.(error);
  }

  onCanceled(): void {
    this.#callbacks.answer(undefined);
  }
}
