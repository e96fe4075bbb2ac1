// What the engine needs of the place where commits last: a file, etcd, or none.

import type { Snapshot } from '../rows/snapshot.js';
import type { Commit } from './commit.js';

/** Another server has appended first. Nothing was written, and the log has asked for a turn in which to catch up. */
export class Overtaken extends Error {}

export interface Log {
  /** Why the last append has failed, if it has. */
  readonly fault?: string;
  /** Writes all of the commits or none, and throws only if it is none. */
  append(commits: readonly Commit[]): Promise<void> | undefined;
  /** Makes the log hold these rows under their schema, in place of all that it has. */
  rewrite(snapshot: Snapshot): Promise<void>;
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
