// Appending to the log: one etcd transaction, on the condition that the head has not moved. So it can be sent again
// until there is an answer, and happens at most once. It also writes this server's receipt, which tells afterwards
// whether the entry that has moved the head was this one, even once the log has been trimmed.

import { setTimeout as sleep } from 'node:timers/promises';
import type { IRequestOp } from 'etcd3';
import { AppendConflict, CommitInDoubt } from '../engine/log.js';
import { isRefusal } from './etcd.js';
import { type Keyspace, RETRY_MS } from './keyspace.js';
import { formatPosition, get, hasValue, type Position, put, valuesOf } from './layout.js';

/** After losing so often in a row, a server asks the others to let it have write priority. */
const MOST_CONFLICTS = 2;
const [LEAST_PRIORITY_MS, LONGEST_PRIORITY_MS] = [100, 10_000];
const RENEWAL_MS = 1000;
/** A receipt is kept at least this long after its server has gone. */
export const RECEIPT_MS = 86_400_000;

export class Appender {
  /** When to stop trying to find out an outcome. */
  givesUpAt = Number.POSITIVE_INFINITY;
  readonly #keyspace: Keyspace;
  readonly #sid: string;
  #conflicts = 0;
  #firstConflictAt = 0;
  #hasAskedForPriority = false;

  constructor(keyspace: Keyspace, sid: string) {
    this.#keyspace = keyspace;
    this.#sid = sid;
  }

  get isStarving(): boolean {
    return this.#conflicts >= MOST_CONFLICTS;
  }

  recordConflict(): AppendConflict {
    if (this.#conflicts++ === 0) this.#firstConflictAt = performance.now();
    return new AppendConflict();
  }

  /** Call when the jobs that were losing have ended without an entry. Returns what gives write priority back. */
  resetConflicts(): IRequestOp[] {
    const release = this.#hasAskedForPriority ? [put(this.#keyspace.keys.priority, `${this.#sid} 0`)] : [];
    this.#conflicts = 0;
    this.#hasAskedForPriority = false;
    return release;
  }

  /** For long enough to catch up and try again, which grows as that fails. */
  #askForPriority(): IRequestOp[] {
    const milliseconds = Math.min(
      Math.max(performance.now() - this.#firstConflictAt, LEAST_PRIORITY_MS),
      LONGEST_PRIORITY_MS,
    );
    this.#hasAskedForPriority ||= this.isStarving;
    return this.isStarving ? [put(this.#keyspace.keys.priority, `${this.#sid} ${Math.ceil(milliseconds)}`)] : [];
  }

  /** Renews write priority for as long as an attempt lasts, such as a conversion's upload. Returns what ends that. */
  keepPriority(): () => void {
    const renew = (): unknown => this.#keyspace.transact({ success: this.#askForPriority() }).catch(() => {});
    const timer = this.isStarving ? setInterval(renew, RENEWAL_MS) : undefined;
    return () => clearInterval(timer);
  }

  /** Resolves once etcd has the entry. Any error but `CommitInDoubt` means that it has not, and never will. */
  async append(
    previous: Position,
    next: Position,
    entry: Buffer | string,
    extraOperations: IRequestOp[] = [],
  ): Promise<void> {
    const { keys } = this.#keyspace;
    const receipt = keys.receipts + this.#sid;
    const request = {
      compare: [hasValue(keys.head, formatPosition(previous))],
      success: [
        put(keys.head, formatPosition(next)),
        put(keys.entry(next.index), entry),
        put(receipt, `${next.id} ${Date.now()}`),
        ...extraOperations,
      ],
      failure: [get(receipt), ...this.#askForPriority()],
    };
    const isReceiptForEntry = (found: Buffer | undefined): boolean => found?.toString().startsWith(next.id) === true;
    const start = Date.now();
    // Whether an attempt may still be on its way.
    for (let mayBeInFlight = false; ; await sleep(RETRY_MS)) {
      let refusal: unknown;
      try {
        const response = await this.#keyspace.transact(request).catch(async (error) => {
          if (!isRefusal(error)) throw error;
          refusal = error;
          // The write that fills etcd is reported as refused, and has happened.
          return /space exceeded/.test(error.message)
            ? { ...(await this.#keyspace.transactWithRetry({ success: [get(receipt)] })), succeeded: false }
            : undefined;
        });
        if (response && (response.succeeded || isReceiptForEntry(valuesOf(response)[0]))) break;
      } catch {
        mayBeInFlight = true;
        if (performance.now() < this.givesUpAt) continue;
        throw new CommitInDoubt();
      }
      if (!mayBeInFlight) throw refusal ?? this.recordConflict();
      if (performance.now() > this.givesUpAt || Date.now() - start > RECEIPT_MS / 2) throw new CommitInDoubt();
      if (!refusal) throw this.recordConflict();
    }
    this.resetConflicts();
  }
}
