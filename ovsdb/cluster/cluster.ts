// The log of a clustered database, which is kept in etcd. Every server of the cluster has all the rows, and any server
// may commit. docs/ovsdb-cluster.md describes the protocol.

import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from '../../bindings/diagnostics/index.js';
import type { Engine } from '../engine/engine.js';
import { AppendConflict, CommitInDoubt, type Log, type Membership } from '../engine/log.js';
import type { ReadView } from '../rows/read-view.js';
import type { Commit } from '../transactions/commit.js';
import { OvsdbError } from '../values/error.js';
import { randomUuid } from '../values/uuid.js';
import { Appender } from './appender.js';
import { EtcdFault } from './etcd.js';
import { type Follower, headerOf } from './follower.js';
import { Heartbeat } from './heartbeat.js';
import { installImage, uploadImage } from './images.js';
import type { Keyspace } from './keyspace.js';
import {
  type EntryHeader,
  foundBy,
  get,
  PART_BYTES,
  type Position,
  parsePosition,
  remove,
  under,
  valuesOf,
} from './layout.js';
import { Trimmer } from './trimmer.js';
import { WritePriority } from './write-priority.js';

/** How long a database that is closing waits for the outcome of a commit. */
const CLOSING_MS = 2000;
/** The pause before a watch that has ended is started again. */
const REWATCH_MS = 200;
/** The timeout of a call to etcd that carries little data. */
const QUICK_CALL_MS = 1000;

const clusterError = (details: string): OvsdbError => new OvsdbError('cluster error', details);

/**
 * One server's membership of a cluster. It is the engine's log, and coordinates the parts that talk to etcd.
 *
 * A member is in one of these states:
 * - Starting: `openCluster` is loading the rows. `start` ends this state with the first successful heartbeat.
 * - Connected: the member commits. `Heartbeat` decides whether the member is the leader or a follower. Only the leader
 *   trims the log without being asked.
 * - Without a quorum: heartbeats have been failing for some seconds (`Heartbeat.hasQuorum` is false). The next
 *   successful heartbeat ends this state.
 * - Unable to catch up: etcd answers, but its log cannot be applied, for example because the heap is too small
 *   (`#catchUpError` is set). The member gives up any leadership. Each successful heartbeat makes it try again, and a
 *   catch-up that succeeds ends this state.
 * - Closing: after `interrupt`, a commit that is under way has `CLOSING_MS` in which to learn its outcome.
 * - Closed: after `close`, the member ignores watch events and no longer catches up.
 *
 * A member can be without a quorum and unable to catch up at once, so the two have separate fields. In either state
 * `isConnected` is false: the member refuses commits, and still answers reads.
 */
export class Cluster implements Log, Membership {
  readonly keepsEphemeral = true;
  readonly membership = this;
  readonly #keyspace: Keyspace;
  readonly #engine: Engine;
  readonly #follower: Follower;
  readonly #log: Logger;
  readonly #heartbeat: Heartbeat;
  readonly #appender: Appender;
  readonly #trimmer: Trimmer;
  readonly #priority: WritePriority;
  /** Why this server cannot apply the log to its rows. Undefined if it can. */
  #catchUpError: string | undefined;
  /** Set while a catch-up is queued in the engine and has not started. Further requests merge into that catch-up. */
  #queuedCatchUp: { readsEtcd: boolean } | undefined;
  /** Set between `rewrite` and `afterRewrite`. It moves the follower to the image that the conversion has stored. */
  #startFromConverted: (() => void) | undefined;
  /** For each job that `confirm` has found to have run on stale rows: the index that the rows must reach. */
  readonly #requiredIndexes = new WeakMap<object, number>();
  /** The state that was last logged, so that only changes are logged. */
  #loggedState = '';
  #isClosed = false;

  constructor(keyspace: Keyspace, engine: Engine, follower: Follower, log: Logger, threads: number) {
    this.#keyspace = keyspace;
    this.#engine = engine;
    this.#follower = follower;
    this.#log = log;
    this.#heartbeat = new Heartbeat(keyspace);
    this.#appender = new Appender(keyspace, this.sid);
    this.#trimmer = new Trimmer(keyspace, engine, follower, threads);
    this.#priority = new WritePriority(engine, this.sid);
  }

