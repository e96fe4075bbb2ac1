// Serves one thread's calls, on the committing thread.

import type { Engine, Observer } from '../../engine/engine.js';
import { Request } from '../../engine/request.js';
import { Backlog } from '../../monitors/backlog.js';
import { classify, MonitorSpec, type TableSpec } from '../../monitors/monitor-spec.js';
import type { Commit } from '../../transactions/commit.js';
import type { Client } from '../../transactions/operations.js';
import { type Json, parseJson } from '../../values/json.js';
import type { Row } from '../../values/table.js';
import { Call, formatMessage, parseMessage, ReplyStatus, type RowChange } from './messages.js';

interface Subscription {
  readonly spec: MonitorSpec;
  readonly backlog: Backlog;
  isPulling: boolean;
}

export class ThreadSession implements Observer {
  readonly #engine: Engine;
  readonly #client: Client;
  readonly #send: (message: string) => void;
  readonly #requests = new Map<number, Request>();
  readonly #subscriptions = new Map<number, Subscription>();

  constructor(engine: Engine, client: Client, send: (message: string) => void) {
    this.#engine = engine;
    this.#client = client;
    this.#send = send;
    engine.observers.add(this);
  }

  #done(id: number, body: string): void {
    this.#send(formatMessage(ReplyStatus.Done, id, body));
  }

  #canceled(id: number, reason = 'the database has been converted or loaded anew'): void {
    this.#send(formatMessage(this.#engine.isClosed ? ReplyStatus.Closed : ReplyStatus.Canceled, id, reason));
  }

  receive(message: string): void {
    const [call, id, body] = parseMessage<Call>(message);
    try {
      if (call === Call.Transact) this.#transact(id, parseJson(body) as Json[]);
      else if (call === Call.Monitor) this.#monitor(id, parseJson(body));
      else if (call === Call.Pull) this.#pull(id);
      else this.#cancel(id);
    } catch (error) {
      this.#canceled(id, (error as Error).message);
    }
  }

  #transact(id: number, operations: Json[]): void {
    const request = new Request(operations, this.#client, {
      answer: (results) => {
        this.#requests.delete(id);
        if (results === undefined) this.#canceled(id);
        else this.#done(id, results);
      },
      onInDoubt: ({ message }) => {
        this.#requests.delete(id);
        this.#send(formatMessage(ReplyStatus.InDoubt, id, message));
      },
    });
    const isNext = this.#requests.size === 0;
    this.#requests.set(id, request);
    if (isNext && request.isReadOnly) this.#engine.readNow(request);
    else this.#engine.submit(request);
  }

  #cancel(id: number): void {
    const request = this.#requests.get(id);
    if (request) this.#engine.cancel(request);
    this.#subscriptions.delete(id);
  }

  #monitor(id: number, requests: Json): void {
    const { schema, committer, isClosed } = this.#engine;
    if (isClosed) return void this.#canceled(id);
    this.#subscriptions.set(id, {
      spec: MonitorSpec.parse(schema, requests, 2),
      backlog: new Backlog(),
      isPulling: false,
    });
    const { store, seqno } = committer.beginPublished().readView;
    this.#done(id, `${store.id} ${seqno}`);
  }

  #pull(id: number): void {
    const subscription = this.#subscriptions.get(id);
    if (!subscription) return void this.#canceled(id);
    subscription.isPulling = true;
    this.#deliver(id, subscription);
  }

  #deliver(id: number, subscription: Subscription): void {
    const changes: RowChange[] = [];
    for (const [table, rows] of subscription.backlog.take()) {
      const spec = subscription.spec.tables.get(table) as TableSpec;
      const cells = (row: Row | undefined): string[] | null =>
        row && spec.where.matches(row) ? table.columns.map(({ type, index }) => type.identify(row[index])) : null;
      for (const { before, after } of rows.values()) {
        if (classify(spec, before, after)) changes.push([table.name, cells(before), cells(after)]);
      }
    }
    if (changes.length === 0) return;
    subscription.isPulling = false;
    this.#done(id, JSON.stringify(changes));
  }

  onCommit({ changes }: Commit): void {
    for (const [id, subscription] of this.#subscriptions) {
      subscription.backlog.add(subscription.spec, changes);
      try {
        if (subscription.isPulling) this.#deliver(id, subscription);
      } catch (error) {
        this.#subscriptions.delete(id);
        this.#canceled(id, (error as Error).message);
      }
    }
  }

  onReset(): void {
    for (const [id, { isPulling }] of this.#subscriptions) if (isPulling) this.#canceled(id);
    this.#subscriptions.clear();
  }

  /** Its thread has gone. What it has submitted is still committed, unless it would wait. */
  close(): void {
    this.#engine.observers.delete(this);
    this.#subscriptions.clear();
    for (const request of this.#requests.values()) this.#engine.cancel(request);
  }
}
