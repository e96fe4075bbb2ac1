// A server's heartbeat. Each beat renews the server's lease in etcd, finds out whether etcd has a quorum, reads the
// head of the log, and claims the leader's key if no server has it.

import { randomInt } from 'node:crypto';
import { hostname } from 'node:os';
import process from 'node:process';
import { isFull, isRefusal } from './etcd/fault.js';
import { type KeyValue, LEASE_GRANT, LEASE_KEEP_ALIVE, LEASE_REVOKE } from './etcd/messages.js';
import type { Follower } from './follower.js';
import type { Keyspace } from './keyspace.js';
import { get, hasValue, isAbsent, type Position, parsePosition, put } from './layout.js';
import type { LeaseKeeper } from './lease-keeper.js';
import { leadershipEnd, sharedNow } from './lease-state.js';
import { retryMs } from './timers.js';

/**
 * A server that is further behind than this many entries leaves the leader's key to the others until it has caught up.
 */
const MOST_ENTRIES_BEHIND = 16;

/**
 * Holds a server's lease and its leadership. The server is in one of these states:
 * - Without a lease: at the start, and after the lease has expired or been revoked. Each beat asks for a new lease, and
 *   registers the server under `servers/` with it.
 * - Follower: the server has a lease. A beat that finds the leader's key absent claims the key, unless `isIneligible`
 *   is set, the server is far behind, or etcd has another cluster's data.
 * - Leader-elect: the leader's key is attached to this server's lease, but its rows have not reached the head as it was
 *   when the key was claimed. It does not call itself the leader yet.
 * - Leader: each successful beat extends `#leadsUntil`, as does the lease worker, and the leadership ends by itself at
 *   that time. Setting `isIneligible` ends it at once, and the next beat then revokes the lease, so that etcd deletes
 *   the key.
 * - Stopped: after `stop`, which revokes the lease. No further beat starts.
 *
 * The quorum is tracked separately. It is lost when the last beat has failed and none has succeeded for `quorumMs`, and
 * the next successful beat restores it.
 */
export class Heartbeat {
  /** The leader's server id, as the last successful beat found it. */
  leader: string | undefined;
  /** Why the last beat failed. Undefined if it succeeded. */
  fault: string | undefined;
  /** Set by `Cluster` while this server cannot apply the log, and so must not lead. */
  isIneligible = false;
  readonly #keyspace: Keyspace;
  readonly #sid: string;
  readonly #follower: Follower;
  readonly #keeper: LeaseKeeper;
  /** The lease's id, or 0. */
  #lease = 0;
  /**
   * When the leadership ends unless it is extended, by `sharedNow`. It is 0 unless this server has the leader's key.
   */
  #leadsUntil = 0;
  /** The index that the rows must reach before this server leads. */
  #leadsFromIndex = 0;
  #quorumUntil = 0;
  /** Ends the pause between two beats. */
  #wake = (): void => {};
  #isBeatRequested = false;
  #isStopped = false;

  constructor(keyspace: Keyspace, sid: string, follower: Follower, keeper: LeaseKeeper) {
    this.#keyspace = keyspace;
    this.#sid = sid;
    this.#follower = follower;
    this.#keeper = keeper;
  }

  /** True if the last beat succeeded, or if any did within `quorumMs`. */
  get hasQuorum(): boolean {
    return this.fault === undefined || performance.now() < this.#quorumUntil;
  }

