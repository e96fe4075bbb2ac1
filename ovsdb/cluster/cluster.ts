// The log of a clustered database, which is kept in etcd. Every server of the cluster has all the rows, and any server
// may commit. docs/ovsdb-cluster.md describes the protocol.

import { setTimeout as sleep } from 'node:timers/promises';
import type { Engine } from '../engine/engine.js';
import { AppendConflict, CommitInDoubt, type Log, type Membership } from '../engine/log.js';
import type { ReadView } from '../rows/read-view.js';
import type { Commit } from '../transactions/commit.js';
import { OvsdbError } from '../values/error.js';
import { randomUuid } from '../values/uuid.js';
import { Appender } from './appender.js';
import { headerOf } from './entries.js';
import { EtcdFault, isFull } from './etcd/fault.js';
import type { KeyValue } from './etcd/messages.js';
import type { Follower } from './follower.js';
import { Heartbeat } from './heartbeat.js';
import { installImage, uploadImage } from './images.js';
import type { Keyspace } from './keyspace.js';
import { type EntryHeader, type Image, PART_BYTES, type Position, parsePosition, valuesOf } from './layout.js';
import { LeaseKeeper } from './lease-keeper.js';
import { Maintenance } from './maintenance.js';
import type { EtcdOptions } from './options.js';
import { describeCluster } from './status.js';
import { retryMs } from './timers.js';
import { Trimmer } from './trimmer.js';
import { Watch } from './watch.js';
import { WritePriority } from './write-priority.js';

/** How long a database that is closing waits for the outcome of a commit. */
const CLOSING_MS = 2000;
const FULL_ADVICE = 'Compact and defragment etcd, or raise its quota, and then run "etcdctl alarm disarm".';

export type ClusterLog = (level: 'info' | 'warn', message: string) => void;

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
 *   or the log is another cluster's (`#catchUpError` is set). The member gives up any leadership. Each successful
 *   heartbeat makes it try again, and a catch-up that succeeds ends this state.
 * - Closing: after `interrupt`, a commit that is under way has `CLOSING_MS` in which to learn its outcome.
 * - Closed: after `close`, the member ignores watch events and no longer catches up.
 *
 * A member can be without a quorum and unable to catch up at once, so the two have separate fields. In either state
 * `isConnected` is false: the member refuses commits, and still answers reads.
 */
export class Cluster implements Log, Membership {
  readonly keepsEphemeral = true;
  readonly membership = this;
  /** This server's id, which is new each time that the database is opened. */
  readonly sid = randomUuid();
  readonly log: ClusterLog;
  readonly #keyspace: Keyspace;
  readonly #engine: Engine;
  readonly #follower: Follower;
  readonly #keeper: LeaseKeeper;
  readonly #heartbeat: Heartbeat;
  readonly #watch: Watch;
  readonly #appender: Appender;
  readonly #trimmer: Trimmer;
  readonly #maintenance: Maintenance;
  readonly #priority: WritePriority;
  /** Why this server cannot apply the log to its rows. Undefined if it can. */
  #catchUpError: string | undefined;
  /** Why etcd has refused the last append, if that was because it is full. */
  #fullError: string | undefined;
  /** Set while a catch-up is queued in the engine and has not started. Further requests merge into that catch-up. */
  #queuedCatchUp: { readsEtcd: boolean; done: Promise<void> } | undefined;
  /** The image that `rewrite` has stored, for `afterRewrite`. */
  #converted: Image | undefined;
  /** For each job that `confirm` has found to have run on stale rows: the index that the rows must reach. */
  readonly #requiredIndexes = new WeakMap<object, number>();
  /** The rows have every commit that any server had answered by this time, by `performance.now()`. */
  #freshAsOf = 0;
  #refreshing: Promise<void> | undefined;
  /** The state that was last logged, so that only changes are logged. */
  #loggedState = '';
  /**
   * Whether the observers were last told that this server leads. Its clients believe that until they hear otherwise.
   */
  #isAnnouncedLeader = false;
  #isClosed = false;

