// Holds the jobs that a `wait` operation has blocked, until a table that they have read changes or their time runs out.

import type { Changes } from '../transactions/change.js';
import type { Table } from '../values/table.js';

/** The longest delay that `setTimeout` accepts. A job with a longer timeout wakes early, and simply waits again. */
const LONGEST_TIMER = 2 ** 31 - 1;

/** A job runs again when one of `tables` changes, or after `milliseconds`, which may be infinite. */
export interface WaitCondition {
  readonly tables: ReadonlySet<Table>;
  readonly milliseconds: number;
}

export class WaitQueue<Job> {
  readonly #blocked = new Map<Job, { tables: ReadonlySet<Table>; timer: ReturnType<typeof setTimeout> | undefined }>();
  readonly #resume: (job: Job) => void;

  constructor(resume: (job: Job) => void) {
    this.#resume = resume;
  }

  get jobs(): Job[] {
    return [...this.#blocked.keys()];
  }

  add(job: Job, { tables, milliseconds }: WaitCondition): void {
    const delay = Math.min(Math.ceil(milliseconds), LONGEST_TIMER);
    const timer = Number.isFinite(milliseconds) ? setTimeout(() => this.#wake(job), delay) : undefined;
    this.#blocked.set(job, { tables, timer });
  }

  /** Removes a job without resuming it. Returns whether the job was in the queue. */
  remove(job: Job): boolean {
    clearTimeout(this.#blocked.get(job)?.timer);
    return this.#blocked.delete(job);
  }

  #wake(job: Job): void {
    this.remove(job);
    this.#resume(job);
  }

  /** Resumes every job that is waiting on one of the changed tables. */
  wakeFor(changes: Changes): void {
    if (this.#blocked.size === 0) return;
    const changed = [...changes.keys()];
    for (const [job, { tables }] of this.#blocked) if (changed.some((table) => tables.has(table))) this.#wake(job);
  }
}