  /** Starts the watch and the heartbeat. Waits for a first beat, so that `_Server` is accurate from the start. */
  async start(): Promise<void> {
    await this.#heartbeat.beat();
    this.#follower.onAdvance = () => this.#announce();
    void this.#watch();
    void this.#heartbeat.run((head) => this.#onBeat(head));
  }

  get cid(): string {
    return this.#follower.cid;
  }

  get sid(): string {
    return this.#heartbeat.sid;
  }

  get index(): number {
    return this.#follower.position.index;
  }

  get isConnected(): boolean {
    return this.#heartbeat.hasQuorum && this.#catchUpError === undefined;
  }

  get isLeader(): boolean {
    return this.#heartbeat.isLeader;
  }

  /** Why this server is not connected. Undefined if it is. */
  get fault(): string | undefined {
    return this.isConnected ? undefined : (this.#catchUpError ?? this.#heartbeat.fault);
  }

  #tryLog(level: 'info' | 'warn', message: string): void {
    try {
      this.#log[level](message);
    } catch {
      // Logging throws once this thread has detached from the heap, and the database is then about to close. Every
      // error is ignored, because this runs in the background, and there is nowhere else to report it.
    }
  }

  /** Logs any change of state, and tells the engine's observers that the membership may have changed. */
  #announce(): void {
    if (this.#isClosed) return;
    const state = this.isConnected ? `connected, as ${this.isLeader ? 'the leader' : 'a follower'}` : 'not connected';
    if (state !== this.#loggedState)
      this.#tryLog('info', `${this.#keyspace.name}: ${state}${this.fault ? `: ${this.fault}` : ''}`);
    this.#loggedState = state;
    for (const observer of this.#engine.observers) observer.onMembership?.();
  }

  /**
   * `head` is the head of the log. It is null if etcd has no head, and undefined if the beat has failed or if the call
   * only reports that the leadership has run out.
   */
  #onBeat(head: Position | null | undefined): void {
    const hasReachedEtcd = head !== undefined;
    const isAtHead = head?.id === this.#follower.position.id;
    if (hasReachedEtcd && (!isAtHead || this.#catchUpError)) this.#catchUp(true);
    if (this.isLeader)
      this.#trimmer
        .trimIfDue()
        .catch(
          (error) => this.#isClosed || this.#tryLog('warn', `${this.#keyspace.name} was not trimmed: ${error.message}`),
        );
    if (!this.isConnected) this.#engine.refuseQueued(this.#notConnectedError());
    this.#announce();
  }

  /**
   * Watches the database's `live/` keys until the member closes. Each new watch starts with a catch-up, since entries
   * may have been appended while there was no watch.
   */
  async #watch(): Promise<void> {
    const { etcd, keys } = this.#keyspace;
    const { key, range_end } = under(keys.live);
    for (; !this.#isClosed; await sleep(REWATCH_MS, undefined, { ref: false })) {
      // A watch rejects only if no connection can be made. The heartbeat then meets the same error, and reports it.
      await etcd
        .watch(
          key,
          range_end,
          () => this.#catchUp(true),
          (key, value) => this.#onWatchEvent(key, value),
        )
        .catch(() => {});
    }
  }

  /** Handles a change of a watched key. `value` is undefined if the key has been deleted. */
  #onWatchEvent(key: string, value: Buffer | undefined): void {
    const { keys } = this.#keyspace;
    if (key === keys.leader) this.#heartbeat.beatNow();
    if (!value || this.#isClosed) return;
    try {
      if (key === keys.priority) this.#priority.onRequest(value);
      if (key === keys.image) this.#follower.onImage(JSON.parse(value.toString()));
      if (!key.startsWith(keys.log)) return;
      const { sid } = headerOf(value);
      if (sid === this.sid) return;
      this.#follower.bufferEntry(Number(key.slice(keys.log.length)), value);
      if (!this.#catchUpError) this.#catchUp(false);
      this.#priority.onEntry(sid);
    } catch {
      // The value is not one that a server writes. Every error is ignored, because the watch only saves time: catching
      // up reads the log and the image from etcd again, and reports what is wrong with them.
    }
  }

  /**
   * Queues an exclusive task that applies new entries to the rows. With `readsEtcd`, the task asks etcd for entries
   * even if the watch seems to have missed none.
   */
  #catchUp(readsEtcd: boolean): void {
    if (this.#queuedCatchUp) {
      this.#queuedCatchUp.readsEtcd ||= readsEtcd;
      return;
    }
    const queued = { readsEtcd };
    this.#queuedCatchUp = queued;
    void this.#engine.runExclusive(async () => {
      this.#queuedCatchUp = undefined;
      if (this.#isClosed) return;
      try {
        await this.#follower.catchUp(queued.readsEtcd);
        this.#catchUpError = undefined;
      } catch (error) {
        // A failed call to etcd is left for the heartbeat to report.
        if (!(error instanceof EtcdFault)) this.#catchUpError = (error as Error).message;
      }
      this.#heartbeat.isIneligible = this.#catchUpError !== undefined;
      this.#announce();
    });
  }

  #notConnectedError(): OvsdbError {
    return clusterError(`nothing is committed while this server is not connected: ${this.fault}`);
  }

