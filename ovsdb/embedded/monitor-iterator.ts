// The iterator that `Database.monitor` returns. It asks the committing thread for each update, so changes merge there
// for as long as the program's loop is busy. The other end is in rpc/thread-session.ts.

import { conditionsToRead } from '../monitors/format-updates.js';
import { matchingRows } from '../monitors/matching-rows.js';
import { classify, type Kind, MonitorSpec, type TableSpec } from '../monitors/monitor-spec.js';
import { codeOf } from '../rows/background-task.js';
import { closedError } from '../rows/catalog.js';
import { ReadView } from '../rows/read-view.js';
import { EventLoopYielder } from '../scheduling/event-loop-yielder.js';
import { OvsdbError } from '../values/error.js';
import { type Json, parseJson } from '../values/json.js';
import { type Row, UUID, uuidOf } from '../values/table.js';
import { plainRow } from './plain-values.js';
import { Call, MONITOR_VERSION, ReplyStatus, type RowChange } from './rpc/messages.js';
import type { RequestClient } from './rpc/request-client.js';
import type { Update } from './view-types.js';

function addRow(
  update: Update,
  { table, columns }: TableSpec,
  kind: Kind,
  before: Row | null,
  after: Row | null,
): void {
  const shown = [table.columns[UUID], ...(columns[kind] ?? [])];
  if (!Object.hasOwn(update, table.name)) update[table.name] = {};
  update[table.name][uuidOf((before ?? after) as Row)] = {
    ...(before && { old: plainRow(before, shown) }),
    ...(after && { new: plainRow(after, shown) }),
  };
}

function initialContents(readView: ReadView, spec: MonitorSpec): Update {
  const update: Update = {};
  for (const where of conditionsToRead(spec)) {
    const tableSpec = spec.tables.get(where.table) as TableSpec;
    for (const rows of matchingRows(readView, where))
      for (const row of rows) addRow(update, tableSpec, 'initial', null, row);
  }
  return update;
}

/** Returns what a monitor reports of the changes between two views of one store, or `undefined` if that is nothing. */
function changesBetween(earlier: ReadView, later: ReadView, spec: MonitorSpec): Update | undefined {
  const update: Update = {};
  for (const [table, tableSpec] of earlier.seqno === later.seqno ? [] : spec.tables) {
    const ifMatching = (row: Row | undefined): Row | null => (row && tableSpec.where.matches(row) ? row : null);
    for (const uuid of earlier.changedUuids(table)) {
      const [before, after] = [earlier.get(table, uuid), later.get(table, uuid)];
      const kind = classify(tableSpec, before, after);
      if (kind) addRow(update, tableSpec, kind, ifMatching(before), ifMatching(after));
    }
  }
  return Object.keys(update).length > 0 ? update : undefined;
}

/**
 * A monitor on the thread that has asked for it. Its states:
 * - starting (`#starting` is set): the constructor has sent `Call.Monitor`. Its reply fills `#ready`, and the first
 *   `next` waits for that.
 * - running: the committing thread collects changes. Once `#ready` is empty, each `next` sends `Call.Pull`.
 * - ended (`#hasEnded`): reached from either state by `end`, which is called on an abort, on the handle's `close`, on
 *   `return` and on any error. `next` reports that the iteration is done.
 */
export class MonitorIterator implements AsyncIterableIterator<Update> {
  readonly #requestClient: RequestClient;
  readonly #requests: string;
  readonly #id: number;
  readonly #onEnd: () => void;
  readonly #yielder = new EventLoopYielder();
  /** What is monitored, by table name. It is empty until the committing thread has confirmed the monitor. */
  readonly #tableSpecs = new Map<string, TableSpec>();
  /** The updates that this thread has made itself, and has not given out yet. */
  #ready: Update[] = [];
  #starting: Promise<void> | undefined;
  /** Resolves when the latest `next` has settled. Calls run one at a time, since all their requests have one id. */
  #lastNext: Promise<unknown> = Promise.resolve();
  /** The request client's generation when the monitor started. If it changes, that committing thread has gone. */
  #generation: number | undefined;
  #hasEnded = false;

