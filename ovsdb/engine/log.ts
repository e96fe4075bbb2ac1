// What the engine needs of the place where commits last: a file, etcd, or none.

import type { ReadView } from '../rows/read-view.js';
import type { Commit } from '../transactions/commit.js';

/**
 * Another server has appended first. Nothing was written, and the log has queued an exclusive task in which to catch
 * up.
 */
export class AppendConflict extends Error {}

/** It could not be found out whether the commits were written. Their clients must not be told either way. */
export class CommitInDoubt extends Error {
  constructor() {
    super('The cluster has not said whether the transaction has committed. It may have.');
  }
}

/** A server's place in a cluster. */
export interface Membership {
  readonly cid: string;
  readonly sid: string;
  /** Of the last entry that its rows have. */
  readonly index: number;
  readonly isConnected: boolean;
  readonly isLeader: boolean;
  /** For `cluster/status`. */
  describe(): Promise<string>;
}

export interface Log {
  readonly membership?: Membership;
  /** Why the last append has failed, if it has. */
  readonly fault?: string;
  /** Writes all of the commits or none, and throws only if it is none, or `CommitInDoubt`. */
  append(commits: readonly Commit[]): Promise<void> | undefined;
  /** For jobs that might have written, and have not: throws `AppendConflict` if their rows were older than they are. */
  confirm?(jobs: readonly object[]): Promise<void> | undefined;
  /** Makes the log hold these rows under their schema, in place of all that it has. */
  rewrite(readView: ReadView): Promise<void>;
  /** Called as soon as readers have those rows. */
  afterRewrite?(): void;
  compact(): Promise<void>;
  /** Gives up whatever it is waiting for, because the database is closing. */
  interrupt(): void;
  close(): Promise<void>;
}

export const NO_LOG: Log = {
  append: () => undefined,
  rewrite: async () => {},
  compact: async () => {},
  interrupt() {},
  close: async () => {},
};
