// The iterator that `Database.monitor` returns. It asks the committing thread for each update, so changes merge there
// for as long as the program's loop is busy. The other end is in rpc/thread-session.ts.

import { conditionsToRead } from '../monitors/format-updates.js';
import { matchingRows } from '../monitors/matching-rows.js';
import { type Kind, MonitorSpec, type TableSpec } from '../monitors/monitor-spec.js';
import { closedError } from '../rows/catalog.js';
import { ReadView } from '../rows/read-view.js';
import { EventLoopYielder } from '../scheduling/event-loop-yielder.js';
import { OvsdbError } from '../values/error.js';
import { type Json, parseJson } from '../values/json.js';
import { type Row, UUID, uuidOf } from '../values/table.js';
import { Call, MONITOR_VERSION, ReplyStatus, type RowChange } from './rpc/messages.js';
import type { RequestClient } from './rpc/request-client.js';
import { type PlainRow, plainRow } from './view.js';

/** What a monitor reports about one table. `{}` asks for all rows, all columns and all kinds of change. */
export interface MonitorRequest {
  /**
   * RFC 7047's conditions, each `[column, function, value]`. Unlike in a transaction, a row matches if **any one** of
   * them holds. By default, and with `[]`, all rows match.
   */
  where?: readonly unknown[];
  /** The columns to report, by default all. Rows always have `_uuid`. */
  columns?: readonly string[];
  /** Which kinds of update to report: `initial` rows, `insert`, `delete` and `modify`. Each defaults to true. */
  select?: Partial<Record<Kind, boolean>>;
}

/**
 * The rows that have changed, by table name and then by UUID. A row that was inserted or has come to match the
 * conditions has only `new`, as has each row of the first update. A row that was deleted or has ceased to match has
 * only `old`. A modified row has both, each with all the monitored columns.
 */
export type Update = Record<string, Record<string, { old?: PlainRow; new?: PlainRow }>>;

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

/**
 * A monitor on the thread that has asked for it. Its states:
 * - `new`: nothing has been sent. The first `next` sends `Call.Monitor`, and moves to `started`.
 * - `started`: the committing thread collects changes. The first `next` reads the initial rows, and each later one
 *   sends `Call.Pull`.
 * - `ended`: reached from either state by `end`, which is called on an abort, on the handle's `close`, on `return` and
 *   on any error. `next` reports that the iteration is done.
 */
export class MonitorIterator implements AsyncIterableIterator<Update> {
  readonly #requestClient: RequestClient;
  readonly #requests: string;
  readonly #id: number;
  readonly #onEnd: () => void;
  readonly #yielder = new EventLoopYielder();
  /** What is monitored, by table name. Undefined until the committing thread has confirmed the monitor. */
  #tableSpecs: Map<string, TableSpec> | undefined;
  /** Resolves when the latest `next` has settled. Calls run one at a time, since all their requests have one id. */
  #lastNext: Promise<unknown> = Promise.resolve();
  /** The request client's generation when the monitor started. If it changes, that committing thread has gone. */
  #generation: number | undefined;
  #state: 'new' | 'started' | 'ended' = 'new';

  /** `requests` is the JSON text of the monitor requests. `onEnd` is called once, when the monitor ends. */
  constructor(requestClient: RequestClient, requests: string, onEnd: () => void) {
    this.#requestClient = requestClient;
    this.#requests = requests;
    this.#id = requestClient.newId();
    this.#onEnd = onEnd;
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<IteratorResult<Update, undefined>> {
    const result = this.#lastNext.then(async (): Promise<IteratorResult<Update, undefined>> => {
      try {
        // On a busy database an update may be ready at every call, and the loop would then starve timers and sockets.
        if (this.#tableSpecs) await this.#yielder.yieldIfDue();
        if (this.#state === 'ended') return { done: true, value: undefined };
        const value = await (this.#tableSpecs ? this.#pull(this.#tableSpecs) : this.#start());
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
    if (this.#state === 'ended') return;
    const wasStarted = this.#state === 'started';
    this.#state = 'ended';
    if (wasStarted) this.#requestClient.cancel(this.#id, true);
    this.#onEnd();
  };

  /** Sends a request and returns the reply's body, or `undefined` if the monitor has ended meanwhile. */
  async #request(call: Call, body?: string): Promise<string | undefined> {
    const requestClient = this.#requestClient;
    const reply = requestClient.call(call, this.#id, body);
    this.#generation ??= requestClient.generation;
    const [status, answer] = await reply;
    if (this.#state === 'ended') return undefined;
    if (status === ReplyStatus.Done) return answer;
    if (status === ReplyStatus.Closed || this.#generation !== requestClient.generation)
      throw closedError('The monitor has ended: its database was closed.');
    throw new OvsdbError('canceled', `The monitor has ended: ${answer}.`);
  }

  /**
   * Starts the monitor and returns the initial rows. The committing thread replies with the sequence number after which
   * it collects changes, and this thread reads the rows as of that number. A read view is held from before the request,
   * so that the undo records for that number cannot be purged in between.
   */
  async #start(): Promise<Update | undefined> {
    const { reader } = this.#requestClient;
    const pinned = reader.hold();
    try {
      this.#state = 'started';
      const answer = await this.#request(Call.Monitor, this.#requests);
      if (answer === undefined) return undefined;
      const [storeId, seqno] = answer.split(' ').map(Number);
      return reader.read(({ store, schema }) => {
        if (store.id !== storeId)
          throw new OvsdbError('canceled', 'The monitor has ended: the database has been converted.');
        const spec = MonitorSpec.parse(schema, parseJson(this.#requests) as Json, MONITOR_VERSION);
        this.#tableSpecs = new Map(Array.from(spec.tables, ([{ name }, tableSpec]) => [name, tableSpec]));
        return initialContents(new ReadView(store, seqno), spec);
      });
    } finally {
      reader.release(pinned);
    }
  }

  /** Waits for the next changes. Returns `undefined` if the monitor has ended meanwhile. */
  async #pull(tableSpecs: Map<string, TableSpec>): Promise<Update | undefined> {
    const answer = await this.#request(Call.Pull);
    if (answer === undefined) return undefined;
    const update: Update = {};
    for (const [name, before, after] of JSON.parse(answer) as RowChange[]) {
      const kind = before ? (after ? 'modify' : 'delete') : 'insert';
      addRow(update, tableSpecs.get(name) as TableSpec, kind, before, after);
    }
    return update;
  }
}
