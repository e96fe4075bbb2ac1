// A server's heartbeat. It keeps a lease, learns whether there is a quorum, and takes the leader's key when that is
// free.

import { once } from 'node:events';
import { hostname } from 'node:os';
import process from 'node:process';
import { randomUuid } from '../values/uuid.js';
import { isRefusal } from './etcd.js';
import { type Keyspace, RETRY_MS } from './keyspace.js';
import { foundBy, get, isAbsent, type Position, parsePosition, put } from './layout.js';

/** The least that etcd grants with its default election timeout. */
const LEASE_SECONDS = 2;
/** A leader gives up this much sooner than etcd could expire its lease, for clocks that run at different speeds. */
const LEASE_FRACTION = 0.9;
const BEAT_MS = 300;
const CALL_MS = 1000;
/** Longer than etcd takes to elect a leader of its own. */
const QUORUM_MS = 4000;

export class Heartbeat {
  readonly sid = randomUuid();
  /** The sid of the leader, as last heard. */
  leader: string | undefined;
  /** Why the last beat has failed, if it has. */
  fault: string | undefined;
  /** While this is set, the server cannot follow the log, and must not lead. */
  isIneligible = false;
  readonly #keyspace: Keyspace;
  #lease: string | undefined;
  #leadsUntil = 0;
  #quorumUntil = 0;
  #wake = (): void => {};
  #isBeatRequested = false;
  #isStopped = false;

  constructor(keyspace: Keyspace) {
    this.#keyspace = keyspace;
  }

  /** These go by the clock, so that a server that was paused knows at once. */
  get hasQuorum(): boolean {
    return this.fault === undefined || performance.now() < this.#quorumUntil;
  }

  get isLeader(): boolean {
    return performance.now() < this.#leadsUntil && !this.isIneligible;
  }

  /** The lease's seconds, which are 0 if it has expired. */
  #renew(ID: string): Promise<number> {
    return this.#keyspace.etcd.call(CALL_MS, async ({ leaseClient }, options) => {
      const stream = await leaseClient.leaseKeepAlive(options);
      stream.write({ ID });
      const [{ TTL }] = await once(stream as unknown as NodeJS.EventEmitter, 'data').finally(() => stream.end());
      return Number(TTL);
    });
  }

  async #grant(): Promise<number> {
    const { etcd, keys } = this.#keyspace;
    this.#leadsUntil = 0;
    this.#lease = undefined;
    const { ID, TTL } = await etcd.call(CALL_MS, ({ leaseClient }, options) =>
      leaseClient.leaseGrant({ TTL: LEASE_SECONDS }, options),
    );
    await this.#keyspace.transact(
      { success: [put(keys.servers + this.sid, JSON.stringify({ host: hostname(), pid: process.pid }), ID)] },
      CALL_MS,
    );
    this.#lease = ID;
    return Number(TTL);
  }

  async #revoke(): Promise<void> {
    const ID = this.#lease;
    this.#leadsUntil = 0;
    this.#lease = undefined;
    if (ID)
      await this.#keyspace.etcd.call(CALL_MS, ({ leaseClient }, options) => leaseClient.leaseRevoke({ ID }, options));
  }

  /** Returns the log's head, if there is one. */
  async beat(): Promise<Position | undefined> {
    const { keys } = this.#keyspace;
    const start = performance.now();
    if (this.isIneligible && this.leader === this.sid) await this.#revoke();
    const renewed = this.#lease ? await this.#renew(this.#lease) : 0;
    // A full etcd grants no lease, but still has its quorum.
    const seconds =
      renewed > 0 ? renewed : await this.#grant().catch((error) => (isRefusal(error) ? 0 : Promise.reject(error)));
    const reads = [get(keys.head), get(keys.leader)];
    let found = foundBy(await this.#keyspace.transact({ success: reads }, CALL_MS));
    if (found[1].length === 0 && this.#lease && !this.isIneligible && !this.#isStopped) {
      const claim = {
        compare: [isAbsent(keys.leader)],
        success: [put(keys.leader, this.sid, this.#lease), ...reads],
        failure: reads,
      };
      found = await this.#keyspace.transact(claim, CALL_MS).then(
        (response) => foundBy(response).slice(-2),
        (error) => (isRefusal(error) ? found : Promise.reject(error)),
      );
    }
    const [[head], [leader]] = found;
    this.leader = leader?.value.toString();
    const ownsLeaderKey = leader && leader.lease === this.#lease;
    // From before the renewal was sent, so that this ends before the lease does.
    this.#leadsUntil = ownsLeaderKey && !this.#isStopped ? start + 1000 * seconds * LEASE_FRACTION : 0;
    this.#quorumUntil = performance.now() + QUORUM_MS;
    this.fault = undefined;
    return head && parsePosition(head.value);
  }

  /** `onBeat` is called after each beat, with the head if it has succeeded; and when the leadership runs out. */
  async run(onBeat: (head?: Position | null) => void): Promise<void> {
    let expiry: NodeJS.Timeout | undefined;
    while (!this.#isStopped) {
      this.#isBeatRequested = false;
      const head = await this.beat().then(
        (head) => head ?? null,
        (error) => {
          this.fault = error.message;
          return undefined;
        },
      );
      clearTimeout(expiry);
      if (this.#isStopped) return;
      if (this.isLeader) expiry = setTimeout(onBeat, this.#leadsUntil - performance.now() + 2).unref();
      onBeat(head);
      await new Promise<void>((resolve) => {
        const timer = setTimeout(resolve, this.#isBeatRequested || this.fault ? RETRY_MS : BEAT_MS);
        this.#wake = () => resolve(clearTimeout(timer));
      });
    }
  }

  /** Has the next beat come now. */
  beatNow(): void {
    this.#isBeatRequested = true;
    this.#wake();
  }

  /** Lets another server lead at once. */
  async stop(): Promise<void> {
    this.#isStopped = true;
    this.#wake();
    await this.#revoke().catch(() => {});
  }
}
