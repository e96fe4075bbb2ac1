// One session's monitors: the methods that create, change and cancel them, and the sending of their updates. While the
// connection is backlogged, each monitor merges its changes, and transactions' replies wait behind those updates.

import type { DatabaseInstance } from '../../embedded/instance.js';
import type { AnyOf } from '../../monitors/any-of.js';
import { conditionsToRead, formatConditionChange, formatInitial } from '../../monitors/format-updates.js';
import { needsScan } from '../../monitors/matching-rows.js';
import { Monitor, type PendingUpdate, type Recipient } from '../../monitors/monitor.js';
import { countClauses, MonitorSpec, type Version } from '../../monitors/monitor-spec.js';
import { SLICE_MS } from '../../scheduling/slices.js';
import { type Connection, replyOpening } from '../../transport/connection.js';
import { type Frame, sendIfShort, sendTexts } from '../../transport/streaming.js';
import { OvsdbError, syntaxError } from '../../values/error.js';
import type { Json } from '../../values/json.js';
import type { Table } from '../../values/table.js';
import { parseUuid } from '../../values/uuid.js';
import { MAX_CLAUSES, MAX_ID_LENGTH, MAX_MONITORS } from '../limits.js';
import { formatShortId } from './ids.js';
import type { Reads } from './reads.js';

/** The text of an `update`, `update2` or `update3` notification around the tables' updates. */
function notificationFrame({ spec: { version }, name, monitors }: Monitor): Frame {
  const lastId = version === 3 ? `"${monitors.recent.lastId}",` : '';
  const opening = `{"id":null,"method":"update${version > 1 ? version : ''}","params":[${name},${lastId}{`;
  return { opening, closing: '}]}', isOptional: true };
}

const tablesOf = (conditions: AnyOf[]): Table[] => conditions.map(({ table }) => table);

/** Returns the JSON of the id that a request gives its monitor. Throws if that or its conditions are over a limit. */
function checkRequest(id: Json, requests: Json): string {
  const name = formatShortId(id);
  if (name === undefined)
    throw new OvsdbError('resources exhausted', `a monitor's id may have ${MAX_ID_LENGTH} characters`);
  if (countClauses(requests) <= MAX_CLAUSES) return name;
  throw new OvsdbError('resources exhausted', `a request's conditions may have ${MAX_CLAUSES} clauses`);
}

const memoryOf = ({ name, spec }: Monitor): number => 2 * name.length + spec.bytes;

export class SessionMonitors implements Recipient {
  /** An estimate of the memory that the monitors' ids and conditions take. */
  heldBytes = 0;
  readonly #connection: Connection;
  readonly #reads: Reads;
  /** The monitors, by the JSON of the id that the client gave each. */
  readonly #monitors = new Map<string, { monitor: Monitor; instance: DatabaseInstance }>();
  /** The monitors that are owed changes. */
  readonly #behind = new Set<Monitor>();
  /** Functions that send the replies that `afterUpdates` has put off, oldest first. */
  readonly #replies: (() => void)[] = [];

  constructor(connection: Connection, reads: Reads) {
    this.#connection = connection;
    this.#reads = reads;
  }

  get size(): number {
    return this.#monitors.size;
  }

  get isBacklogged(): boolean {
    return this.#connection.outbox.isBacklogged;
  }

  onBehind(monitor: Monitor): void {
    this.#behind.add(monitor);
  }

  notify(monitor: Monitor, { texts, changes, release }: PendingUpdate, end: number): boolean {
    const { outbox } = this.#connection;
    const frame = notificationFrame(monitor);
    try {
      const body = sendIfShort(outbox, frame, texts, end);
      if (!body) return true;
      // The rows count in the backlog's size. Only the lists of them may be this update's alone.
      const rows = changes.flatMap(({ lists }) => lists).reduce((sum, { length }) => sum + length, 0);
      outbox.sendLong({ ...frame, body, heldBytes: 8 * rows + monitor.spec.bytes, release });
      return false;
    } catch (error) {
      this.fail(error as Error);
      return true;
    }
  }

  writeNow(): void {
    this.#connection.outbox.flush();
  }

  fail(error: Error): void {
    this.#connection.drop(error);
    this.cancelAll();
  }

