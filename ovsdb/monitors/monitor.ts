// The monitors of a server's connections. Each commit is sent to the monitors that it concerns, and each changed row is
// formatted once for all that want the same columns. (`Database.monitor` is served by embedded/rpc/thread-session.ts.)

import type { Observer } from '../engine/engine.js';
import { SLICE_MS } from '../scheduling/slices.js';
import type { Change } from '../transactions/change.js';
import type { Commit } from '../transactions/commit.js';
import type { Table } from '../values/table.js';
import { ZERO_UUID } from '../values/uuid.js';
import { Backlog, type Cursor } from './backlog.js';
import { formatChanges, type TableChanges } from './format-updates.js';
import { MonitorIndex } from './monitor-index.js';
import type { MonitorSpec } from './monitor-spec.js';
import { RecentCommits } from './recent-commits.js';

/** An update that is formatted as it is sent. */
export interface PendingUpdate {
  /** The text from `formatChanges`, which may turn out to be empty. */
  readonly texts: Generator<string>;
  readonly changes: readonly TableChanges[];
  /** Must be called if `Recipient.notify` has returned false, once the update has been sent or given up. */
  release(): void;
}

/** Where a monitor's updates go: its client's connection. */
export interface Recipient {
  /** True while the connection can take no more. Changes then merge, until the recipient calls `Monitor.flush`. */
  readonly isBacklogged: boolean;
  /** Called when the monitor has fallen behind. */
  onBehind(monitor: Monitor): void;
  /**
   * Sends a notification. Returns true if it has been formatted by the time `end`, and false if it is being streamed.
   * It does not throw.
   */
  notify(monitor: Monitor, update: PendingUpdate, end: number): boolean;
  /** Writes the notifications so far, which would otherwise wait to share a write with later ones. */
  writeNow(): void;
  /** Drops the connection, because the client's copy of the rows can no longer be kept right. */
  fail(error: Error): void;
}

/**
 * One monitor of one connection. Its states:
 * - up to date (no cursor): each commit is sent at once. A commit that finds the recipient backlogged goes into the
 *   backlog instead, and the monitor is behind.
 * - behind (`#cursor` is set): every commit that concerns it goes into the backlog, even if the recipient has room
 *   again, so that updates stay in order. The monitor is up to date again when `flush` has passed the backlog on as one
 *   update.
 * - canceled (`#isCanceled`, and not in the index): reached from either state by `cancel`. The monitor gets no more
 *   commits.
 *
 * In any state, an update that is being streamed keeps a cursor of its own, so that its rows count in the backlog's
 * size.
 */
export class Monitor {
  spec: MonitorSpec;
  /** The id that the client has given the monitor, as JSON text. */
  name: string;
  readonly recipient: Recipient;
  /** All the monitors of the same database. */
  readonly monitors: Monitors;
  #cursor: Cursor<Monitor> | undefined;
  #isCanceled = false;

  constructor(monitors: Monitors, name: string, spec: MonitorSpec, recipient: Recipient) {
    this.monitors = monitors;
    this.name = name;
    this.spec = spec;
    this.recipient = recipient;
    for (const { where } of spec.tables.values()) monitors.index.set(this, where, true);
  }

  /** Gives the monitor a new id and conditions, for `monitor_cond_change`. It must be up to date. */
  change(name: string, spec: MonitorSpec): void {
    for (const [table, { where }] of spec.tables) {
      const former = this.spec.tables.get(table)?.where ?? where;
      if (former === where) continue;
      this.monitors.index.set(this, former, false);
      this.monitors.index.set(this, where, true);
    }
    this.name = name;
    this.spec = spec;
  }

  cancel(): void {
    const { index, backlog } = this.monitors;
    this.#isCanceled = true;
    for (const { where } of this.spec.tables.values()) index.set(this, where, false);
    if (this.#cursor) backlog.close(this.#cursor);
    this.#cursor = undefined;
  }

  /** Sends the changes. If they have to be streamed, `cursor` or else a new one stays open until they have been. */
  #send(changes: TableChanges[], end: number, cursor?: Cursor<Monitor>): boolean {
    const { backlog } = this.monitors;
    let held = cursor;
    const release = (): void => held && backlog.close(held);
    const isSent = this.recipient.notify(this, { texts: formatChanges(this.spec, changes), changes, release }, end);
    if (isSent) release();
    else held ??= backlog.open(this);
    return isSent;
  }

  /**
   * Sends a commit's changes, if that can be done by the time `end`. Returns false if they must go into the backlog.
   */
  offer(changes: TableChanges[], end: number): boolean {
    if (this.#cursor) return false;
    // Sending the same commit to another monitor may have dropped this one's connection.
    if (this.#isCanceled) return true;
    if (!this.recipient.isBacklogged) return this.#send(changes, end);
    this.#cursor = this.monitors.backlog.open(this);
    this.recipient.onBehind(this);
    return false;
  }

  /** Sends what the monitor is owed, if anything, as one update. */
  flush(end: number): void {
    const cursor = this.#cursor;
    this.#cursor = undefined;
    if (cursor) this.#send(this.monitors.backlog.collect(cursor), end, cursor);
  }
}

/** All of a database's monitors. */
export class Monitors implements Observer {
  readonly index = new MonitorIndex<Monitor>();
  readonly backlog = new Backlog<Monitor>();
  readonly recent = new RecentCommits();

  onCommit({ id, changes, hasSuccessor }: Commit): void {
    if (id) this.recent.add(id, changes);
    if (this.index.isEmpty) return;
    const end = performance.now() + 2 * SLICE_MS;
    let owed: Map<readonly Change[], Table> | undefined;
    for (const [monitor, own] of this.index.of(changes)) {
      if (monitor.offer(own, end)) {
        // Writing now lets the first clients read their updates while the others' are being made.
        if (!hasSuccessor) monitor.recipient.writeNow();
        continue;
      }
      owed ??= new Map();
      for (const { table, lists } of own) for (const list of lists) owed.set(list, table);
    }
    if (!owed) return;
    // A change can be in several lists, and must be added only once.
    const added = new Set<Change>();
    const isNew = (change: Change): boolean => added.size < added.add(change).size;
    for (const [list, table] of owed) this.backlog.add(table, owed.size === 1 ? list : list.filter(isNew));
  }

  onReset(): void {
    this.backlog.clear();
    this.recent.startFrom(ZERO_UUID);
  }

  onBase(id: string): void {
    this.recent.startFrom(id);
  }
}