  /** `requests` is the JSON text of the monitor requests. `onEnd` is called once, when the monitor ends. */
  constructor(requestClient: RequestClient, requests: string, onEnd: () => void) {
    this.#requestClient = requestClient;
    this.#requests = requests;
    this.#id = requestClient.newId();
    this.#onEnd = onEnd;
    this.#starting = this.#start();
    // The first `next` gets any error. If there is no such call, the error concerns nobody.
    this.#starting.catch(() => {});
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<IteratorResult<Update, undefined>> {
    const result = this.#lastNext.then(async (): Promise<IteratorResult<Update, undefined>> => {
      try {
        const starting = this.#starting;
        this.#starting = undefined;
        // On a busy database an update may be ready at every call, and the loop would then starve timers and sockets.
        if (!this.#hasEnded) await (starting ?? this.#yielder.yieldIfDue());
        const value = this.#hasEnded ? undefined : (this.#ready.shift() ?? (await this.#pull()));
        return value ? { done: false, value } : { done: true, value };
      } catch (error) {
        this.end();
        throw error;
      }
    });
    // The caller gets any error through `result`. The chain only orders the calls, and keeps no update alive.
    this.#lastNext = result.catch(() => {}).then(() => {});
    return result;
  }

  async return(): Promise<IteratorResult<Update, undefined>> {
    this.end();
    return { done: true, value: undefined };
  }

  readonly end = (): void => {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    this.#ready = [];
    this.#requestClient.cancel(this.#id, true);
    this.#onEnd();
  };

  /** Sends a request and returns the reply's body, or `undefined` if the monitor has ended meanwhile. */
  async #request(call: Call, body?: string): Promise<string | undefined> {
    const requestClient = this.#requestClient;
    const reply = requestClient.call(call, this.#id, body);
    this.#generation ??= requestClient.generation;
    const [status, answer] = await reply.catch((error) => {
      throw codeOf(error) === 'ERR_CLOSED'
        ? closedError('The monitor has ended: its database was closed, or its committing thread has stopped.')
        : error;
    });
    if (this.#hasEnded) return undefined;
    if (status === ReplyStatus.Done) return answer;
    if (status === ReplyStatus.Closed || this.#generation !== requestClient.generation)
      throw closedError('The monitor has ended: its database was closed.');
    throw new OvsdbError('canceled', `The monitor has ended: ${answer}.`);
  }

  /**
   * Starts the monitor as of this instant. The committing thread replies with the later sequence number after which it
   * collects changes. This thread reads the initial rows, and the changes in between, from the view that it has held.
   */
  async #start(): Promise<void> {
    const { reader } = this.#requestClient;
    const initial = reader.hold();
    try {
      const answer = await this.#request(Call.Monitor, this.#requests);
      if (answer === undefined) return;
      const [storeId, seqno] = answer.split(' ').map(Number);
      if (reader.read(({ store }) => store.id !== storeId || store.id !== initial.store.id))
        throw new OvsdbError('canceled', 'The monitor has ended: the database has been converted.');
      const spec = MonitorSpec.parse(initial.schema, parseJson(this.#requests) as Json, MONITOR_VERSION);
      for (const [{ name }, tableSpec] of spec.tables) this.#tableSpecs.set(name, tableSpec);
      const missed = changesBetween(initial, new ReadView(initial.store, seqno), spec);
      this.#ready = [initialContents(initial, spec), ...(missed ? [missed] : [])];
    } finally {
      reader.release(initial);
    }
  }

  /** Waits for the next changes. Returns `undefined` if the monitor has ended meanwhile. */
  async #pull(): Promise<Update | undefined> {
    const answer = await this.#request(Call.Pull);
    if (answer === undefined) return undefined;
    const update: Update = {};
    for (const [name, before, after] of JSON.parse(answer) as RowChange[]) {
      const kind = before ? (after ? 'modify' : 'delete') : 'insert';
      addRow(update, this.#tableSpecs.get(name) as TableSpec, kind, before, after);
    }
    return update;
  }
}