  /**
   * Runs `step`, which tries to append an entry after the position `previous`. Throws `CommitInDoubt` if the outcome is
   * unknown. Any other error means that nothing was appended: `AppendConflict` if another server was first, and
   * otherwise a "cluster error".
   */
  async #moveHead(step: (previous: Position) => Promise<void>): Promise<void> {
    if (!this.isConnected) throw this.#notConnectedError();
    const stopRenewing = this.#appender.keepPriority();
    try {
      // If the watch has already brought the next entry, the append is sure to conflict, so it is not sent. A starving
      // server sends it all the same, because the failed append carries its request for write priority.
      if (this.#follower.hasNext && !this.#appender.isStarving) throw this.#appender.recordConflict();
      await step(this.#follower.position);
    } catch (error) {
      if (!(error instanceof AppendConflict || error instanceof CommitInDoubt))
        throw clusterError((error as Error).message);
      this.#catchUp(!this.#follower.hasNext);
      throw error;
    } finally {
      stopRenewing();
    }
  }

  /**
   * Waits for an append whose entry refers to the parts under `prefix`, and deletes those parts if the append has
   * certainly failed. If the outcome is in doubt, the parts must stay, since the entry may be in the log.
   */
  async #discardPartsOnFailure(prefix: string, appending: Promise<void>): Promise<void> {
    await appending.catch((error) => {
      if (!(error instanceof CommitInDoubt)) void this.#keyspace.discard(prefix);
      throw error;
    });
  }

