// A job is one transaction's work, as the engine sees it.

import type { Steps } from '../scheduling/steps.js';
import type { Client } from '../transactions/operations.js';
import type { Transaction } from '../transactions/transaction.js';
import type { OvsdbError } from '../values/error.js';
import type { CommitInDoubt } from './log.js';
import type { WaitCondition } from './wait-queue.js';

/** What a job wants done with its transaction: commit it, discard it, or discard it and run the job again later. */
export type JobDecision = 'commit' | 'discard' | WaitCondition;

export const mustWait = (decision: JobDecision): decision is WaitCondition => typeof decision !== 'string';

/** One transaction's work. The engine ends each job with one call of `finish`, `onCanceled` or `onInDoubt`. */
export interface Job {
  /**
   * True if the job writes nothing. In a cluster, such a job may be answered from this server's rows, even if they lag.
   */
  readonly isReadOnly?: boolean;
  /** Who has sent the job. It is absent from the database's own jobs. */
  readonly client?: Client;
  /** Says what the job does, for the log. */
  describe?(): string;
  /** Reads and changes `transaction`. The engine may run the job again on a later state; only the last run counts. */
  run(transaction: Transaction): Steps<JobDecision> | 'commit' | 'discard';
  /** Called when the last run's outcome is final. If `failure` is set, it says why the job has committed nothing. */
  finish(failure: OvsdbError | undefined): void;
  /** Called each time that the job is put in the wait queue. */
  onBlocked?(): void;
  /** Called instead of `finish` if the job was canceled. The job has changed nothing. */
  onCanceled(): void;
  /** Called instead of `finish` if the job may or may not have committed. If absent, `onCanceled` is called. */
  onInDoubt?(error: CommitInDoubt): void;
}

export function* runJob(job: Job, transaction: Transaction): Steps<JobDecision> {
  const run = job.run(transaction);
  return typeof run === 'string' ? run : yield* run;
}
