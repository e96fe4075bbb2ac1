// The engine runs every transaction that may write, on the committing thread. It takes the queued jobs as a batch, and
// stages each job's commit in the heap on top of the previous one, where readers cannot see it yet. It then appends the
// whole batch to the log. If the append succeeds, the commits are published and answered in order; otherwise they are
// all undone. A long job runs in time slices, between which the thread serves reads, but starts no other job.

import { EventLoopYielder } from '../scheduling/event-loop-yielder.js';
import { nextTurn, runInSlices, SLICE_MS } from '../scheduling/slices.js';
import { runSlice, runToEnd, type Steps } from '../scheduling/steps.js';
import type { Commit } from '../transactions/commit.js';
import type { Loader } from '../transactions/loader.js';
import type { Client } from '../transactions/operations.js';
import type { Transaction } from '../transactions/transaction.js';
import { OvsdbError, toOvsdbError } from '../values/error.js';
import type { Schema } from '../values/schema.js';
import type { Committer } from './committer.js';
import { FairQueue } from './fair-queue.js';
import { type Job, type JobDecision, mustWait, runJob } from './job.js';
import { AppendConflict, CommitInDoubt, type Log, NO_LOG } from './log.js';
import { ReadOnlyJobs } from './read-only-jobs.js';
import { WaitQueue } from './wait-queue.js';

/** A batch ends once it has this many jobs, has written `BATCH_CHARACTERS`, or would run for over `BATCH_MS`. */
const BATCH_JOBS = 512;
const BATCH_CHARACTERS = 2 ** 20;
const BATCH_MS = 3;
/** A cluster's batches are longer, since each waits for etcd. */
const CLUSTER_BATCH_MS = 20;
/** A batch that has run for this long is given up as soon as it is sure to conflict with another server's. */
const LONG_BATCH_MS = 100;
/** Work that keeps clients waiting for longer than this is a stall, which a server logs. */
export const STALL_MS = 1000;

const pause = (): Promise<void> => new Promise((resolve) => setTimeout(resolve));

/** Receives the engine's events. Commits are reported in order, each before its own job is answered. */
export interface Observer {
  /** Called when a commit that changes rows has been published. */
  onCommit?(commit: Commit): void;
  /** Called when all rows have been replaced, perhaps under another schema, and when the database closes. */
  onReset?(): void;
  /** Called in a cluster when the rows have been loaded whole, as they were after the commit with this id. */
  onBase?(id: string): void;
  /** Called when something in `log.membership` may have changed. */
  onMembership?(): void;
  /** Called when the log has been compacted, in a cluster by any of its servers. */
  onCompacted?(): void;
  /** Called after a batch with the time from its first job's start to its last answer. */
  onBatch?(milliseconds: number): void;
  /** Called after a job, or a write to the log, that has kept all other jobs waiting for over `STALL_MS`. */
  onStall?(cause: string, milliseconds: number): void;
}

interface JobResult {
  readonly job: Job;
  decision: JobDecision;
  commit?: Commit;
  failure?: OvsdbError;
}

/** The states are described above `Engine`. */
type State = { name: 'idle' } | { name: 'running' } | { name: 'paused' | 'appending'; settled: Promise<void> };

const IDLE: State = { name: 'idle' };
const RUNNING: State = { name: 'running' };

/**
 * The engine is in one of four states:
 *
 * - `idle`: nothing is running. `submit`, `runExclusive` and the release of a hold move the engine to `running`.
 * - `running`: `#drain` is scheduled, or is running exclusive tasks and batches one at a time, exclusive tasks first.
 *   The engine moves to `paused` if a batch outlasts a time slice, to `appending` if the log answers a batch with a
 *   promise, and to `idle` when nothing is left that can run.
 * - `paused`: a batch is partly run, and goes on in later turns of the event loop. The engine then returns to
 *   `running`, and hands the batch to the log.
 * - `appending`: a batch is staged and is waiting for the log. When the log answers, the engine returns to `running`,
 *   and publishes or undoes the batch.
 *
 * Two conditions are independent of the state. While a hold from `holdBatches` lasts, no batch starts. Once `isClosed`
 * is set, holds are ignored and new jobs are canceled, but exclusive tasks still run.
 *
 * A job starts in the queue and then runs in a batch. From there it ends, returns to the front of the queue if the
 * batch is undone, or moves to the wait queue, which submits it again after a change or a timeout.
 */
