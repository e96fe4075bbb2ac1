// A monitor, as the thread that asked for it sees it. It pulls, so changes merge for as long as its loop is busy.

import { EventLoopYielder } from '../engine/event-loop-yielder.js';
import { tablesToRead } from '../monitors/format-updates.js';
import { type Kind, MonitorSpec, type TableSpec } from '../monitors/monitor-spec.js';
import { closedError } from '../rows/catalog.js';
import { ReadView } from '../rows/read-view.js';
import { OvsdbError } from '../values/error.js';
import { type Json, parseJson } from '../values/json.js';
import { type Row, UUID, uuidOf } from '../values/table.js';
import { Call, ReplyStatus, type RowChange } from './rpc/messages.js';
import type { RequestClient } from './rpc/request-client.js';
import { type PlainRow, plainRow } from './view.js';

/** What to hear of in one table. */
export interface MonitorRequest {
  /** RFC 7047's conditions. A row must meet any one of them; by default all rows count. */
  where?: readonly unknown[];
  /** By default all. Rows always have `_uuid`. */
  columns?: readonly string[];
  /** Each is true unless it is given. */
  select?: Partial<Record<Kind, boolean>>;
}

/** By table and then by UUID. A row that has come has no `old`, and one that has gone has no `new`. */
export type Update = Record<string, Record<string, { old?: PlainRow; new?: PlainRow }>>;

function add(update: Update, { table, columns }: TableSpec, kind: Kind, before: Row | null, after: Row | null): void {
  const shown = [table.columns[UUID], ...(columns[kind] ?? [])];
  if (!Object.hasOwn(update, table.name)) update[table.name] = {};
  update[table.name][uuidOf((before ?? after) as Row)] = {
    ...(before && { old: plainRow(before, shown) }),
    ...(after && { new: plainRow(after, shown) }),
  };
}

function initialContents(readView: ReadView, spec: MonitorSpec): Update {
  const update: Update = {};
  for (const wanted of tablesToRead(spec)) {
    for (const rows of readView.scan(wanted.table, wanted.where))
      for (const row of rows) add(update, wanted, 'initial', null, row);
  }
  return update;
}

export class MonitorIterator implements AsyncIterableIterator<Update> {
  readonly #requestClient: RequestClient;
  readonly #requests: string;
  readonly #id: number;
  readonly #onEnd: () => void;
  readonly #yielder = new EventLoopYielder();
  #wanted: Map<string, TableSpec> | undefined;
  #previous: Promise<unknown> = Promise.resolve();
  #generation: number | undefined;
  #isStarted = false;
  #isEnded = false;

  /** `requests` is JSON text. */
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
    const result = this.#previous.then(async (): Promise<IteratorResult<Update, undefined>> => {
      try {
        // With a busy database, an update may be ready each time that it is asked for.
        if (this.#wanted) await this.#yielder.yieldIfDue();
        const value = this.#isEnded ? undefined : await (this.#wanted ? this.#pull(this.#wanted) : this.#start());
        return value ? { done: false, value } : { done: true, value };
      } catch (error) {
        this.end();
        throw error;
      }
    });
    this.#previous = result.catch(() => {}).then(() => {});
    return result;
  }

  async return(): Promise<IteratorResult<Update, undefined>> {
    this.end();
    return { done: true, value: undefined };
  }

  readonly end = (): void => {
    if (this.#isEnded) return;
    this.#isEnded = true;
    if (this.#isStarted) this.#requestClient.cancel(this.#id, true);
    this.#onEnd();
  };

  /** Undefined if this monitor has been ended meanwhile. */
  async #ask(call: Call, body?: string): Promise<string | undefined> {
    const requestClient = this.#requestClient;
    const reply = requestClient.call(call, this.#id, body);
    this.#generation ??= requestClient.generation;
    const [status, answer] = await reply;
    if (this.#isEnded) return undefined;
    if (status === ReplyStatus.Done) return answer;
    if (status === ReplyStatus.Closed || this.#generation !== requestClient.generation)
      throw closedError('The monitor has ended: its database was closed.');
    throw new OvsdbError('canceled', `The monitor has ended: ${answer}.`);
  }

  /** The committing thread names a sequence number, and this one reads the rows at it, having pinned an older one. */
  async #start(): Promise<Update | undefined> {
    const { reader } = this.#requestClient;
    const older = reader.hold();
    try {
      this.#isStarted = true;
      const answer = await this.#ask(Call.Monitor, this.#requests);
      if (answer === undefined) return undefined;
      const [storeId, seqno] = answer.split(' ').map(Number);
      return reader.read(({ store, schema }) => {
        if (store.id !== storeId)
          throw new OvsdbError('canceled', 'The monitor has ended: the database has been converted.');
        const spec = MonitorSpec.parse(schema, parseJson(this.#requests) as Json, 2);
        this.#wanted = new Map(Array.from(spec.tables, ([{ name }, wanted]) => [name, wanted]));
        return initialContents(new ReadView(store, seqno), spec);
      });
    } finally {
      reader.release(older);
    }
  }

  async #pull(wanted: Map<string, TableSpec>): Promise<Update | undefined> {
    const answer = await this.#ask(Call.Pull);
    if (answer === undefined) return undefined;
    const update: Update = {};
    for (const [name, before, after] of JSON.parse(answer) as RowChange[]) {
      add(update, wanted.get(name) as TableSpec, before ? (after ? 'modify' : 'delete') : 'insert', before, after);
    }
    return update;
  }
}
