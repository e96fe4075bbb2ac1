// A database whose log is in etcd. Every server has all rows, and any may commit.

import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from '../../bindings/diagnostics/index.js';
import type { Engine } from '../engine/engine.js';
import { AppendConflict, CommitInDoubt, type Log, type Membership } from '../engine/log.js';
import type { ReadView } from '../rows/read-view.js';
import type { Commit } from '../transactions/commit.js';
import { formatCommit } from '../transactions/record.js';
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
const REWATCH_MS = 200;
const QUICK_CALL_MS = 1000;

const clusterError = (details: string): OvsdbError => new OvsdbError('cluster error', details);

export class Cluster implements Log, Membership {
  readonly membership = this;
  readonly #keyspace: Keyspace;
  readonly #engine: Engine;
  readonly #follower: Follower;
  readonly #log: Logger;
  readonly #heartbeat: Heartbeat;
  readonly #appender: Appender;
  readonly #trimmer: Trimmer;
  readonly #priority: WritePriority;
  /** Why the log cannot be followed, if it cannot. */
  #catchUpError: string | undefined;
  /** Set while an exclusive task for catching up is queued: whether it must ask etcd. */
  #queuedCatchUp: { readsEtcd: boolean } | undefined;
  /** What the last conversion has stored. */
  #startFromConverted: (() => void) | undefined;
  /** For a job that has written nothing: the entry up to which its rows must go. */
  readonly #requiredIndexes = new WeakMap<object, number>();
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

  /** With a first beat, so that `_Server` is true from the start. */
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

  get fault(): string | undefined {
    return this.isConnected ? undefined : (this.#catchUpError ?? this.#heartbeat.fault);
  }

  #tryLog(level: 'info' | 'warn', message: string): void {
    try {
      this.#log[level](message);
    } catch {
      // This thread has detached, and the database is about to close.
    }
  }

  #announce(): void {
    if (this.#isClosed) return;
    const state = this.isConnected ? `connected, as ${this.isLeader ? 'the leader' : 'a follower'}` : 'not connected';
    if (state !== this.#loggedState)
      this.#tryLog('info', `${this.#keyspace.name}: ${state}${this.fault ? `: ${this.fault}` : ''}`);
    this.#loggedState = state;
    for (const observer of this.#engine.observers) observer.onMembership?.();
  }

  /** `head` is null if etcd has none, and missing if it was not reached. */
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

  async #watch(): Promise<void> {
    const { etcd, keys } = this.#keyspace;
    const { key, range_end } = under(keys.live);
    for (; !this.#isClosed; await sleep(REWATCH_MS, undefined, { ref: false })) {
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
      // Not what a server writes. Catching up will say so.
    }
  }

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
        // The heartbeat tells of an etcd that cannot be reached.
        if (!(error instanceof EtcdFault)) this.#catchUpError = (error as Error).message;
      }
      this.#heartbeat.isIneligible = this.#catchUpError !== undefined;
      this.#announce();
    });
  }

  #notConnectedError(): OvsdbError {
    return clusterError(`nothing is committed while this server is not connected: ${this.fault}`);
  }

  /** Runs a step that may move the head. Whatever it throws says what has become of that. */
  async #moveHead(step: (previous: Position) => Promise<void>): Promise<void> {
    if (!this.isConnected) throw this.#notConnectedError();
    const stopRenewing = this.#appender.keepPriority();
    try {
      // A server that is starving goes on, to ask for write priority.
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

  /** Parts that an entry would have named can go only if it is certain that it is not there. */
  async #discardPartsOnFailure(prefix: string, appending: Promise<void>): Promise<void> {
    await appending.catch((error) => {
      if (!(error instanceof CommitInDoubt)) void this.#keyspace.discard(prefix);
      throw error;
    });
  }

  append(commits: readonly Commit[]): Promise<void> | undefined {
    const lines: string[] = [];
    let id = '';
    for (const commit of commits) {
      id = randomUuid();
      commit.id = id;
      lines.push(`${id} ${formatCommit(commit, true)}`);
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

  /** Any head that was read after a job came will do for it, or a busy writer could keep it from ever ending. */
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
          throw new AppendConflict();
        },
      );
  }

  /** The converted rows are an image, and the entry tells the other servers to load it. */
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

  interrupt(): void {
    this.#appender.givesUpAt = performance.now() + CLOSING_MS;
    this.#priority.end();
    setTimeout(() => this.#keyspace.etcd.close(), CLOSING_MS).unref();
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#priority.end();
    await this.#heartbeat.stop();
    await this.#keyspace
      .transact({ success: [remove(this.#keyspace.keys.receipts + this.sid)] }, QUICK_CALL_MS)
      .catch(() => {});
    this.#keyspace.etcd.close();
    await this.#trimmer.idle;
  }
}
