// Serves one thread's transactions and monitors, on the committing thread. The committing thread's own requests have a
// session too.

import type { Engine, Observer } from '../../engine/engine.js';
import { formatRefusal, type Proposal } from '../../engine/proposal.js';
import type { RequestCallbacks } from '../../engine/request.js';
import { ChangeSet } from '../../monitors/change-set.js';
import { classify, MonitorSpec, type TableSpec } from '../../monitors/monitor-spec.js';
import type { Commit } from '../../transactions/commit.js';
import type { Client } from '../../transactions/operations.js';
import { type Json, parseJson } from '../../values/json.js';
import type { Row } from '../../values/table.js';
import { Call, formatMessage, MONITOR_VERSION, parseMessage, ReplyStatus, type RowChange } from './messages.js';
import type { Turn, TurnRequest, Turns } from './turns.js';
import type { Cancel, WritePath } from './write-path.js';

/**
 * The committing thread's end of a `MonitorIterator`. `Call.Monitor` creates it, and from then on each commit is merged
 * into its backlog. `Call.Cancel`, a reset of the database, a failed delivery or the session's `close` removes it.
 */
interface Subscription {
  readonly spec: MonitorSpec;
  backlog: ChangeSet;
  /** True from a `Call.Pull` until its reply, which is sent as soon as the backlog has a change to report. */
  isPulling: boolean;
}

/** What the sessions of all threads share. */
export interface SessionContext {
  readonly engine: Engine;
  readonly path: WritePath;
  readonly turns: Turns;
}

export class ThreadSession implements Observer {
  readonly #engine: Engine;
  readonly #path: WritePath;
  readonly #turnLine: Turns;
  readonly #client: Client;
  readonly #send: (message: string) => void;
  /** The unanswered transactions, by id. */
  readonly #requests = new Map<number, Cancel>();
  /** The turns that have been asked for and not used, by id. `isAnswered` is set once a turn has begun. */
  readonly #turns = new Map<number, { turn: Turn; isAnswered: boolean }>();
  readonly #subscriptions = new Map<number, Subscription>();

  constructor({ engine, path, turns }: SessionContext, client: Client, send: (message: string) => void) {
    this.#path = path;
    this.#turnLine = turns;
    this.#engine = engine;
    this.#client = client;
    this.#send = send;
    engine.observers.add(this);
  }