export class Engine {
  readonly committer: Committer;
  readonly observers = new Set<Observer>();
  log: Log = NO_LOG;
  /** Set for good when `close` is called, or when this thread is found to have detached from the heap. */
  isClosed = false;
  #state = IDLE;
  readonly #queue = new FairQueue<Job>();
  readonly #readOnlyJobs: ReadOnlyJobs;
  /** The job whose operations are running, and when they began. */
  #runningJob: Job | undefined;
  #runningSince = 0;
  readonly #exclusiveTasks: (() => Promise<void>)[] = [];
  readonly #waitQueue = new WaitQueue<Job>((job) => this.submit(job));
  /** Jobs that were canceled while they were not in the wait queue. Such a job ends if it ever has to wait. */
  readonly #canceledJobs = new WeakSet<Job>();
  readonly #yielder = new EventLoopYielder();
  /** How many holds from `holdBatches` have not been released. */
  #holds = 0;
  /** How many of the next jobs each get a batch of their own, because the log refused the batch that they shared. */
  #jobsToRunAlone = 0;

  constructor(committer: Committer) {
    this.committer = committer;
    this.#readOnlyJobs = new ReadOnlyJobs(committer, (job) => this.submit(job));
  }

  get schema(): Schema {
    return this.committer.schema;
  }

  /** While a batch is paused or waiting for the log, a promise that resolves once it has been published or undone. */
  get pendingBatch(): Promise<void> | undefined {
    return 'settled' in this.#state ? this.#state.settled : undefined;
  }

  /** Whether any job or exclusive task is queued or running. */
  get hasJobs(): boolean {
    return this.#state.name !== 'idle' || this.#queue.size > 0;
  }

  /**
   * Queues a job for a batch, or cancels the job if the engine is closed. With `isFirst`, it goes before all others.
   */
  submit(job: Job, isFirst = false): void {
    if (this.isClosed) return void job.onCanceled();
    if (isFirst) this.#queue.pushFirst(job);
    else this.#queue.push(job);
    this.#start();
  }

  /**
   * Starts a read-only job at once on the published state, without waiting for other jobs or the log. If the job has to
   * wait, it is submitted like any other.
   */
  readNow(job: Job): void {
    if (this.isClosed) job.onCanceled();
    else this.#readOnlyJobs.run(job);
  }

  /**
   * If a batch is waiting for the log, answers the jobs that are queued behind it. Read-only jobs run on the published
   * state. The others fail with `failure`, which is safe because nothing of theirs has been sent to the log.
   */
  refuseQueued(failure: OvsdbError): void {
    if (this.#state.name !== 'appending') return;
    for (const job of this.#queue.takeAll()) {
      // The jobs run without a pause, so that their answers stay in order.
      const decision = runToEnd(runJob(job, this.committer.beginPublished()));
      if (job.isReadOnly && mustWait(decision)) this.submit(job);
      else job.finish(job.isReadOnly ? undefined : failure);
    }
  }

  /** Cancels those of a client's jobs that are queued and have not started, and those that `readNow` is running. */
  withdraw(client: Client): void {
    this.#readOnlyJobs.cancelAll(client);
    for (const job of this.#queue.takeAllOf(client)) job.onCanceled();
  }

  /**
   * Cancels a job that is in the wait queue. A job that is queued or running is canceled only if it later has to wait.
   */
  cancel(job: Job): void {
    if (this.#waitQueue.remove(job)) job.onCanceled();
    else this.#canceledJobs.add(job);
  }

  /** Runs `task` after the current batch and before the next. No batch or other task runs until `task` has settled. */
  runExclusive<R>(task: () => R | Promise<R>): Promise<R> {
    return new Promise((resolve, reject) => {
      this.#exclusiveTasks.push(() => (async () => task())().then(resolve, reject));
      this.#start();
    });
  }

  /** Keeps new batches from starting until the returned function is called. Exclusive tasks still run. */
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
    // Starting in a microtask lets all the jobs that the caller submits synchronously share one batch.
    queueMicrotask(() => this.#drain());
  }

  /** A closed engine ignores holds, so that `close` can finish the queued jobs. */
  get #canStartBatch(): boolean {
    return this.#queue.size > 0 && (this.#holds === 0 || this.isClosed);
  }

  async #drain(): Promise<void> {
    while (this.#exclusiveTasks.length > 0 || this.#canStartBatch || this.committer.isPurgeBehind) {
      try {
        const start = performance.now();
        const work = this.#yielder.yieldIfDue(start) ?? this.#runNext(start);
        if (work) await work;
      } catch (error) {
        if ((error as { code?: string }).code !== 'ERR_CLOSED') throw error;
        // This thread has detached from the heap. The exclusive tasks that close the log must still run.
        this.isClosed = true;
        this.#queue.takeAll();
      }
    }
    this.#state = IDLE;
  }

  /** Purging comes first, so that large commits cannot fill the heap with undo records. */
  #runNext(start: number): Promise<void> | undefined {
    if (this.committer.isPurgeBehind) return void this.committer.purge();
    return this.#exclusiveTasks.shift()?.() ?? this.#runBatch(start);
  }