  /**
   * Calls `reply` once the updates of all commits so far have been sent, so that a client sees a transaction's changes
   * before its reply. Replies wait for room together, rather than force one update each.
   */
  afterUpdates(reply: () => void): void {
    if (this.isBacklogged || this.#behind.size + this.#replies.length > 0) this.#replies.push(reply);
    else reply();
  }

  /** Passes the monitors' merged changes to the outbox, even if it is backlogged, and then the replies behind them. */
  catchUp(): void {
    if (this.#behind.size > 0) {
      const end = performance.now() + SLICE_MS;
      for (const monitor of this.#behind) if (this.#behind.delete(monitor)) monitor.flush(end);
    }
    if (this.#replies.length > 0) for (const reply of this.#replies.splice(0)) reply();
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
    const name = checkRequest(params[1], params[2]);
    this.#checkUnused(name, params[1]);
    if (this.size >= MAX_MONITORS) {
      throw new OvsdbError('resources exhausted', `a connection may have ${MAX_MONITORS} monitors`);
    }
    const { engine, monitors } = instance;
    const spec = MonitorSpec.parse(engine.schema, params[2], version);
    const since = parseUuid(params[3]);
    if (version === 3 && !since) throw syntaxError("the last transaction's id must be a UUID in a string", params[3]);
    // The updates since the client's last transaction, if those are remembered. Otherwise it gets the initial contents.
    const missed = since && monitors.recent.since(since, spec);
    const opening = `${replyOpening(id)}${version === 3 ? `[${missed !== undefined},"${monitors.recent.lastId}",` : ''}{`;
    const frame = { opening, closing: version === 3 ? '}]}' : '}}' };
    const { outbox } = this.#connection;
    const monitor = new Monitor(monitors, name, spec, this);
    this.#monitors.set(name, { monitor, instance });
    this.heldBytes += memoryOf(monitor);
    if (missed) return void sendTexts(outbox, frame, missed.texts, missed);
    const { readView } = engine.committer.beginPublished();
    const conditions = conditionsToRead(spec);
    this.#reads.send(outbox, engine.committer, frame, {
      readView,
      scanned: tablesOf(conditions.filter((where) => needsScan(readView.store, where))),
      here: { texts: formatInitial(readView, spec) },
      task: () => ({ kind: 'initial', spec: spec.toData(tablesOf(conditions)) }),
      requestBytes: spec.bytes,
    });
  }

  /**
   * Handles `monitor_cond_change`: gives a monitor its new id and conditions, and sends an update with the rows that
   * start or cease to match. The caller must call `catchUp` first, and sends the reply. An invalid request throws
   * before anything has changed.
   */
  changeConditions(params: Json[]): void {
    if (params.length !== 3) throw syntaxError('the wrong number of parameters', params);
    const [oldName, name] = [formatShortId(params[0]) ?? '', checkRequest(params[1], params[2])];
    const entry = this.#monitors.get(oldName);
    if (!entry) throw syntaxError('this connection has no monitor with that id', params[0]);
    if (name !== oldName) this.#checkUnused(name, params[1]);
    const { monitor, instance } = entry;
    const old = monitor.spec;
    const spec = old.withConditions(instance.engine.schema, params[2]);
    this.#monitors.delete(oldName);
    this.#monitors.set(name, entry);
    this.heldBytes -= memoryOf(monitor);
    monitor.change(name, spec);
    this.heldBytes += memoryOf(monitor);
    const { committer } = instance.engine;
    const { readView } = committer.beginPublished();
    const differences = conditionsToRead(spec, old);
    const tables = tablesOf(differences);
    this.#reads.send(this.#connection.outbox, committer, notificationFrame(monitor), {
      readView,
      scanned: tablesOf(differences.filter((where) => needsScan(readView.store, where))),
      here: { texts: formatConditionChange(readView, spec, old) },
      task: () => ({ kind: 'change', spec: spec.toData(tables), old: old.toData(tables) }),
      requestBytes: spec.bytes + old.bytes,
    });
  }

  /** Cancels the monitor whose id has the JSON `name`. Returns false if there is no such monitor. */
  cancel(name: string): boolean {
    const monitor = this.#monitors.get(name)?.monitor;
    if (!monitor) return false;
    monitor.cancel();
    this.#behind.delete(monitor);
    this.heldBytes -= memoryOf(monitor);
    return this.#monitors.delete(name);
  }

  /** Cancels the monitors of the database `of`, or by default all monitors. Returns the JSON of their ids. */
  cancelAll(of?: DatabaseInstance): string[] {
    const names = [...this.#monitors].flatMap(([name, { instance }]) => (!of || instance === of ? [name] : []));
    for (const name of names) this.cancel(name);
    return names;
  }
}
