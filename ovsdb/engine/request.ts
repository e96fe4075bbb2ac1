// One `transact` request, from its operations to the JSON of its results.

import { Blocked, type Client, mayWrite, Operations } from '../transactions/operations.js';
import type { Transaction } from '../transactions/transaction.js';
import { type OvsdbError, toOvsdbError } from '../values/error.js';
import { isObject, type Json } from '../values/json.js';
import type { Job, JobDecision } from './engine.js';

export interface RequestCallbacks {
  /** Called once, with `undefined` if the request was canceled and has changed nothing. */
  answer(results: string | undefined): void;
  /** Called in place of that if it may have committed. */
  onInDoubt?(error: Error): void;
  /** Called whenever it is set aside to wait. */
  onBlocked?(): void;
}

export const isSelect = (operation: Json): boolean => isObject(operation) && operation.op === 'select';

export class Request implements Job {
  readonly isReadOnly: boolean;
  readonly #operations: readonly Json[];
  readonly #client: Client;
  readonly #callbacks: RequestCallbacks;
  #results: string[] = [];
  #blockedAt: number | undefined;

  constructor(operations: readonly Json[], client: Client, callbacks: RequestCallbacks) {
    this.isReadOnly = !operations.some(mayWrite);
    this.#operations = operations;
    this.#client = client;
    this.#callbacks = callbacks;
  }

  run(transaction: Transaction): JobDecision {
    const waited = this.#blockedAt === undefined ? 0 : performance.now() - this.#blockedAt;
    const operations = new Operations(transaction, this.#operations, this.#client, waited);
    const results: string[] = [];
    this.#results = results;
    try {
      while (results.length < this.#operations.length) {
        const result = operations.run(results.length);
        if (result instanceof Blocked) {
          this.#blockedAt ??= performance.now();
          return { tables: operations.tables, milliseconds: result.timeout - waited };
        }
        results.push(result);
      }
      return 'commit';
    } catch (error) {
      const refusal = toOvsdbError(error);
      // What has been selected is what there was no room for.
      if (refusal.error === 'resources exhausted') {
        for (const index of results.keys()) if (isSelect(this.#operations[index])) results[index] = '{}';
      }
      results.push(JSON.stringify(refusal));
      return 'discard';
    }
  }

  onBlocked(): void {
    this.#results = [];
    this.#callbacks.onBlocked?.();
  }

  finish(failure: OvsdbError | undefined): void {
    const results = this.#results;
    while (results.length < this.#operations.length) results.push('null');
    if (failure) results.push(JSON.stringify(failure));
    this.#callbacks.answer(`[${results.join()}]`);
  }

  onInDoubt(error: Error): void {
    this.#callbacks.onInDoubt?.(error);
  }

  onCanceled(): void {
    this.#callbacks.answer(undefined);
  }
}