  constructor(
    keyspace: Keyspace,
    engine: Engine,
    follower: Follower,
    log: ClusterLog,
    options: EtcdOptions,
    threads: number,
  ) {
    const { sid } = this;
    this.log = log;
    this.#keyspace = keyspace;
    this.#engine = engine;
    this.#follower = follower;
    this.#keeper = new LeaseKeeper(keyspace, sid, options, (message) => log('warn', message));
    this.#heartbeat = new Heartbeat(keyspace, sid, follower, this.#keeper);
    // Entries may have been appended while there was no watch.
    this.#watch = new Watch(keyspace, {
      onStart: () => this.#catchUp(true),
      onChange: (changed) => this.#onWatchEvent(changed),
    });
    this.#appender = new Appender(keyspace, sid, this);
    this.#trimmer = new Trimmer(keyspace, engine, follower, threads);
    this.#maintenance = new Maintenance(keyspace.etcd, this, options.compactionBytes);
    this.#priority = new WritePriority(keyspace, engine, sid, (isStarving) =>
      Object.assign(this.#keeper, { isStarving }),
    );
  }

  /** Starts the background work. Waits for a first beat, so that `_Server` is accurate from the start. */
  async start(): Promise<void> {
    await this.#heartbeat.beat();
    this.#follower.onAdvance = () => this.#announce();
    this.#keeper.start();
    void this.#watch.run();
    void this.#heartbeat.run((head) => this.#onBeat(head));
    void this.#maintenance.run();
  }

  get cid(): string {
    return this.#follower.cid;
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

  get trims(): number {
    return this.#trimmer.count;
  }

  /** Why this server is not connected, or else why etcd has refused the last append. */
  get fault(): string | undefined {
    return this.isConnected ? this.#fullError : (this.#catchUpError ?? this.#heartbeat.fault);
  }

  /** Logs any change of state, and tells the engine's observers that the membership may have changed. */
  #announce(): void {
    if (this.#isClosed) return;
    const state = this.isConnected ? `connected, as ${this.isLeader ? 'the leader' : 'a follower'}` : 'not connected';
    // The reason for a lost quorum changes from one beat to the next, and only the first is logged.
    const logged = state + (this.#catchUpError ?? this.#fullError ?? '');
    if (logged !== this.#loggedState)
      this.log(this.fault ? 'warn' : 'info', `${state}${this.fault ? `: ${this.fault}` : ''}`);
    this.#loggedState = logged;
    this.#isAnnouncedLeader = this.isLeader;
    for (const observer of this.#engine.observers) observer.onMembership?.();
  }

  /**
   * `head` is the head of the log. It is null if etcd has no head, and undefined if the beat has failed or if the call
   * only reports that the leadership has run out.
   */
  #onBeat(head: Position | null | undefined): void {
    const hasReachedEtcd = head !== undefined;
    const isAtHead = head?.id === this.#follower.position.id;
    if (hasReachedEtcd && (!isAtHead || this.#catchUpError)) void this.#catchUp(true);
    if (head && this.#watch.check(head.index))
      this.log('warn', 'the watch has stopped reporting entries, and is started again');
    if (this.isLeader) this.#trimmer.trimIfDue().catch((error) => this.#onTrimFailure(error));
    if (!this.isConnected) this.#engine.refuseQueued(this.#notConnectedError());
    this.#announce();
  }

  #onTrimFailure({ message }: Error): void {
    if (!this.#isClosed) this.log('warn', `the log was not trimmed: ${message}`);
  }

  #onWatchEvent({ key, value }: KeyValue): void {
    const { keys } = this.#keyspace;
    if (this.#isClosed) return;
    if (key === keys.leader) return void this.#heartbeat.beatNow();
    if (this.#catchUpError) return;
    try {
      if (key === keys.priority) this.#priority.onRequest(value);
      if (key === keys.image) this.#follower.onImage(JSON.parse(value.toString()));
      if (!key.startsWith(keys.log)) return;
      const { sid } = headerOf(value);
      if (sid === this.sid) return;
      this.#follower.bufferEntry(Number(key.slice(keys.log.length)), value);
      void this.#catchUp(false);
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
  #catchUp(readsEtcd: boolean): Promise<void> {
    if (this.#queuedCatchUp) {
      this.#queuedCatchUp.readsEtcd ||= readsEtcd;
      return this.#queuedCatchUp.done;
    }
    const done = this.#engine.runExclusive(async () => {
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
    const queued = { readsEtcd, done };
    this.#queuedCatchUp = queued;
    return done;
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
    const start = performance.now();
    try {
      // If the watch has already brought the next entry, the append is sure to conflict, so it is not sent, unless its
      // failure would carry a request for write priority.
      if (this.#follower.hasNext && this.#priority.onFailure.length === 0) throw new AppendConflict();
      await step(this.#follower.position);
    } catch (error) {
      if (error instanceof AppendConflict) this.#priority.onConflict();
      if (error instanceof AppendConflict || error instanceof CommitInDoubt) {
        void this.#catchUp(!this.#follower.hasNext);
        throw error;
      }
      this.#priority.release();
      if (!isFull(error)) throw clusterError((error as Error).message);
      this.#fullError = `${(error as Error).message}. ${FULL_ADVICE}`;
      this.#announce();
      throw clusterError(this.#fullError);
    }
    this.#freshAsOf = Math.max(this.#freshAsOf, start);
    this.#fullError = undefined;
    this.#priority.release();
  }

  /**
   * A long batch is given up as soon as it is sure to conflict, and runs again once the others have been asked to wait.
   */
  takeConflict(): AppendConflict | undefined {
    if (!this.#follower.hasNext) return undefined;
    this.#priority.onConflict(true);
    void this.#engine.runExclusive(() => this.#priority.request());
    void this.#catchUp(false);
    return new AppendConflict();
  }

  reserve(): { ready: Promise<void>; release(): void } {
    const priority = this.#priority;
    priority.isReserved = true;
    priority.onConflict(true);
    const start = performance.now();
    // An append that another server sent before it saw the request takes about as long as the request did.
    const ready = priority
      .request()
      .then(() => sleep(performance.now() - start))
      .then(() => this.#catchUp(true));
    const release = (): void => {
      priority.isReserved = false;
      if (!this.#engine.hasJobs) priority.release();
    };
    return { ready, release };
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
      const also = { success: [], failure: this.#priority.onFailure };
      const next = { index: previous.index + 1, id };
      const body = Buffer.from(lines.join('\n'));
      const header: EntryHeader = { id, previous: previous.id, sid: this.sid };
      if (body.length <= PART_BYTES) {
        await this.#appender.append(
          previous,
          next,
          Buffer.concat([Buffer.from(`${JSON.stringify(header)}\n`), body]),
          also,
        );
      } else {
        const prefix = this.#keyspace.keys.parts('entry', next.index, id);
        const parts = await this.#keyspace.upload(prefix, [body]);
        await this.#discardPartsOnFailure(
          prefix,
          this.#appender.append(previous, next, `${JSON.stringify({ ...header, parts })}\n`, also),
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
    this.#priority.release();
    return this.#readHead().then(
      (head) => {
        if (head?.id === this.#follower.position.id) return;
        for (const job of jobs)
          if (head && head.index > this.index && !this.#requiredIndexes.has(job))
            this.#requiredIndexes.set(job, head.index);
        void this.#catchUp(true);
        throw new AppendConflict();
      },
      async () => {
        // The head could not be read. The jobs run again until a read succeeds or this server is disconnected.
        await sleep(retryMs(1));
        throw new AppendConflict();
      },
    );
  }

  async #readHead(): Promise<Position | undefined> {
    const { keys, etcd } = this.#keyspace;
    const [value] = valuesOf(await this.#keyspace.read([keys.head], etcd.timers.quickCallMs));
    return value && parsePosition(value);
  }

  refresh(since: number): Promise<void> | undefined {
    if (this.#isAnnouncedLeader && !this.isLeader) this.#announce();
    if (this.#freshAsOf >= since || !this.isLeader || this.#engine.isClosed) return undefined;
    this.#refreshing ??= this.#refresh().finally(() => {
      this.#refreshing = undefined;
    });
    return this.#refreshing;
  }

  /** Makes one attempt to bring the rows up to the head. If etcd is out of reach, the leadership soon runs out. */
  async #refresh(): Promise<void> {
    const start = performance.now();
    const head = await this.#readHead().catch(() => undefined);
    // The watch has usually brought the missing entries already, or this server is appending them itself.
    if (head && head.index > this.index) await this.#catchUp(false);
    if (head && head.index > this.index) await this.#catchUp(true);
    if (head && head.index <= this.index) this.#freshAsOf = Math.max(this.#freshAsOf, start);
    else await sleep(retryMs(1));
  }

  /** Stores the converted rows as an image, and appends an entry that tells the other servers to load that image. */
  rewrite(readView: ReadView): Promise<void> {
    return this.#moveHead(async (previous) => {
      const image = await uploadImage(this.#keyspace, readView, { index: previous.index + 1, id: randomUuid() }, 0);
      const header: EntryHeader = { id: image.id, previous: previous.id, sid: this.sid, isImage: true };
      const also = { success: installImage(this.#keyspace, image), failure: this.#priority.onFailure };
      const appending = this.#appender.append(previous, image, `${JSON.stringify(header)}\n`, also);
      await this.#discardPartsOnFailure(this.#keyspace.keys.parts('image', image.index, image.name), appending);
      this.#converted = image;
    });
  }

  afterRewrite(): void {
    const image = this.#converted as Image;
    this.#follower.startFrom(image);
    this.#trimmer.deleteEntries(image, image.index - 1).catch((error) => this.#onTrimFailure(error));
  }

  compact(): Promise<void> {
    return this.#trimmer.trim();
  }

  describe(): Promise<string> {
    return describeCluster(this.#keyspace, this, this.#heartbeat.leader, this.#follower.image?.index);
  }

  /** Limits every wait for etcd to `CLOSING_MS` from now, and stops holding batches back for another server. */
  interrupt(): void {
    this.#appender.givesUpAt = performance.now() + CLOSING_MS;
    this.#priority.stopWaiting();
    setTimeout(() => this.#keyspace.etcd.close(), CLOSING_MS).unref();
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#priority.stopWaiting();
    this.#priority.release();
    this.#watch.stop();
    this.#maintenance.stop();
    await Promise.all([this.#heartbeat.stop(), this.#keeper.stop(), this.#appender.close()]);
    this.#keyspace.etcd.close();
    await this.#trimmer.idle;
  }
}
