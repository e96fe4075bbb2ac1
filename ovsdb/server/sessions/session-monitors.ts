// One session's monitors: the methods that create, change and cancel them, and the sending of their updates. While the
// connection is backlogged, each monitor merges its changes, and transactions' replies wait behind those updates.

import type { DatabaseInstance } from '../../embedded/instance.js';
import { formatConditionChange, formatInitial, tablesToRead } from '../../monitors/format-updates.js';
import { Monitor, type Recipient } from '../../monitors/monitor.js';
import { MonitorSpec, type Version } from '../../monitors/monitor-spec.js';
import type { Pool } from '../../reads/pool.js';
import { OvsdbError, syntaxError } from '../../values/error.js';
import type { Json } from '../../values/json.js';
import type { Table } from '../../values/table.js';
import { parseUuid } from '../../values/uuid.js';
import { MAX_MONITORS } from '../limits.js';
import { type Connection, formatId, replyOpening } from '../transport/connection.js';
import { isLong, longMessage } from './long-reads.js';

/** The text of an `update`, `update2` or `update3` notification, up to where the tables' updates begin. */
function notificationOpening({ spec: { version }, name, all }: Monitor): string {
  const lastId = version === 3 ? `"${all.lastId}",` : '';
  return `{"id":null,"method":"update${version > 1 ? version : ''}","params":[${name},${lastId}{`;
}

/** The tables that are scanned for a monitor's initial contents, or for a change from the conditions of `old`. */
const scannedTables = (spec: MonitorSpec, old?: MonitorSpec): Table[] =>
  tablesToRead(spec, old).map(({ table }) => table);

export class SessionMonitors implements Recipient {
  readonly #connection: Connection;
  readonly #pool: Pool;
  /** The monitors, by the JSON of the id that the client gave each. */
  readonly #monitors = new Map<string, { monitor: Monitor; instance: DatabaseInstance }>();
  /** Functions that send the replies that `afterUpdates` has put off, oldest first. */
  #replies: (() => void)[] = [];
  /**
   * The remaining steps of the present round of `catchUp`, with the next step last. A round flushes each monitor that
   * was behind when it began, and then sends the replies that were waiting then. Each monitor is flushed only once in a
   * round, so a steady flow of commits cannot delay the replies for ever.
   */
  #round: (() => void)[] = [];

  constructor(connection: Connection, pool: Pool) {
    this.#connection = connection;
    this.#pool = pool;
  }

  get size(): number {
    return this.#monitors.size;
  }

  get isBacklogged(): boolean {
    return this.#connection.outbox.isBacklogged;
  }

  notify(monitor: Monitor, updates: string): void {
    this.#connection.outbox.send(`${notificationOpening(monitor)}${updates}}]}`);
  }

  fail(error: unknown): void {
    this.#connection.drop(error as Error);
  }

  /**
   * Calls `reply` once the updates of all commits so far have been sent, so that a client sees a transaction's changes
   * before its reply.
   */
  afterUpdates(reply: () => void): void {
    if (this.isBacklogged) this.#replies.push(reply);
    else reply();
  }

  /**
   * Sends the monitors' merged changes, and then the replies that wait behind them. It returns only when nothing is
   * left or the connection is backlogged again; `afterUpdates` relies on that.
   */
  catchUp(): void {
    while (!this.isBacklogged) {
      const next = this.#round.pop();
      if (next) {
        next();
        continue;
      }
      const behind = [...this.#monitors.values()].filter(({ monitor }) => !monitor.backlog.isEmpty);
      const flushes = behind.map((entry) => () => entry.monitor.flush());
      this.#round = [...flushes, ...this.#replies.splice(0)].reverse();
      if (this.#round.length === 0) return;
    }
  }

  #checkUnused(name: string, json: Json): void {
    if (this.#monitors.has(name)) throw syntaxError('this connection already has a monitor with that id', json);
  }

  /**
   * Handles `monitor` (version 1), `monitor_cond` (2) or `monitor_cond_since` (3), and sends the reply to the request
   * `id`. Throws an `OvsdbError` if the request is invalid or the session has too many monitors.
   */
  create(id: string, instance: DatabaseInstance, params: Json[], version: Version): void {
    if (params.length !== (version === 3 ? 4 : 3)) throw syntaxError('the wrong number of parameters', params);
    const name = formatId(params[1]);
    this.#checkUnused(name, params[1]);
    if (this.size >= MAX_MONITORS) {
      throw new OvsdbError('resources exhausted', `a connection may have ${MAX_MONITORS} monitors`);
    }
    const { engine, monitors } = instance;
    const spec = MonitorSpec.parse(engine.schema, params[2], version);
    const since = parseUuid(params[3]);
    if (version === 3 && !since) throw syntaxError("the last transaction's id must be a UUID in a string", params[3]);
    // The updates since the client's last transaction, if those are remembered. Otherwise it gets the initial contents.
    const missed = since && monitors.since(since, spec);
    const opening = `${replyOpening(id)}${version === 3 ? `[${missed !== undefined},"${monitors.lastId}",` : ''}{`;
    const closing = version === 3 ? '}]}' : '}}';
    const { outbox } = this.#connection;
    const { readView } = engine.committer.beginPublished();
    if (missed === undefined && isLong(readView, scannedTables(spec))) {
      const task = { kind: 'initial', requests: spec.describe(), version } as const;
      outbox.sendLong(longMessage(this.#pool, instance, task, { opening, closing }));
    } else {
      outbox.send(opening + (missed ?? [...formatInitial(readView, spec)].join('')) + closing);
    }
    const monitor = new Monitor(monitors, name, spec, this);
    this.#monitors.set(name, { monitor, instance });
  }

  /**
   * Handles `monitor_cond_change`: gives a monitor its new id and conditions, and sends an update with the rows that
   * start or cease to match. The caller sends the reply. An invalid request throws before anything has changed.
   */
  changeConditions(params: Json[]): void {
    if (params.length !== 3) throw syntaxError('the wrong number of parameters', params);
    const [oldName, name] = [formatId(params[0]), formatId(params[1])];
    const entry = this.#monitors.get(oldName);
    if (!entry) throw syntaxError('this connection has no monitor with that id', params[0]);
    if (name !== oldName) this.#checkUnused(name, params[1]);
    const { monitor, instance } = entry;
    const old = monitor.spec;
    const spec = old.withConditions(instance.engine.schema, params[2]);
    this.#monitors.delete(oldName);
    this.#monitors.set(name, entry);
    monitor.change(name, spec);
    const { readView } = instance.engine.committer.beginPublished();
    if (isLong(readView, scannedTables(spec, old))) {
      const task = {
        kind: 'change',
        requests: spec.describe(),
        old: old.describe(),
        version: old.version,
      } as const;
      const frame = { opening: notificationOpening(monitor), closing: '}]}', isOptional: true };
      return void this.#connection.outbox.sendLong(longMessage(this.#pool, instance, task, frame));
    }
    const updates = [...formatConditionChange(readView, spec, old)].join('');
    if (updates) this.notify(monitor, updates);
  }

  /** Cancels the monitor whose id has the JSON `name`. Returns false if there is no such monitor. */
  cancel(name: string): boolean {
    this.#monitors.get(name)?.monitor.cancel();
    return this.#monitors.delete(name);
  }

  /** Cancels the monitors of the database `of`, or by default all monitors. Returns the JSON of their ids. */
  cancelAll(of?: DatabaseInstance): string[] {
    const names = [...this.#monitors].flatMap(([name, { instance }]) => (!of || instance === of ? [name] : []));
    for (const name of names) this.cancel(name);
    return names;
  }
}