  #replyDone(id: number, body: string): void {
    this.#send(formatMessage(ReplyStatus.Done, id, body));
  }

  #replyCanceled(id: number, reason = 'the database has been converted or loaded anew'): void {
    this.#send(formatMessage(this.#engine.isClosed ? ReplyStatus.Closed : ReplyStatus.Canceled, id, reason));
  }

  /** Serves one request. If that throws, the client gets the error's message in a reply that cancels the request. */
  receive(message: string): void {
    const [call, id, body] = parseMessage<Call>(message);
    try {
      if (call === Call.Transact) this.#transact(id, parseJson(body) as Json[]);
      else if (call === Call.Commit) this.#commit(id, JSON.parse(body));
      else if (call === Call.Turn) this.#requestTurn(id, JSON.parse(body));
      else if (call === Call.Monitor) this.#monitor(id, parseJson(body));
      else if (call === Call.Pull) this.#pull(id);
      else this.#cancel(id);
    } catch (error) {
      this.#replyCanceled(id, (error as Error).message);
    }
  }

  /** Starts a transaction, and replies with its outcome. `onEnd` is called just before that. */
  #start(id: number, start: (callbacks: RequestCallbacks) => Cancel, onEnd?: () => void): void {
    const end = (status: ReplyStatus, body: string | undefined): void => {
      this.#requests.delete(id);
      onEnd?.();
      if (body === undefined) this.#replyCanceled(id);
      else this.#send(formatMessage(status, id, body));
    };
    // The transaction may be answered before `start` returns.
    this.#requests.set(id, () => {});
    const cancel = start({
      answer: (results) => end(ReplyStatus.Done, results),
      onInDoubt: ({ message }) => end(ReplyStatus.InDoubt, message),
      onFailure: (error) => end(ReplyStatus.Failed, formatRefusal(error)),
    });
    if (this.#requests.has(id)) this.#requests.set(id, cancel);
  }

  #transact(id: number, operations: Json[]): void {
    const isAlone = this.#requests.size === 0;
    this.#start(id, (callbacks) => this.#path.transact(operations, this.#client, callbacks, isAlone));
  }

  #commit(id: number, proposal: Proposal): void {
    const turn = this.#turns.get(id)?.turn;
    this.#turns.delete(id);
    this.#start(
      id,
      (callbacks) => this.#path.commit(proposal, this.#client, callbacks, turn?.isActive ?? false),
      turn?.end,
    );
    // A commit that has to wait for a connection must not keep the next turn waiting too.
    if (this.#engine.log.source?.isConnected === false) turn?.end();
    else turn?.release();
  }

  #requestTurn(id: number, request: TurnRequest): void {
    const onBegin = (): void => {
      entry.isAnswered = true;
      this.#replyDone(id, '');
    };
    const entry = { turn: this.#turnLine.request(this.#client, request, onBegin), isAnswered: false };
    this.#turns.set(id, entry);
  }

  #cancel(id: number): void {
    this.#requests.get(id)?.();
    this.#subscriptions.delete(id);
    const entry = this.#turns.get(id);
    this.#turns.delete(id);
    entry?.turn.end();
    if (entry?.isAnswered === false) this.#replyCanceled(id);
  }

  #monitor(id: number, requests: Json): void {
    const { schema, committer, isClosed } = this.#engine;
    if (isClosed) return void this.#replyCanceled(id);
    this.#subscriptions.set(id, {
      spec: MonitorSpec.parse(schema, requests, MONITOR_VERSION),
      backlog: new ChangeSet(),
      isPulling: false,
    });
    const { store, seqno } = committer.beginPublished().readView;
    this.#replyDone(id, `${store.id} ${seqno}`);
  }

  #pull(id: number): void {
    const subscription = this.#subscriptions.get(id);
    if (!subscription) return void this.#replyCanceled(id);
    subscription.isPulling = true;
    this.#deliver(id, subscription);
  }

  /** Empties the backlog, and answers the pull if any of its changes is one that the monitor reports. */
  #deliver(id: number, subscription: Subscription): void {
    const changes: RowChange[] = [];
    const owed = subscription.backlog.toLists();
    subscription.backlog = new ChangeSet();
    for (const { table, lists } of owed) {
      const spec = subscription.spec.tables.get(table) as TableSpec;
      const cells = (row: Row | undefined): string[] | null =>
        row && spec.where.matches(row) ? table.columns.map(({ type, index }) => type.identify(row[index])) : null;
      for (const { before, after } of lists.flat()) {
        if (classify(spec, before, after)) changes.push([table.name, cells(before), cells(after)]);
      }
    }
    if (changes.length === 0) return;
    subscription.isPulling = false;
    this.#replyDone(id, JSON.stringify(changes));
  }

  onCommit({ changes }: Commit): void {
    for (const [id, subscription] of this.#subscriptions) {
      subscription.backlog.addMatching(subscription.spec, changes);
      try {
        if (subscription.isPulling) this.#deliver(id, subscription);
      } catch (error) {
        this.#subscriptions.delete(id);
        this.#replyCanceled(id, (error as Error).message);
      }
    }
  }

  /** Ends all monitors. One that is not pulling now finds out at its next pull, whose id is then unknown. */
  onReset(): void {
    for (const [id, { isPulling }] of this.#subscriptions) if (isPulling) this.#replyCanceled(id);
    this.#subscriptions.clear();
    if (this.#engine.isClosed) for (const id of [...this.#turns.keys()].reverse()) this.#cancel(id);
  }

  /** Called when the client thread has gone. Its submitted transactions still commit, unless a `wait` blocks them. */
  close(): void {
    this.#engine.observers.delete(this);
    this.#subscriptions.clear();
    for (const id of [...this.#requests.keys(), ...this.#turns.keys()].reverse()) this.#cancel(id);
  }
}
