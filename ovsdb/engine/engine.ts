// The one thread that commits. It runs waiting jobs as a batch, each on top of the last, staged in the heap beyond the
// head. The batch goes to the log together, and is then published and answered in order, or else undone.

import type { Commit } from '../transactions/commit.js';
import type { Loader } from '../transactions/loader.js';
import type { Transaction } from '../transactions/transaction.js';
import { OvsdbError, toOvsdbError } from '../values/error.js';
import type { Schema } from '../values/schema.js';
import type { Committer } from './committer.js';
import { EventLoopYielder, nextTask } from './event-loop-yielder.js';
import { AppendConflict, CommitInDoubt, type Log, NO_LOG } from './log.js';
import { type WaitCondition, WaitQueue } from './wait-queue.js';

const BATCH_JOBS = 512;
const BATCH_CHARACTERS = 2 ** 20;
const BATCH_MS = 20;

export type JobDecision = 'commit' | 'discard' | WaitCondition;

const mustWait = (decision: JobDecision): decision is WaitCondition => typeof decision !== 'string';

export interface Job {
  /** Then its answer may come from rows that lag behind a cluster's. */
  readonly isReadOnly?: boolean;
  /** May be called again, on a later state. Only the last call counts. */
  run(transaction: Transaction): JobDecision;
  /** `failure` is why its commit was refused. */
  finish(failure: OvsdbError | undefined): void;
  onBlocked?(): void;
  /** In place of `finish`: it has changed nothing. */
  onCanceled(): void;
  /** In place of `finish`: it may have committed. By default as `onCanceled`. */
  onInDoubt?(error: CommitInDoubt): void;
}

/** Its calls come in the order of the commits, each before that commit is answered. */
export interface Observer {
  onCommit?(commit: Commit): void;
  /** The rows have been replaced as a whole, perhaps under another schema; or the database has closed. */
  onReset?(): void;
  /** The rows are those that followed the commit with this id, in a cluster. */
  onBase?(id: string): void;
  /** Something in `log.membership` may have changed. */
  onMembership?(): void;
  /** How long a batch has taken, from its first job's start to its last answer. */
  onBatch?(milliseconds: number): void;
}

interface JobResult {
  readonly job: Job;
  decision: JobDecision;
  commit?: Commit;
  failure?: OvsdbError;
}

type State = { name: 'idle' } | { name: 'running' } | { name: 'appending'; settled: Promise<void> };

const IDLE: State = { name: 'idle' };
const RUNNING: State = { name: 'running' };

export class Engine {
  readonly committer: Committer;
  readonly observers = new Set<Observer>();
  log: Log = NO_LOG;
  isClosed = false;
  #state = IDLE;
  #queue: Job[] = [];
  readonly #exclusiveTasks: (() => Promise<void>)[] = [];
  readonly #waitQueue = new WaitQueue<Job>((job) => this.submit(job));
  /** Jobs that were canceled when that could not be done at once. */
  readonly #canceledJobs = new WeakSet<Job>();
  readonly #yielder = new EventLoopYielder();
  #holds = 0;
  /** How many of the next jobs run alone, because the log has refused them together. */
  #jobsToRunAlone = 0;

  constructor(committer: Committer) {
    this.committer = committer;
  }

  get schema(): Schema {
    return this.committer.schema;
  }

  get pendingAppend(): Promise<void> | undefined {
    return this.#state.name === 'appending' ? this.#state.settled : undefined;
  }

  submit(job: Job): void {
    if (this.isClosed) return void job.onCanceled();
    this.#queue.push(job);
    this.#start();
  }

  /** Runs a job that writes nothing on the published state, without waiting for the log. */
  readNow(job: Job): void {
    if (!this.isClosed && !mustWait(job.run(this.committer.beginPublished()))) job.finish(undefined);
    else this.submit(job);
  }

  /** While a batch is stuck in the log, answers the jobs behind it, which have not been sent anywhere. */
  refuseQueued(failure: OvsdbError): void {
    if (this.#state.name !== 'appending') return;
    for (const job of this.#queue.splice(0)) {
      if (job.isReadOnly) {
        this.readNow(job);
        continue;
      }
      job.run(this.committer.beginPublished());
      job.finish(failure);
    }
  }

  /** A job that is waiting ends now. Any other ends if it comes to wait. */
  cancel(job: Job): void {
    if (this.#waitQueue.remove(job)) job.onCanceled();
    else this.#canceledJobs.add(job);
  }

  /** Runs `task` before any further batch, and with none under way. */
  runExclusive<R>(task: () => R | Promise<R>): Promise<R> {
    return new Promise((resolve, reject) => {
      this.#exclusiveTasks.push(() => (async () => task())().then(resolve, reject));
      this.#start();
    });
  }

  /** Starts no batch until what it returns is called. Exclusive tasks go on. */
  holdBatches(): () => void {
    this.#holds++;
    return () => {
      this.#holds--;
      this.#start();
    };
  }

  #start(): void {
    if (this.#state.name !== 'idle') return;
    this.#state = RUNNING;
    // After the present task, so that all that it submits is one batch.
    queueMicrotask(() => this.#drain());
  }

  get #canStartBatch(): boolean {
    return this.#queue.length > 0 && (this.#holds === 0 || this.isClosed);
  }

  async #drain(): Promise<void> {
    while (this.#exclusiveTasks.length > 0 || this.#canStartBatch) {
      try {
        const start = performance.now();
        const work = this.#yielder.yieldIfDue(start) ?? this.#exclusiveTasks.shift()?.() ?? this.#runBatch(start);
        if (work) await work;
      } catch (error) {
        if ((error as { code?: string }).code !== 'ERR_CLOSED') throw error;
        // This thread has detached from the heap. The exclusive tasks that close the log must still run.
        this.isClosed = true;
        this.#queue = [];
      }
    }
    this.#state = IDLE;
  }

  #runJob(job: Job): JobResult {
    const result: JobResult = { job, decision: 'discard' };
    const transaction = this.committer.begin();
    try {
      result.decision = job.run(transaction);
      if (result.decision === 'commit') result.commit = this.committer.stage(transaction);
    } catch (error) {
      result.failure = toOvsdbError(error);
      transaction.onRefused?.();
    }
    return result;
  }

