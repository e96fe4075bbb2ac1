// Sends each commit to the monitors of a database, formatting it once for all that want the same.

import type { Observer } from '../engine/engine.js';
import type { Commit } from '../transactions/commit.js';
import type { Changes } from '../transactions/transaction.js';
import { ZERO_UUID } from '../values/uuid.js';
import { Backlog } from './backlog.js';
import { formatChanges } from './format-updates.js';
import { MonitorIndex } from './monitor-index.js';
import type { MonitorSpec } from './monitor-spec.js';

/** How many commits, and how many changed rows, a cluster's server remembers for `monitor_cond_since`. */
const RECENT_COMMITS = 10_000;
const RECENT_ROWS = 50_000;

export interface Recipient {
  /** While this holds, changes are merged, until `Monitor.flush`. */
  readonly isBacklogged: boolean;
  notify(monitor: Monitor, updates: string): void;
  /** An update could not be made, so the client's copy can no longer be kept right. */
  fail(error: unknown): void;
}

export class Monitor {
  spec: MonitorSpec;
  /** The JSON of what its client calls it. */
  name: string;
  readonly recipient: Recipient;
  readonly backlog = new Backlog();
  readonly all: Monitors;

  constructor(all: Monitors, name: string, spec: MonitorSpec, recipient: Recipient) {
    this.all = all;
    this.name = name;
    this.spec = spec;
    this.recipient = recipient;
    all.monitorIndex.set(this, spec, true);
  }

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

  flush(): void {
    if (this.backlog.isEmpty) return;
    this.send(this.backlog.take(), new Map());
  }

  /** `formatted` has these changes' updates, for each spec that has been served. */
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

export class Monitors implements Observer {
  readonly monitorIndex = new MonitorIndex<Monitor>();
  /** Of the last commit. Only a cluster's commits have ids. */
  lastId = ZERO_UUID;
  /** The commits that follow the one with `#baseId`, and their number of changed rows. */
  #recent: { commit: Commit; rows: number }[] = [];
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

  /** The updates that follow the commit with this id, or `undefined` if that is not remembered. */
  since(id: string, spec: MonitorSpec): string | undefined {
    const index = this.#recent.findLastIndex(({ commit }) => commit.id === id);
    if (id === ZERO_UUID || (index < 0 && id !== this.#baseId)) return undefined;
    const backlog = new Backlog();
    for (const { commit } of this.#recent.slice(index + 1)) backlog.add(spec, commit.changes);
    return formatChanges(spec, backlog.take());
  }
}
