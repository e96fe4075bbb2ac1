// Keeps up a server's watch of the keys under `live/`, through which it hears of new entries at once. A watch can fall
// silent without ending, so the heartbeat's reads of the head check it.

import { setTimeout as sleep } from 'node:timers/promises';
import type { Watcher } from './etcd/client.js';
import { EtcdFault, isRefusal } from './etcd/fault.js';
import type { Keyspace } from './keyspace.js';
import { under } from './layout.js';
import { retryMs } from './timers.js';

/** A watch is started again if it has reported no entry by this many beats after one that found a new head. */
const MOST_SILENT_BEATS = 3;

export class Watch {
  readonly #keyspace: Keyspace;
  readonly #watcher: Watcher;
  #isRunning = false;
  #isStopped = false;
  /**
   * The head's index at the last beat. It is unknown until the second beat after a start, which began after that start.
   */
  #headIndex: number | undefined;
  #beats = 0;
  /** The highest index that the watch has reported. */
  #reportedIndex = 0;
  /** An index that the watch must report, and how many beats it has left to do so. */
  #awaited: { index: number; beats: number } | undefined;

  constructor(keyspace: Keyspace, watcher: Watcher) {
    this.#keyspace = keyspace;
    this.#watcher = watcher;
  }

  async run(): Promise<void> {
    const { etcd, keys } = this.#keyspace;
    // Of deletions, only the leader's key matters. A trim would otherwise send every server an event for each entry.
    const requests = [
      { ...under(keys.live), reports: 'puts' } as const,
      { key: keys.leader, reports: 'deletes' } as const,
    ];
    let failures = 0;
    const watcher: Watcher = {
      onStart: () => {
        failures = this.#beats = this.#reportedIndex = 0;
        this.#headIndex = this.#awaited = undefined;
        this.#isRunning = true;
        this.#watcher.onStart();
      },
      onChange: (changed, isDelete) => {
        if (changed.key.startsWith(keys.log)) this.#reportedIndex = Number(changed.key.slice(keys.log.length));
        this.#watcher.onChange(changed, isDelete);
      },
    };
    while (!this.#isStopped) {
      // The heartbeat meets the same faults, and reports them.
      const fault = await etcd
        .watch(requests, watcher)
        .catch((error) => (error instanceof EtcdFault ? error : Promise.reject(error)));
      this.#isRunning = false;
      await sleep(retryMs(++failures, isRefusal(fault)), undefined, { ref: false });
    }
  }

  /** Call this with the head's index after each successful beat. Returns true if it has ended a silent watch. */
  check(headIndex: number): boolean {
    if (!this.#isRunning || this.#beats++ === 0) return false;
    const hasMoved = headIndex > (this.#headIndex ?? headIndex);
    this.#headIndex = headIndex;
    if (this.#awaited && this.#reportedIndex >= this.#awaited.index) this.#awaited = undefined;
    // Only the next entry is awaited, since a watch that is slow is still alive.
    if (hasMoved && this.#reportedIndex < headIndex)
      this.#awaited ??= { index: this.#reportedIndex + 1, beats: MOST_SILENT_BEATS };
    if (!this.#awaited || this.#awaited.beats-- > 0) return false;
    this.#keyspace.etcd.endWatches();
    return true;
  }

  /** The watch that is running ends when the connection to etcd is closed. */
  stop(): void {
    this.#isStopped = true;
  }
}