  /** For how many more milliseconds this server is sure to have the leader's key. */
  get #leadsForMs(): number {
    return this.#leadsUntil && Math.max(this.#leadsUntil, this.#keeper.leadsUntil(this.#lease)) - sharedNow();
  }

  /** Reads the clock, so that a process that has been paused knows at once that its leadership has run out. */
  get isLeader(): boolean {
    return this.#leadsForMs > 0 && !this.isIneligible && this.#follower.position.index >= this.#leadsFromIndex;
  }

  #setLease(id: number): void {
    this.#leadsUntil = 0;
    this.#lease = id;
    this.#keeper.lease = id;
  }

  /** Gets a new lease, and registers this server with it. Returns how many seconds the lease lasts. */
  async #grant(): Promise<number> {
    const { etcd, keys } = this.#keyspace;
    const { leaseSeconds, quickCallMs } = etcd.timers;
    this.#setLease(0);
    // The id is chosen here, because one that etcd chose would be too large for a number.
    const id = randomInt(1, 2 ** 48);
    const { seconds } = await etcd.call(LEASE_GRANT, { id, seconds: leaseSeconds }, quickCallMs);
    const description = JSON.stringify({ host: hostname(), pid: process.pid });
    await this.#keyspace.transact({ success: [put(keys.servers + this.#sid, description, id)] }, quickCallMs);
    this.#setLease(id);
    return seconds;
  }

  /** Gives up the lease. etcd then deletes this server's registration, and the leader's key if this server has it. */
  async #revoke(): Promise<void> {
    const [{ etcd }, lease] = [this.#keyspace, this.#lease];
    this.#setLease(0);
    if (lease) await etcd.call(LEASE_REVOKE, lease, etcd.timers.quickCallMs);
  }

  #mayClaim([[head], [leader], [cluster]]: KeyValue[][]): boolean {
    if (leader || !head || !this.#lease || this.isIneligible || this.#isStopped) return false;
    const { cid, position } = this.#follower;
    return (
      cluster?.value.includes(cid) && Math.abs(parsePosition(head.value).index - position.index) <= MOST_ENTRIES_BEHIND
    );
  }

  /** Runs one beat, and returns the head of the log if etcd has one. Rejects if etcd or its quorum is out of reach. */
  async beat(): Promise<Position | undefined> {
    const { keys, etcd } = this.#keyspace;
    const { quickCallMs, quorumMs } = etcd.timers;
    const start = sharedNow();
    if (this.isIneligible && this.leader === this.#sid) await this.#revoke();
    const renewed = this.#lease && (await etcd.call(LEASE_KEEP_ALIVE, this.#lease, quickCallMs)).seconds;
    // An etcd whose storage is full refuses a new lease, but still has its quorum, so the beat goes on without a lease.
    const seconds =
      renewed > 0 ? renewed : await this.#grant().catch((error) => (isFull(error) ? 0 : Promise.reject(error)));
    const wanted = [keys.head, keys.leader, keys.cluster];
    let { found } = await this.#keyspace.read(wanted, quickCallMs);
    if (this.#mayClaim(found)) {
      const claim = {
        compare: [isAbsent(keys.leader), hasValue(keys.cluster, found[2][0].value)],
        success: [put(keys.leader, this.#sid, this.#lease), ...wanted.map(get)],
        failure: wanted.map(get),
      };
      found = await this.#keyspace.transact(claim, quickCallMs).then(
        (response) => response.found.slice(-wanted.length),
        (error) => (isFull(error) ? found : Promise.reject(error)),
      );
    }
    const [[value], [leader]] = found;
    const head = value && parsePosition(value.value);
    this.leader = leader?.value.toString();
    const ownsLeaderKey = leader?.lease === this.#lease && this.#lease !== 0 && !this.#isStopped;
    // Others may have committed while this server was not sure to lead. The index falls only if etcd has been restored.
    const headIndex = head?.index ?? Number.POSITIVE_INFINITY;
    this.#leadsFromIndex = this.#leadsForMs > 0 ? Math.min(this.#leadsFromIndex, headIndex) : headIndex;
    // The time counts from before the renewal was sent, so that the leadership ends before the lease does.
    this.#leadsUntil = ownsLeaderKey ? leadershipEnd(start, seconds) : 0;
    this.#quorumUntil = performance.now() + quorumMs;
    this.fault = undefined;
    return head;
  }

  /**
   * Beats until `stop`, and calls `onBeat` after each beat. Its argument is the head of the log, null if etcd has no
   * head, or undefined if the beat has failed. `onBeat` is also called, with no argument, when the leadership runs out.
   */
  async run(onBeat: (head?: Position | null) => void): Promise<void> {
    let expiry: NodeJS.Timeout | undefined;
    for (let failures = 0; !this.#isStopped; ) {
      this.#isBeatRequested = false;
      let head: Position | null | undefined;
      let pauseMs = this.#keyspace.etcd.timers.beatMs;
      try {
        head = (await this.beat()) ?? null;
        failures = 0;
      } catch (error) {
        this.fault = (error as Error).message;
        pauseMs = retryMs(++failures, isRefusal(error));
      }
      clearTimeout(expiry);
      if (this.#isStopped) return;
      if (this.#leadsForMs > 0) expiry = setTimeout(onBeat, this.#leadsForMs + 2).unref();
      onBeat(head);
      await new Promise<void>((resolve) => {
        const timer = setTimeout(resolve, this.#isBeatRequested && !this.fault ? retryMs(1) : pauseMs);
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
