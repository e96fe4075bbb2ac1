// Runs read-only jobs on the published state, outside the engine's queue. One that outlasts a time slice keeps its read
// view pinned and goes on in later slices, while other jobs commit.

import { nextSlice, SLICE_MS } from '../scheduling/slices.js';
import { runSlice, type Steps } from '../scheduling/steps.js';
import type { Committer } from './committer.js';
import { type Job, type JobDecision, mustWait, runJob } from './job.js';

export class ReadOnlyJobs {
  readonly #committer: Committer;
  readonly #submit: (job: Job) => void;
  /** The jobs that are waiting for their next slice. */
  readonly #paused = new Set<Job>();

  /** `submit` takes over a job that a `wait` operation blocks. */
  constructor(committer: Committer, submit: (job: Job) => void) {
    this.#committer = committer;
    this.#submit = submit;
  }

  run(job: Job): void {
    const steps = runJob(job, this.#committer.beginPublished());
    const first = runSlice(steps, performance.now() + SLICE_MS);
    if (first.done) this.#end(job, first.value);
    else void this.#resume(job, steps);
  }

  async #resume(job: Job, steps: Steps<JobDecision>): Promise<void> {
    const { reader } = this.#committer;
    // Nothing has been published since the job began, so this pins the state that it is reading.
    const pinned = reader.hold();
    this.#paused.add(job);
    try {
      for (;;) {
        await nextSlice();
        if (!this.#paused.has(job)) return;
        const step = runSlice(steps, performance.now() + SLICE_MS);
        if (!step.done) continue;
        this.#paused.delete(job);
        return this.#end(job, step.value);
      }
    } finally {
      reader.release(pinned);
    }
  }

  #end(job: Job, decision: JobDecision): void {
    if (mustWait(decision)) this.#submit(job);
    else job.finish(undefined);
  }

  cancelAll(): void {
    for (const job of this.#paused) if (this.#paused.delete(job)) job.onCanceled();
  }
}
