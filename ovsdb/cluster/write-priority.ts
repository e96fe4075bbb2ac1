// Keeps one server's writes from being starved by another's.
//
// The server that has just appended is the first to know the new head, so it could win every race to append, and a long
// transaction would lose to any other. A server that keeps having conflicts, or loses much work to one, therefore asks
// for write priority, and renews the request for as long as it needs it. The other servers then start no batch until
// that server's entry arrives or the requested time is up. Only fairness depends on this, not correctness.

import type { Engine } from '../engine/engine.js';
import type { Operation } from './etcd/messages.js';
import type { Keyspace } from './keyspace.js';
import { put } from './layout.js';

/** After this many conflicts in a row, a server asks for write priority. */
const MOST_CONFLICTS = 2;

/** The operation that asks for write priority for the server `sid`, for as long as a lease lasts. */
export const requestPriority = ({ keys, etcd }: Keyspace, sid: string): Operation =>
  put(keys.priority, `${sid} ${1000 * etcd.timers.leaseSeconds}`);

export class WritePriority {
  /** While this is set, a server that has asked for priority keeps it although it has no job yet. */
  isReserved = false;
  readonly #keyspace: Keyspace;
  readonly #engine: Engine;
  readonly #sid: string;
  readonly #onChange: (isStarving: boolean) => void;
  /** How many conflicts this server has had since it last appended. */
  #conflicts = 0;
  /** Set while this server is starving. */
  #renewalTimer: NodeJS.Timeout | undefined;
  /** The other server that has write priority, if any, and the function that lets this server's batches go on. */
  #holder: { sid: string; end: () => void } | undefined;

  /** `onChange` is told when this server starts and stops asking for priority. */
  constructor(keyspace: Keyspace, engine: Engine, sid: string, onChange: (isStarving: boolean) => void) {
    this.#keyspace = keyspace;
    this.#engine = engine;
    this.#sid = sid;
    this.#onChange = onChange;
  }

  get isStarving(): boolean {
    return this.#renewalTimer !== undefined;
  }

  /** The operations to add to an append, in case it has a conflict. */
  get onFailure(): Operation[] {
    return this.#conflicts + 1 >= MOST_CONFLICTS ? [requestPriority(this.#keyspace, this.#sid)] : [];
  }

  /** Sends an operation. Any failure is ignored, since it can only cost a conflict or a short wait. */
  #send(operation: Operation): Promise<unknown> {
    return this.#keyspace.transact({ success: [operation] }, this.#keyspace.etcd.timers.quickCallMs).catch(() => {});
  }

  /** Counts a conflict. `isCostly` means that it has thrown away a long transaction. */
  onConflict(isCostly = false): void {
    this.#conflicts += isCostly ? MOST_CONFLICTS : 1;
    if (this.#conflicts < MOST_CONFLICTS || this.isStarving) return;
    this.#renewalTimer = setInterval(() => {
      if (this.#engine.hasJobs || this.isReserved) void this.request();
      else this.release();
    }, this.#keyspace.etcd.timers.beatMs);
    this.#onChange(true);
  }

  request(): Promise<unknown> {
    return this.#send(requestPriority(this.#keyspace, this.#sid));
  }

  /** Ends a run of conflicts, and gives up any priority. */
  release(): void {
    this.#conflicts = 0;
    if (!this.isStarving) return;
    clearInterval(this.#renewalTimer);
    this.#renewalTimer = undefined;
    this.#onChange(false);
    // An entry ends the priority too, but a renewal that was sent during its append may come after it.
    void this.#send(put(this.#keyspace.keys.priority, `${this.#sid} 0`));
  }

  /** Handles a request for write priority, whose value is "SID MILLISECONDS". It replaces any earlier request. */
  onRequest(value: Buffer): void {
    const [sid, milliseconds] = value.toString().split(' ');
    const former = this.#holder;
    // A server that gives its priority up does not end another's.
    if (Number(milliseconds) === 0 && former?.sid !== sid) return;
    this.#holder = undefined;
    if (sid !== this.#sid && Number(milliseconds) > 0) {
      const timer = setTimeout(() => this.stopWaiting(), Number(milliseconds));
      const resume = this.#engine.holdBatches();
      const end = (): void => {
        clearTimeout(timer);
        resume();
      };
      this.#holder = { sid, end };
    }
    former?.end();
  }

  /** Handles an entry from the server `sid`, which ends the write priority if `sid` has it. */
  onEntry(sid: string): void {
    if (this.#holder?.sid === sid) this.stopWaiting();
  }

  /** Lets this server's batches go on. */
  stopWaiting(): void {
    this.#holder?.end();
    this.#holder = undefined;
  }
}
