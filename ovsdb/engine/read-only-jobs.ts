// Runs read-only jobs on the published state, outside the engine's queue. One that outlasts a time slice keeps its read
// view pinned and goes on in later slices, while other jobs commit. If such jobs take much memory together, they start
// again in the engine's queue, which runs only one at a time.

import { nextSlice, SLICE_MS } from '../scheduling/slices.js';
import { runSlice, type Steps } from '../scheduling/steps.js';
import type { Client } from '../transactions/operations.js';
import type { Transaction } from '../transactions/transaction.js';
import type { Committer } from './committer.js';
import { type Job, type JobDecision, mustWait, runJob } from './job.js';

/** The part of one transaction's memory limit that all paused jobs may take together. */
const PAUSED_SHARE = 1 / 4;

export class ReadOnlyJobs {
  readonly #committer: Committer;
  readonly #submit: (job: Job) => void;
  /** The jobs that are waiting for their next slice, with their transactions. */
  readonly #paused = new Map<Job, Transaction>();

  /** `submit` takes over a job that a `wait` operation blocks, or that takes too much memory to run beside others. */
  constructor(committer: Committer, submit: (job: Job) => void) {
    this.#committer = committer;
    this.#submit = submit;
  }

  run(job: Job): void {
    const transaction = this.#committer.beginPublished();
    const steps = runJob(job, transaction);
    const first = runSlice(steps, performance.now() + SLICE_MS);
    if (first.done) this.#end(job, first.value);
    else void this.#resume(job, transaction, steps);
  }

  /** Whether this transaction holds memory, and the paused jobs together hold more than they may. */
  #isOverShare({ bytes, maxBytes = Number.POSITIVE_INFINITY }: Transaction): boolean {
    if (bytes === 0) return false;
    let total = 0;
    for (const transaction of this.#paused.values()) total += transaction.bytes;
    return total > maxBytes * PAUSED_SHARE;
  }

  async #resume(job: Job, transaction: Transaction, steps: Steps<JobDecision>): Promise<void> {
    const { reader } = this.#committer;
    // Nothing has been published since the job began, so this pins the state that it is reading.
    const pinned = reader.hold();
    this.#paused.set(job, transaction);
    try {
      while (!this.#isOverShare(transaction)) {
        await nextSlice();
        if (!this.#paused.has(job)) return;
        const step = runSlice(steps, performance.now() + SLICE_MS);
        if (!step.done) continue;
        this.#paused.delete(job);
        return this.#end(job, step.value);
      }
      this.#paused.delete(job);
      this.#submit(job);
    } finally {
      reader.release(pinned);
    }
  }

  #end(job: Job, decision: JobDecision): void {
    if (mustWait(decision)) this.#submit(job);
    else job.finish(undefined);
  }

  /** Cancels a client's paused jobs. */
  cancelAll(of: Client): void {
    for (const job of this.#paused.keys()) if (job.client === of && this.#paused.delete(job)) job.onCanceled();
  }

  /**
   * Resolves once no job is left. The jobs of clients that have limits are canceled, so that no such client can keep
   * the database from closing. All others finish.
   */
  async close(): Promise<void> {
    for (const job of this.#paused.keys()) if (job.client?.limits && this.#paused.delete(job)) job.onCanceled();
    while (this.#paused.size > 0) await nextSlice();
  }
}