  #runBatch(start: number): Promise<void> | undefined {
    const { history } = this.committer;
    const writtenLimit = history.written + BATCH_CHARACTERS;
    const jobLimit = Math.min(this.#queue.length, this.#jobsToRunAlone > 0 ? 1 : BATCH_JOBS);
    const results: JobResult[] = [];
    do results.push(this.#runJob(this.#queue[results.length]));
    while (results.length < jobLimit && history.written < writtenLimit && performance.now() < start + BATCH_MS);
    this.#queue.splice(0, results.length);
    this.#jobsToRunAlone = Math.max(0, this.#jobsToRunAlone - 1);
    // All that a cluster has is durable already.
    const commits = results.flatMap(({ commit }) =>
      commit && (commit.changes.size > 0 || !this.log.membership) ? [commit] : [],
    );
    let appending: Promise<void> | undefined;
    try {
      appending =
        commits.length > 0
          ? this.log.append(commits)
          : this.log.confirm?.(results.map(({ job }) => job).filter(({ isReadOnly }) => !isReadOnly));
    } catch (error) {
      return void this.#undoBatch(results, error);
    }
    if (!appending) return void this.#finishBatch(results, start);
    const settled = appending
      .finally(() => {
        this.#state = RUNNING;
      })
      .then(
        () => this.#finishBatch(results, start),
        (error) => this.#undoBatch(results, error),
      );
    this.#state = { name: 'appending', settled };
    return settled;
  }

  /** Every job of the batch may have seen what is undone here, so none is answered from that run. */
  #undoBatch(results: JobResult[], error: unknown): void {
    this.committer.unstage();
    if (error instanceof CommitInDoubt) {
      for (const { job } of results) job.onInDoubt ? job.onInDoubt(error) : job.onCanceled();
      return;
    }
    if (results.length === 1 && !(error instanceof AppendConflict))
      return void results[0].job.finish(toOvsdbError(error));
    if (!(error instanceof AppendConflict)) this.#jobsToRunAlone = results.length;
    const jobs = results.map(({ job }) => job);
    if (this.isClosed) for (const job of jobs) job.onCanceled();
    else this.#queue = [...jobs, ...this.#queue];
  }

  #finishBatch(results: JobResult[], start: number): void {
    for (const { job, decision, commit, failure } of results) {
      if (commit) this.#publishCommit(commit);
      if (!mustWait(decision)) {
        job.finish(failure);
      } else if (this.isClosed || this.#canceledJobs.has(job)) {
        job.onCanceled();
      } else {
        this.#waitQueue.add(job, decision);
        job.onBlocked?.();
      }
    }
    this.committer.endBatch();
    for (const observer of this.observers) observer.onBatch?.(performance.now() - start);
  }

  #publishCommit(commit: Commit): void {
    this.committer.history.publish(commit.seqno);
    if (commit.changes.size === 0) return;
    for (const observer of this.observers) observer.onCommit?.(commit);
    this.#waitQueue.wakeFor(commit.changes);
  }

  /** In an exclusive task: commits what the log already has. */
  replay(transaction: Transaction, id: string): void {
    const commit = this.committer.stage(transaction, true);
    if (commit) this.#publishCommit(Object.assign(commit, { id }));
    this.committer.endBatch();
  }

  /**
   * In an exclusive task: replaces all rows with those that `fill` loads. Unless they come from the log, they go there.
   */
  async replace(schema: Schema, fill: (loader: Loader) => void | Promise<void>, isLogged: boolean): Promise<void> {
    await this.committer.replace(schema, fill, async (readView) => (isLogged ? undefined : this.log.rewrite(readView)));
    this.#announceReset();
    if (!isLogged) this.log.afterRewrite?.();
  }

  announceBase(id: string): void {
    for (const observer of this.observers) observer.onBase?.(id);
  }

  #announceReset(): void {
    for (const job of this.#waitQueue.jobs) this.cancel(job);
    for (const observer of [...this.observers]) observer.onReset?.();
  }

  /** Open vSwitch's `convert`. */
  async convert(schema: Schema): Promise<void> {
    const { name } = this.schema;
    if (schema.name !== name)
      throw new OvsdbError('invalid parameters', `the new schema is named ${schema.name}, not ${name}`);
    for (;;) {
      try {
        return await this.runExclusive(() => {
          if (this.isClosed) throw new OvsdbError('canceled', 'the database has been closed');
          return this.replace(schema, (loader) => this.committer.convertInto(loader), false);
        });
      } catch (error) {
        if (error instanceof CommitInDoubt) throw error;
        if (!(error instanceof AppendConflict)) throw toOvsdbError(error);
        // Another server has write priority, if it has asked for it.
        while (this.#holds > 0 && !this.isClosed) await nextTask();
      }
    }
  }

  /** Finishes the jobs that have been submitted, cancels those that wait, and closes the log. */
  async close(): Promise<void> {
    this.isClosed = true;
    this.log.interrupt();
    while (await this.runExclusive(() => this.#queue.length > 0)) await nextTask();
    this.#announceReset();
    await this.log.close();
  }
}