  /** Runs jobs from the queue. Each runs on top of all staged commits, and its own is staged if it asks for one. */
  *#runJobs(start: number): Steps<JobResult[]> {
    const { committer, log } = this;
    const queue = this.#queue;
    const writtenLimit = committer.history.written + BATCH_CHARACTERS;
    const jobLimit = this.#jobsToRunAlone > 0 ? 1 : BATCH_JOBS;
    const end = start + (log.membership ? CLUSTER_BATCH_MS : BATCH_MS);
    const results: JobResult[] = [];
    for (let now = start; ; ) {
      const job = queue.take();
      const result: JobResult = { job, decision: 'discard', commit: undefined, failure: undefined };
      const transaction = committer.begin();
      results.push(result);
      this.#runningJob = job;
      this.#runningSince = now;
      try {
        const run = job.run(transaction);
        result.decision = typeof run === 'string' ? run : yield* run;
        this.#runningJob = undefined;
        if (result.decision === 'commit') result.commit = yield* committer.stage(transaction, log);
      } catch (error) {
        this.#runningJob = undefined;
        result.failure = toOvsdbError(error);
        transaction.onRefused?.();
      }
      now = performance.now();
      const milliseconds = now - this.#runningSince;
      queue.charge(job, milliseconds);
      if (milliseconds > STALL_MS)
        this.#announceStall(job.describe?.() ?? "a transaction of the server's own", milliseconds);
      const isFull = results.length >= jobLimit || committer.history.written >= writtenLimit;
      if (isFull || queue.size === 0 || now + queue.expectedMs > end) return results;
    }
  }

  /**
   * Runs a batch, and hands its commits to the log. Returns a promise if the batch pauses, or if the log returns one.
   */
  #runBatch(start: number): Promise<void> | undefined {
    const steps = this.#runJobs(start);
    const first = runSlice(steps, start + 2 * SLICE_MS);
    if (first.done) return this.#appendBatch(first.value, start);
    const settled = this.#resumeBatch(steps, start);
    this.#state = { name: 'paused', settled };
    return settled;
  }

  async #resumeBatch(steps: Steps<JobResult[]>, start: number): Promise<void> {
    for (;;) {
      await nextTurn();
      const now = performance.now();
      const conflict = now - start > LONG_BATCH_MS ? this.log.takeConflict?.() : undefined;
      const refusal = conflict ?? this.#refusalForTime(now);
      const step = refusal ? steps.throw(refusal) : runSlice(steps, now + 2 * SLICE_MS);
      if (!step.done) continue;
      this.#state = RUNNING;
      return conflict ? this.#undoBatch(step.value, conflict) : this.#appendBatch(step.value, start);
    }
  }

  /**
   * Returns the error that ends the running job, if that is over its client's time limit, and other clients or `close`
   * are waiting.
   */
  #refusalForTime(now: number): OvsdbError | undefined {
    const client = this.#runningJob?.client;
    const limit = client?.limits?.milliseconds ?? Number.POSITIVE_INFINITY;
    const isAwaited = this.isClosed || this.#queue.hasOtherClientThan(client);
    if (now - this.#runningSince < limit || !isAwaited) return undefined;
    return new OvsdbError(
      'resources exhausted',
      `a transaction may run for ${limit / 1000} s while others are waiting`,
    );
  }

  #announceStall(cause: string, milliseconds: number): void {
    for (const observer of this.observers) observer.onStall?.(cause, milliseconds);
  }

  #appendBatch(results: JobResult[], start: number): Promise<void> | undefined {
    this.#jobsToRunAlone = Math.max(0, this.#jobsToRunAlone - 1);
    // A commit without changes only asks for durability. A cluster's log is always durable, and so does not need it.
    const commits: Commit[] = [];
    for (const { commit } of results)
      if (commit && (commit.changes.size > 0 || !this.log.membership)) commits.push(commit);
    const appendStart = performance.now();
    let appending: Promise<void> | undefined;
    try {
      appending =
        commits.length > 0
          ? this.log.append(commits)
          : this.log.confirm?.(results.map(({ job }) => job).filter(({ isReadOnly }) => !isReadOnly));
    } catch (error) {
      return void this.#undoBatch(results, error);
    }
    if (!appending) return void this.#finishBatch(results, start, appendStart);
    const settled = appending
      .finally(() => {
        this.#state = RUNNING;
      })
      .then(
        () => this.#finishBatch(results, start, appendStart),
        (error) => this.#undoBatch(results, error),
      );
    this.#state = { name: 'appending', settled };
    return settled;
  }

  /**
   * Undoes a batch for which the log has thrown `error`. Any of the batch's jobs may have read the undone changes, so
   * their results are dropped:
   *
   * - After `CommitInDoubt`, each job is told that its outcome is unknown.
   * - After `AppendConflict`, the jobs run again once the log has caught up.
   * - After any other error, a job that ran alone fails with that error. Several jobs run again one at a time, so that
   *   only those that the log refuses fail.
   *
   * If the engine is closed, jobs that would run again are canceled instead.
   */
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
    else this.#queue.putBack(jobs);
  }

  /** Publishes the commits of a batch that the log has accepted, and answers each job or puts it in the wait queue. */
  #finishBatch(results: JobResult[], start: number, appendStart: number): void {
    const appendMs = performance.now() - appendStart;
    if (appendMs > STALL_MS) this.#announceStall(`writing to ${this.log.membership ? 'etcd' : 'the file'}`, appendMs);
    const last = results.findLast(({ commit }) => commit)?.commit;
    for (const { job, decision, commit, failure } of results) {
      if (commit) {
        commit.hasSuccessor = commit !== last;
        this.#publishCommit(commit);
      }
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

  /** Commits a transaction that is already in the log under `id`. Call this only from an exclusive task. */
  async replay(transaction: Transaction, id: string | undefined): Promise<void> {
    const commit = await runInSlices(this.committer.stage(transaction));
    if (commit) this.#publishCommit(Object.assign(commit, { id }));
    this.committer.endBatch();
  }

  /**
   * Replaces all rows with those that `fill` loads under `schema`. Unless `isLogged` is set, the log is rewritten with
   * the new rows before readers get them. Call this only from an exclusive task, or before the first job is submitted.
   */
  async replace(schema: Schema, fill: (loader: Loader) => void | Promise<void>, isLogged: boolean): Promise<void> {
    await this.committer.replace(schema, fill, async (readView) => (isLogged ? undefined : this.log.rewrite(readView)));
    this.#announceReset();
    if (!isLogged) this.log.afterRewrite?.();
  }

  /** Calls each observer's `onBase`. */
  announceBase(id: string): void {
    for (const observer of this.observers) observer.onBase?.(id);
  }

  announceCompacted(): void {
    for (const observer of this.observers) observer.onCompacted?.();
  }

  /** Cancels the jobs in the wait queue, and calls each observer's `onReset`. */
  #announceReset(): void {
    for (const job of this.#waitQueue.jobs) this.cancel(job);
    for (const observer of [...this.observers]) observer.onReset?.();
  }

  /** Converts the database to another schema of the same name, as Open vSwitch's `convert` method does. */
  async convert(schema: Schema): Promise<void> {
    const { name } = this.schema;
    if (schema.name !== name)
      throw new OvsdbError('invalid parameters', `the new schema is named ${schema.name}, not ${name}`);
    await this.rewrite(() => this.replace(schema, (loader) => this.committer.convertInto(loader), false)).catch(
      (error) => {
        throw error instanceof CommitInDoubt ? error : toOvsdbError(error);
      },
    );
  }

  /**
   * Runs an exclusive task that may rewrite the log. In a cluster, it runs again whenever another server appends first.
   */
  async rewrite(task: () => Promise<void>): Promise<void> {
    for (;;) {
      try {
        return await this.runExclusive(() => {
          if (this.isClosed) throw new OvsdbError('canceled', 'the database has been closed');
          return task();
        });
      } catch (error) {
        if (!(error instanceof AppendConflict)) throw error;
        // If another server has asked for write priority, batches are on hold, and the conversion must wait as well.
        while (this.#holds > 0 && !this.isClosed) await pause();
      }
    }
  }

  /** Finishes the queued jobs, cancels those in the wait queue, and closes the log. */
  async close(): Promise<void> {
    this.isClosed = true;
    this.log.interrupt();
    while (await this.runExclusive(() => this.#queue.size > 0)) await pause();
    await this.#readOnlyJobs.close();
    this.#announceReset();
    await this.log.close();
  }
}
