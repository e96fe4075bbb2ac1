// The interface between the engine and the log, which is where commits are stored outside the heap: in a standalone
// file, in etcd, or nowhere.

import type { ReadView } from '../rows/read-view.js';
import type { Commit } from '../transactions/commit.js';

/**
 * Thrown when another server of the cluster has appended first. Nothing was written, and the jobs can run again: if
 * this server is behind, the log has queued an exclusive task in which it catches up.
 */
export class AppendConflict extends Error {}

/**
 * Thrown when the log cannot find out whether the commits were written. Their clients must be told neither that they
 * succeeded nor that they failed.
 */
export class CommitInDoubt extends Error {
  constructor() {
    super('The cluster has not said whether the transaction has committed. It may have.');
  }
}

/** The state of this server as a member of a cluster. */
export interface Membership {
  /** The cluster's id. */
  readonly cid: string;
  /** This server's id. */
  readonly sid: string;
  /** The index of the last log entry that this server has applied to its rows. */
  readonly index: number;
  readonly isConnected: boolean;
  readonly isLeader: boolean;
  /** Returns the text that the control command `cluster/status` prints. */
  describe(): Promise<string>;
}

/** The state of a database whose rows are a copy of another server's. */
export interface SourceState {
  /** False until the first contents have arrived. Until then the schema has no tables. */
  readonly hasRows: boolean;
  readonly isConnected: boolean;
}

export interface Log {
  /** Set only if the rows are a copy. Transactions that write must then go to the source. */
  readonly source?: SourceState;
  /** Set only if the log is a cluster's. */
  readonly membership?: Membership;
  /** Whether the log stores ephemeral columns. It is absent if the log stores nothing, and so needs no records. */
  readonly keepsEphemeral?: boolean;
  /** If true, a record has the whole value of each changed column, and never a difference. */
  avoidsDifferences?: boolean;
  /** Why the log cannot be written, if the last append failed or this server is disconnected from its cluster. */
  readonly fault?: string;
  /**
   * Writes all of the commits or none. Returns `undefined` if it has finished at once. Any error but `CommitInDoubt`
   * means that none was written.
   */
  append(commits: readonly Commit[]): Promise<void> | undefined;
  /**
   * Called instead of `append` for a batch that has nothing to write, with those of its jobs that are not read-only.
   * Fails with `AppendConflict` if the jobs may have run on rows that lacked a commit made before they were submitted.
   */
  confirm?(jobs: readonly object[]): Promise<void> | undefined;
  /**
   * Called while a long batch is paused. Returns an error if the batch is sure to conflict, and so should start again.
   */
  takeConflict?(): AppendConflict | undefined;
  /**
   * On a cluster's leader, a read must see every commit that any server had answered when the read arrived, at the time
   * `since`. Returns `undefined` if the rows are that fresh, or need not be. Otherwise the read must wait for the
   * returned promise, which never rejects, and then ask again.
   */
  refresh?(since: number): Promise<void> | undefined;
  /**
   * Asks the other servers of a cluster not to append until `release` is called. `ready` never rejects, and resolves
   * when they have had the time to stop, and this server has caught up with them.
   */
  reserve?(): { ready: Promise<void>; release(): void };
  /** Replaces the log's contents with the schema and rows of `readView`. */
  rewrite(readView: ReadView): Promise<void>;
  /** Called after `rewrite`, as soon as the new rows have been published to readers. */
  afterRewrite?(): void;
  /** Replaces the stored history of commits with the current rows. */
  compact(): Promise<void>;
  /** Tells the log that the database is closing, so that the log does not go on waiting indefinitely. */
  interrupt(): void;
  close(): Promise<void>;
}

/** The log of a database that lives in the heap alone. */
export const NO_LOG: Log = {
  append: () => undefined,
  rewrite: async () => {},
  compact: async () => {},
  interrupt() {},
  close: async () => {},
};
