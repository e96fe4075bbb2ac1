// The monitors of a server's connections. Each commit is sent to the monitors that it concerns, and is formatted once
// for all that have asked for the same. (`Database.monitor` is served by embedded/rpc/thread-session.ts instead.)

import type { Observer } from '../engine/engine.js';
import type { Changes } from '../transactions/change.js';
import type { Commit } from '../transactions/commit.js';
import { ZERO_UUID } from '../values/uuid.js';
import { Backlog } from './backlog.js';
import { formatChanges } from './format-updates.js';
import { MonitorIndex } from './monitor-index.js';
import type { MonitorSpec } from './monitor-spec.js';

/** How many commits, and how many changed rows, a cluster's server remembers for `monitor_cond_since`. */
const RECENT_COMMITS = 10_000;
const RECENT_ROWS = 50_000;

/** Where a monitor's updates go: its client's connection. */
export interface Recipient {
  /** True while the connection can take no more. Changes then merge, until the recipient calls `Monitor.flush`. */
  readonly isBacklogged: boolean;
  /** Sends a notification. `updates` is the text from `formatChanges`, and is never empty. */
  notify(monitor: Monitor, updates: string): void;
  /** Called if an update could not be formatted or sent. The client's copy of the rows can no longer be kept right. */
  fail(error: unknown): void;
}

/**
 * One monitor of one connection. Its states:
 * - up to date (the backlog is empty): each commit is sent at once. A commit that finds the recipient backlogged goes
 *   into the backlog instead, and the monitor is behind.
 * - behind (the backlog has changes): every commit is merged into the backlog, even if the recipient has room again, so
 *   that updates stay in order. The monitor is up to date again when `flush` sends the backlog as one update, or when
 *   the merged changes cancel out.
 * - canceled (not in the index): reached from either state by `cancel`. The monitor gets no more commits.
 */
export class Monitor {
  spec: MonitorSpec;
  /** The id that the client has given the monitor, as JSON text. */
  name: string;
  readonly recipient: Recipient;
  readonly backlog = new Backlog();
  /** All the monitors of the same database. */
  readonly all: Monitors;

  constructor(all: Monitors, name: string, spec: MonitorSpec, recipient: Recipient) {
    this.all = all;
    this.name = name;
    this.spec = spec;
    this.recipient = recipient;
    all.monitorIndex.set(this, spec, true);
  }

  /** Gives the monitor a new id and spec, for `monitor_cond_change`. This discards the backlog, so flush it first. */
  change(name: string, spec: MonitorSpec): void {
    this.cancel();
    this.name = name;
    this.spec = spec;
    this.all.monitorIndex.set(this, spec, true);
  }

  cancel(): void {
    this.all.monitorIndex.set(this, this.spec, false);
    this.backlog.take();
  }

  /** Sends the backlog, if there is any, as one update. */
  flush(): void {
    if (this.backlog.isEmpty) return;
    this.send(this.backlog.take(), new Map());
  }

  /**
   * Sends the update for `changes`, if it is not empty. `formatted` caches the text of these same changes by
   * `MonitorSpec.key`, and is shared by the monitors that get them.
   */
  send(changes: Changes, formatted: Map<string, string>): void {
    const { spec, recipient } = this;
    try {
      const updates = formatted.get(spec.key) ?? formatChanges(spec, changes);
      formatted.set(spec.key, updates);
      if (updates) recipient.notify(this, updates);
    } catch (error) {
      recipient.fail(error);
    }
  }
}

/** All of a database's monitors, and the recent commits from which `monitor_cond_since` resumes. */
export class Monitors implements Observer {
  readonly monitorIndex = new MonitorIndex<Monitor>();
  /** The id of the latest commit. Only a cluster's commits have ids; for other databases this stays the zero UUID. */
  lastId = ZERO_UUID;
  /** The remembered commits, oldest first, each with its number of changed rows. */
  #recent: { commit: Commit; rows: number }[] = [];
  /** The id of the commit just before the first in `#recent`, which is the oldest that a client can resume from. */
  #baseId = ZERO_UUID;
  #recentRows = 0;

  onCommit(commit: Commit): void {
    if (commit.id) this.#remember(commit, commit.id);
    if (this.monitorIndex.isEmpty) return;
    const formatted = new Map<string, string>();
    for (const monitor of this.monitorIndex.of(commit.changes)) {
      const { spec, backlog, recipient } = monitor;
      if (recipient.isBacklogged || !backlog.isEmpty) backlog.add(spec, commit.changes);
      else monitor.send(commit.changes, formatted);
    }
  }

  #remember(commit: Commit, id: string): void {
    const rows = [...commit.changes.values()].reduce((sum, { size }) => sum + size, 0);
    this.lastId = id;
    this.#recent.push({ commit, rows });
    this.#recentRows += rows;
    while (this.#recent.length > RECENT_COMMITS || this.#recentRows > RECENT_ROWS) {
      const [oldest] = this.#recent.splice(0, 1);
      this.#baseId = oldest.commit.id as string;
      this.#recentRows -= oldest.rows;
    }
  }

  onReset(): void {
    this.onBase(ZERO_UUID);
  }

  onBase(id: string): void {
    this.lastId = this.#baseId = id;
    this.#recent = [];
    this.#recentRows = 0;
  }

  /**
   * Formats all changes since the commit with this id as one update. Returns `undefined` if that commit is not
   * remembered, in which case the client needs the initial rows.
   */
  since(id: string, spec: MonitorSpec): string | undefined {
    const index = this.#recent.findLastIndex(({ commit }) => commit.id === id);
    const isRemembered = id !== ZERO_UUID && (index >= 0 || id === this.#baseId);
    if (!isRemembered) return undefined;
    const backlog = new Backlog();
    for (const { commit } of this.#recent.slice(index + 1)) backlog.add(spec, commit.changes);
    return formatChanges(spec, backlog.take());
  }
}
