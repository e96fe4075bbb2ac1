// The last commits of a cluster, from which `monitor_cond_since` resumes.

import { isSliceOver } from '../scheduling/steps.js';
import { type Changes, memoryOf } from '../transactions/change.js';
import { ZERO_UUID } from '../values/uuid.js';
import { ChangeSet, retainChange } from './change-set.js';
import { formatChanges } from './format-updates.js';
import type { MonitorSpec } from './monitor-spec.js';

/** How many commits are remembered, with how many changed rows, in how much memory. */
const [MOST_COMMITS, MOST_ROWS, MOST_BYTES] = [10_000, 50_000, 2 ** 27];

interface Remembered {
  readonly id: string;
  readonly changes: Changes;
  readonly rows: number;
  readonly bytes: number;
}

/** The text of the changes that a client has missed, which is made as it is asked for. */
export interface MissedChanges {
  readonly texts: Generator<string>;
  /** An estimate of the memory that is held for it. */
  readonly heldBytes: number;
}

function* formatMissed(spec: MonitorSpec, commits: Changes[], merged: ChangeSet): Generator<string> {
  for (let changes = commits.pop(); changes; changes = commits.pop()) {
    merged.addMatching(spec, changes);
    if (isSliceOver()) yield '';
  }
  yield* formatChanges(spec, merged.toLists());
}

export class RecentCommits {
  /** The id of the latest commit. Only a cluster's commits have ids; for other databases this stays the zero UUID. */
  lastId = ZERO_UUID;
  /** Oldest first. */
  #commits: Remembered[] = [];
  /** The id of the commit just before the first in `#commits`, which is the oldest that a client can resume from. */
  #baseId = ZERO_UUID;
  #rows = 0;
  #bytes = 0;

  add(id: string, changes: Changes): void {
    let [rows, bytes] = [0, 0];
    for (const ofTable of changes.values()) {
      rows += ofTable.size;
      for (const change of ofTable.values()) {
        retainChange(change);
        bytes += memoryOf(change);
      }
    }
    this.lastId = id;
    this.#commits.push({ id, changes, rows, bytes });
    this.#rows += rows;
    this.#bytes += bytes;
    while (this.#commits.length > MOST_COMMITS || this.#rows > MOST_ROWS || this.#bytes > MOST_BYTES) {
      const oldest = this.#commits.shift() as Remembered;
      this.#baseId = oldest.id;
      this.#rows -= oldest.rows;
      this.#bytes -= oldest.bytes;
    }
  }

  /** Forgets all commits. The rows are now as they were after the commit with this id. */
  startFrom(id: string): void {
    this.lastId = this.#baseId = id;
    this.#commits = [];
    this.#rows = this.#bytes = 0;
  }

  /**
   * Returns all changes since the commit with this id as one update, or `undefined` if that commit is not remembered,
   * in which case the client needs the initial rows.
   */
  since(id: string, spec: MonitorSpec): MissedChanges | undefined {
    const index = this.#commits.findLastIndex((commit) => commit.id === id);
    if (id === ZERO_UUID || (index < 0 && id !== this.#baseId)) return undefined;
    const newestFirst = this.#commits
      .slice(index + 1)
      .map(({ changes }) => changes)
      .reverse();
    const merged = new ChangeSet(true);
    return {
      texts: formatMissed(spec, newestFirst, merged),
      get heldBytes() {
        return merged.bytes;
      },
    };
  }
}
