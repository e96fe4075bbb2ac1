// Appends entries to the log in etcd.
//
// An append is one etcd transaction, on the condition that the head has not moved. It therefore takes effect at most
// once, and can be sent again until there is an answer. The transaction also writes this server's receipt, a key with
// the id of the server's last entry. If a repeated attempt finds that the head has moved, the receipt tells whether an
// earlier attempt moved it, even if the log has been trimmed since.
//
// If etcd refuses a repeated attempt, as it does when it is full, an earlier one might still take effect later. So an
// append also needs the server's fence key to be the one that the server last created. Deleting that key, which a full
// etcd allows, rules out all earlier attempts, and the receipt then gives the outcome.
//
// A missing receipt proves nothing if etcd has lost this cluster's data meanwhile, since that data may be found again.

import { setTimeout as sleep } from 'node:timers/promises';
import { AppendConflict, CommitInDoubt } from '../engine/log.js';
import { EtcdFault, isFull, isRefusal } from './etcd/fault.js';
import type { Operation, TxnRequest } from './etcd/messages.js';
import type { Keyspace } from './keyspace.js';
import { formatPosition, get, hasValue, type Position, put, valuesOf } from './layout.js';
import { retryMs } from './timers.js';

/** A receipt that a crashed server has left is kept for at least this long after it was written. */
export const RECEIPT_MS = 86_400_000;

/**
 * etcd never answers a request that was on its way to a leader that has died. So this many attempts to append an entry
 * of up to `SMALL_ENTRY_BYTES` get only a short time, and later ones more, in case etcd is just slow.
 */
const QUICK_ATTEMPTS = 4;
const SMALL_ENTRY_BYTES = 2 ** 16;

/**
 * How an attempt has ended, if it has not committed. After `unknown`, the attempt may have taken effect, or may yet.
 */
type Failure = { kind: 'conflict' } | { kind: 'refused' | 'unsent' | 'unknown'; error: EtcdFault };

interface Member {
  readonly cid: string;
  /** An append that cannot be sent is tried again for as long as this is true. */
  readonly isConnected: boolean;
}

export class Appender {
  /** The time, by `performance.now()`, after which `append` stops trying to learn an outcome. Set when closing. */
  givesUpAt = Number.POSITIVE_INFINITY;
  readonly #keyspace: Keyspace;
  readonly #receipt: string;
  readonly #fence: string;
  readonly #member: Member;
  /** The revision at which the fence key was created, unless the key is known or suspected to be gone. */
  #fenceRevision: number | undefined;

  constructor(keyspace: Keyspace, sid: string, member: Member) {
    this.#keyspace = keyspace;
    this.#receipt = keyspace.keys.receipts + sid;
    this.#fence = keyspace.keys.fence(sid);
    this.#member = member;
  }

  /** Returns the revision at which the fence key was created, and creates the key if need be. */
  async #raiseFence(): Promise<number> {
    for (let failures = 1; this.#fenceRevision === undefined; failures++) {
      try {
        const success = [put(this.#fence, `- ${Date.now()}`), get(this.#fence)];
        const { found } = await this.#keyspace.transact({ success }, this.#timeoutOf(failures, 0));
        this.#fenceRevision = found[1][0].createdAt;
      } catch (error) {
        if (!(error instanceof EtcdFault) || isRefusal(error) || !this.#goesOn) throw error;
        await sleep(retryMs(failures));
      }
    }
    return this.#fenceRevision;
  }

  #timeoutOf(attempt: number, bytes: number): number {
    const { quickCallMs, callMs } = this.#keyspace.etcd.timers;
    return attempt <= QUICK_ATTEMPTS && bytes <= SMALL_ENTRY_BYTES ? quickCallMs : callMs;
  }

  get #goesOn(): boolean {
    return this.#member.isConnected && performance.now() < this.givesUpAt;
  }

