// A server's heartbeat. Each beat renews the server's lease in etcd, finds out whether etcd has a quorum, reads the
// head of the log, and claims the leader's key if no server has it.

import { once } from 'node:events';
import { hostname } from 'node:os';
import process from 'node:process';
import { randomUuid } from '../values/uuid.js';
import { isRefusal } from './etcd.js';
import { type Keyspace, RETRY_MS } from './keyspace.js';
import { foundBy, get, isAbsent, type Position, parsePosition, put } from './layout.js';

/** The shortest lease that etcd grants with its default election timeout. */
const LEASE_SECONDS = 2;
/** A leader counts on only this fraction of its lease, in case its clock runs slower than etcd's. */
const LEASE_FRACTION = 0.9;
/** The pause after a successful beat. */
const BEAT_MS = 300;
const CALL_MS = 1000;
/** How long after the last successful beat a quorum is assumed. It is longer than an election within etcd takes. */
const QUORUM_MS = 4000;

/**
 * Holds a server's lease and its leadership. The server is in one of these states:
 * - Without a lease: at the start, and after the lease has expired or been revoked. Each beat asks for a new lease, and
 *   registers the server under `servers/` with it.
 * - Follower: the server has a lease. A beat that finds the leader's key absent claims the key, unless `isIneligible`
 *   is set.
 * - Leader: the leader's key is attached to this server's lease. Each successful beat extends `#leadsUntil`, and the
 *   leadership ends by itself at that time. Setting `isIneligible` ends it at once, and the next beat then revokes the
 *   lease, so that etcd deletes the key.
 * - Stopped: after `stop`, which revokes the lease. No further beat starts.
 *
 * The quorum is tracked separately. It is lost when the last beat has failed and none has succeeded for `QUORUM_MS`,
 * and the next successful beat restores it.
 */
export class Heartbeat {
  /** This server's id, which is new each time that the database is opened. */
  readonly sid = randomUuid();
  /** The leader's server id, as the last successful beat found it. */
  leader: string | undefined;
  /** Why the last beat failed. Undefined if it succeeded. */
  fault: string | undefined;
  /** Set by `Cluster` while this server cannot apply the log, and so must not lead. */
  isIneligible = false;
  readonly #keyspace: Keyspace;
  #lease: string | undefined;
  /** When the leadership ends unless a beat extends it, by `performance.now()`. */
  #leadsUntil = 0;
  #quorumUntil = 0;
  /** Ends the pause between two beats. */
  #wake = (): void => {};
  #isBeatRequested = false;
  #isStopped = false;

  constructor(keyspace: Keyspace) {
    this.#keyspace = keyspace;
  }

  /** True if the last beat succeeded, or if any did within `QUORUM_MS`. */
  get hasQuorum(): boolean {
    return this.fault === undefined || performance.now() < this.#quorumUntil;
  }

  /** Reads the clock, so that a process that has been paused knows at once that its leadership has run out. */
  get isLeader(): boolean {
    return performance.now() < this.#leadsUntil && !this.isIneligible;
  }

  /** Renews the lease. Returns how many seconds it now lasts, or 0 if it has expired. */
  #renew(ID: string): Promise<number> {
    return this.#keyspace.etcd.call(CALL_MS, async ({ leaseClient }, options) => {
      const stream = await leaseClient.leaseKeepAlive(options);
      stream.write({ ID });
      const [{ TTL }] = await once(stream as unknown as NodeJS.EventEmitter, 'data').finally(() => stream.end());
      return Number(TTL);
    });
  }

  /** Gets a new lease, and registers this server with it. Returns how many seconds the lease lasts. */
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

  /** Gives up the lease. etcd then deletes this server's registration, and the leader's key if this server has it. */
  async #revoke(): Promise<void> {
    const ID = this.#lease;
    this.#leadsUntil = 0;
    this.#lease = undefined;
    if (ID)
      await this.#keyspace.etcd.call(CALL_MS, ({ leaseClient }, options) => leaseClient.leaseRevoke({ ID }, options));
  }

  /** Runs one beat, and returns the head of the log if etcd has one. Rejects if etcd or its quorum is out of reach. */
  async beat(): Promise<Position | undefined> {
    const { keys } = this.#keyspace;
    const start = performance.now();
    if (this.isIneligible && this.leader === this.sid) await this.#revoke();
    const renewed = this.#lease ? await this.#renew(this.#lease) : 0;
    // An etcd whose storage is full refuses a new lease, but still has its quorum, so the beat goes on without a lease.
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
    // The time counts from before the renewal was sent, so that the leadership ends before the lease does.
    this.#leadsUntil = ownsLeaderKey && !this.#isStopped ? start + 1000 * seconds * LEASE_FRACTION : 0;
    this.#quorumUntil = performance.now() + QUORUM_MS;
    this.fault = undefined;
    return head && parsePosition(head.value);
  }

  /**
   * Beats until `stop`, and calls `onBeat` after each beat. Its argument is the head of the log, null if etcd has no
   * head, or undefined if the beat has failed. `onBeat` is also called, with no argument, when the leadership runs out.
   */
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

  /** Starts the next beat now or, if a beat is under way, soon after that beat. */
  beatNow(): void {
    this.#isBeatRequested = true;
    this.#wake();
  }

  /** Stops the beats and revokes the lease, so that another server can lead at once. */
  async stop(): Promise<void> {
    this.#isStopped = true;
    this.#wake();
    // Any failure is ignored, since a lease that is not revoked expires by itself.
    await this.#revoke().catch(() => {});
  }
}