  /**
   * Appends the commits as one entry, and gives each commit its id. A large entry's body is uploaded first, in parts.
   */
  append(commits: readonly Commit[]): Promise<void> | undefined {
    const lines: string[] = [];
    let id = '';
    for (const commit of commits) {
      id = randomUuid();
      commit.id = id;
      lines.push(`${id} ${commit.record}`);
    }
    return this.#moveHead(async (previous) => {
      const next = { index: previous.index + 1, id };
      const body = Buffer.from(lines.join('\n'));
      const header: EntryHeader = { id, previous: previous.id, sid: this.sid };
      if (body.length <= PART_BYTES) {
        await this.#appender.append(previous, next, Buffer.concat([Buffer.from(`${JSON.stringify(header)}\n`), body]));
      } else {
        const prefix = this.#keyspace.keys.parts('entry', next.index, id);
        const parts = await this.#keyspace.upload(prefix, [body]);
        await this.#discardPartsOnFailure(
          prefix,
          this.#appender.append(previous, next, `${JSON.stringify({ ...header, parts })}\n`),
        );
      }
      this.#follower.advance(next, body.length);
    });
  }

  /**
   * Checks that jobs which might have written, but have not, ran on up-to-date rows. Rejects with `AppendConflict` if
   * they may not have, so that the engine runs them again.
   *
   * A job's rows need only reach a head that was read after the job arrived. If they had to reach the latest head, a
   * busy writer on another server could keep the job from ever finishing.
   */
  confirm(jobs: readonly object[]): Promise<void> | undefined {
    const hasRunOnFreshRows = (job: object): boolean =>
      (this.#requiredIndexes.get(job) ?? Number.POSITIVE_INFINITY) <= this.index;
    if (jobs.every(hasRunOnFreshRows)) return undefined;
    if (!this.isConnected) throw this.#notConnectedError();
    return this.#keyspace
      .transact({ success: [get(this.#keyspace.keys.head), ...this.#appender.resetConflicts()] }, QUICK_CALL_MS)
      .then(
        (response) => {
          const [value] = valuesOf(response);
          const head = value && parsePosition(value);
          if (head?.id === this.#follower.position.id) return;
          for (const job of jobs)
            if (head && head.index > this.index && !this.#requiredIndexes.has(job))
              this.#requiredIndexes.set(job, head.index);
          this.#catchUp(true);
          throw new AppendConflict();
        },
        () => {
          // The head could not be read. The jobs run again until a read succeeds or this server is disconnected.
          throw new AppendConflict();
        },
      );
  }

  /** Stores the converted rows as an image, and appends an entry that tells the other servers to load that image. */
  rewrite(readView: ReadView): Promise<void> {
    return this.#moveHead(async (previous) => {
      const image = await uploadImage(this.#keyspace, readView, { index: previous.index + 1, id: randomUuid() }, 0);
      const header: EntryHeader = { id: image.id, previous: previous.id, sid: this.sid, isImage: true };
      const appending = this.#appender.append(
        previous,
        image,
        `${JSON.stringify(header)}\n`,
        installImage(this.#keyspace, image, previous.index),
      );
      await this.#discardPartsOnFailure(this.#keyspace.keys.parts('image', image.index, image.name), appending);
      this.#startFromConverted = () => this.#follower.startFrom(image);
    });
  }

  afterRewrite(): void {
    this.#startFromConverted?.();
    this.#startFromConverted = undefined;
  }

  compact(): Promise<void> {
    return this.#trimmer.trim();
  }

  /** The text for the command `cluster/status`. It lists no servers if etcd does not answer. */
  async describe(): Promise<string> {
    const { keys, etcd, name } = this.#keyspace;
    const short = (uuid: string): string => uuid.slice(0, 4);
    const servers = await this.#keyspace
      .transact({ success: [{ request_range: under(keys.servers) }] }, QUICK_CALL_MS)
      .then(
        (response) => foundBy(response)[0],
        () => [],
      );
    const { leader } = this.#heartbeat;
    const otherLeader = leader && leader !== this.sid && this.isConnected ? short(leader) : 'unknown';
    const lines = [
      short(this.sid),
      `Name: ${name}`,
      `Cluster ID: ${short(this.cid)} (${this.cid})`,
      `Server ID: ${short(this.sid)} (${this.sid})`,
      `Status: ${this.isConnected ? 'cluster member' : `disconnected from the cluster (${this.fault})`}`,
      `Role: ${this.isLeader ? 'leader' : 'follower'}`,
      `Leader: ${this.isLeader ? 'self' : otherLeader}`,
      `Log: [${this.#follower.image?.index}, ${this.index}]`,
      `Etcd: ${etcd.members.map((member) => (member === etcd.member ? `${member} (in use)` : member)).join(' ')}`,
      'Servers:',
      ...servers.map(({ key, value }) => {
        const [sid, { host, pid }] = [key.toString().slice(keys.servers.length), JSON.parse(value.toString())];
        return `    ${short(sid)} (${short(sid)} on ${host}, pid ${pid})${sid === this.sid ? ' (self)' : ''}`;
      }),
    ];
    return `${lines.join('\n')}\n`;
  }

  /** Limits every wait for etcd to `CLOSING_MS` from now, and stops holding batches back for another server. */
  interrupt(): void {
    this.#appender.givesUpAt = performance.now() + CLOSING_MS;
    this.#priority.end();
    setTimeout(() => this.#keyspace.etcd.close(), CLOSING_MS).unref();
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#priority.end();
    await this.#heartbeat.stop();
    // Any failure is ignored, since a later trim deletes a receipt that is left behind.
    await this.#keyspace
      .transact({ success: [remove(this.#keyspace.keys.receipts + this.sid)] }, QUICK_CALL_MS)
      .catch(() => {});
    this.#keyspace.etcd.close();
    await this.#trimmer.idle;
  }
}