  /** Sends the append once. Returns `undefined` if this or an earlier attempt has committed the entry with this id. */
  async #attempt(
    request: TxnRequest,
    id: string,
    mayBeInFlight: boolean,
    milliseconds: number,
  ): Promise<Failure | undefined> {
    const keyspace = this.#keyspace;
    const hasCommitted = (receipt: Buffer | undefined, cluster: Buffer | undefined): boolean => {
      if (receipt?.toString().startsWith(id)) return true;
      if (mayBeInFlight && !cluster?.includes(this.#member.cid)) throw new CommitInDoubt();
      return false;
    };
    let refusal: EtcdFault | undefined;
    try {
      const response = await keyspace.transact(request, milliseconds).catch((error) => {
        if (!isRefusal(error)) throw error;
        refusal = error;
      });
      if (response?.succeeded) return undefined;
      if (response) {
        const [[receipt], [fence], [cluster]] = response.found;
        if (fence?.createdAt !== this.#fenceRevision) this.#fenceRevision = undefined;
        return hasCommitted(receipt?.value, cluster?.value) ? undefined : { kind: 'conflict' };
      }
      if (mayBeInFlight) {
        this.#fenceRevision = undefined;
        await keyspace.delete({ key: this.#fence });
      }
      // etcd reports the write that exceeds its quota as refused, although it applies it.
      if (mayBeInFlight || isFull(refusal)) {
        const [receipt, cluster] = valuesOf(await keyspace.read([this.#receipt, keyspace.keys.cluster]));
        if (hasCommitted(receipt, cluster)) return undefined;
      }
      return { kind: 'refused', error: refusal as EtcdFault };
    } catch (error) {
      if (!(error instanceof EtcdFault)) throw new CommitInDoubt();
      return { kind: error.isUnsent && !refusal ? 'unsent' : 'unknown', error };
    }
  }

  /**
   * Appends `entry` at the position `next`, provided that the head is still `previous`. The operations in `also` are
   * part of the same etcd transaction, if it succeeds or if it fails. Resolves once etcd has the entry. Any error but
   * `CommitInDoubt` means that etcd does not have the entry, and never will.
   */
  async append(
    previous: Position,
    next: Position,
    entry: Buffer | string,
    also: Required<Omit<TxnRequest, 'compare'>>,
  ): Promise<void> {
    const { keys } = this.#keyspace;
    const start = Date.now();
    const success: Operation[] = [
      put(keys.head, formatPosition(next)),
      put(keys.entry(next.index), entry),
      put(this.#receipt, `${next.id} ${start}`),
      ...also.success,
    ];
    const createdAt = this.#fenceRevision ?? (await this.#raiseFence());
    const compare = [hasValue(keys.head, formatPosition(previous)), { key: this.#fence, createdAt }];
    const request = {
      compare,
      success,
      failure: [get(this.#receipt), get(this.#fence), get(keys.cluster), ...also.failure],
    };
    for (let mayBeInFlight = false, failures = 1; ; failures++) {
      const failure = await this.#attempt(request, next.id, mayBeInFlight, this.#timeoutOf(failures, entry.length));
      if (!failure) return;
      mayBeInFlight ||= failure.kind === 'unknown';
      // After a very long time, the receipt of an earlier attempt may have been deleted, so its absence proves nothing.
      if (mayBeInFlight && Date.now() - start > RECEIPT_MS / 2) throw new CommitInDoubt();
      if (failure.kind === 'conflict') throw new AppendConflict();
      if (failure.kind === 'refused' || (!mayBeInFlight && !this.#goesOn)) throw failure.error;
      if (performance.now() > this.givesUpAt) throw new CommitInDoubt();
      await sleep(retryMs(failures, isRefusal(failure.error)));
    }
  }

  /** Deletes this server's keys. Any failure is ignored, since a later trim deletes those that are left behind. */
  async close(): Promise<void> {
    const range = { key: this.#receipt, end: `${this.#receipt}0` };
    await this.#keyspace.delete(range, this.#keyspace.etcd.timers.quickCallMs).catch(() => {});
  }
}
