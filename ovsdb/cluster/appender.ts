// Appends entries to the log in etcd.
//
// An append is one etcd transaction, on the condition that the head has not moved. It therefore takes effect at most
// once, and can be sent again until there is an answer. The transaction also writes this server's receipt, a key with
// the id of the server's last entry. If a repeated attempt finds that the head has moved, the receipt tells whether an
// earlier attempt moved it, even if the log has been trimmed since.

import { setTimeout as sleep } from 'node:timers/promises';
import type { IRequestOp } from 'etcd3';
import { AppendConflict, CommitInDoubt } from '../engine/log.js';
import { isRefusal } from './etcd.js';
import { type Keyspace, RETRY_MS } from './keyspace.js';
import { formatPosition, get, hasValue, type Position, put, valuesOf } from './layout.js';

/** After this many conflicts in a row, a server asks the others for write priority (see write-priority.ts). */
const MOST_CONFLICTS = 2;
/** The bounds on how long one request for write priority lasts. */
const [LEAST_PRIORITY_MS, LONGEST_PRIORITY_MS] = [100, 10_000];
/** How often write priority is requested again during a long attempt. */
const RENEWAL_MS = 1000;
/** A receipt that a crashed server has left is kept for at least this long after it was written. */
export const RECEIPT_MS = 86_400_000;

export class Appender {
  /** The time, by `performance.now()`, after which `append` stops trying to learn an outcome. Set when closing. */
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

  /** True if this server has had so many conflicts in a row that it asks for write priority. */
  get isStarving(): boolean {
    return this.#conflicts >= MOST_CONFLICTS;
  }

  /** Counts a conflict, and returns the error to throw for it. */
  recordConflict(): AppendConflict {
    if (this.#conflicts++ === 0) this.#firstConflictAt = performance.now();
    return new AppendConflict();
  }

  /**
   * Ends a run of conflicts. Returns the etcd operations that give up write priority, if it was requested. The caller
   * must send them unless it has appended an entry, since an entry also ends the priority.
   */
  resetConflicts(): IRequestOp[] {
    const release = this.#hasAskedForPriority ? [put(this.#keyspace.keys.priority, `${this.#sid} 0`)] : [];
    this.#conflicts = 0;
    this.#hasAskedForPriority = false;
    return release;
  }

  /**
   * The etcd operations that request write priority, or none if this server is not starving. The priority must last
   * long enough to catch up and try again, so the time requested grows for as long as the conflicts go on.
   */
  #askForPriority(): IRequestOp[] {
    const milliseconds = Math.min(
      Math.max(performance.now() - this.#firstConflictAt, LEAST_PRIORITY_MS),
      LONGEST_PRIORITY_MS,
    );
    this.#hasAskedForPriority ||= this.isStarving;
    return this.isStarving ? [put(this.#keyspace.keys.priority, `${this.#sid} ${Math.ceil(milliseconds)}`)] : [];
  }

  /**
   * If this server is starving, keeps renewing its write priority during a long attempt, such as a conversion's upload.
   * Returns a function that stops the renewals.
   */
  keepPriority(): () => void {
    // A failed renewal is ignored, whatever the cause: it can only cost this server another conflict.
    const renew = (): unknown => this.#keyspace.transact({ success: this.#askForPriority() }).catch(() => {});
    const timer = this.isStarving ? setInterval(renew, RENEWAL_MS) : undefined;
    return () => clearInterval(timer);
  }

  /**
   * Appends `entry` at the position `next`, provided that the head is still `previous`. `extraOperations` are part of
   * the same etcd transaction. Resolves once etcd has the entry. Any error but `CommitInDoubt` means that etcd does not
   * have the entry, and never will.
   */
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
    // `mayBeInFlight` is true once an attempt has gone unanswered. That attempt may have taken effect, or may yet.
    for (let mayBeInFlight = false; ; await sleep(RETRY_MS)) {
      let refusal: unknown;
      try {
        const response = await this.#keyspace.transact(request).catch(async (error) => {
          if (!isRefusal(error)) throw error;
          refusal = error;
          // etcd reports the write that exceeds its quota as refused, although it applies it. So read the receipt.
          return /space exceeded/.test(error.message)
            ? { ...(await this.#keyspace.transactWithRetry({ success: [get(receipt)] })), succeeded: false }
            : undefined;
        });
        if (response && (response.succeeded || isReceiptForEntry(valuesOf(response)[0]))) break;
      } catch {
        // Any error here leaves the outcome unknown, so the only safe course is to send the request again.
        mayBeInFlight = true;
        if (performance.now() < this.givesUpAt) continue;
        throw new CommitInDoubt();
      }
      if (!mayBeInFlight) throw refusal ?? this.recordConflict();
      // After a very long time, the receipt of an earlier attempt may have been deleted, so its absence proves nothing.
      if (performance.now() > this.givesUpAt || Date.now() - start > RECEIPT_MS / 2) throw new CommitInDoubt();
      // If the head has moved, no earlier attempt can succeed any more. A refusal does not show that, so try again.
      if (!refusal) throw this.recordConflict();
    }
    this.resetConflicts();
  }
}
