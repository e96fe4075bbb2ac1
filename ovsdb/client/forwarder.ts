// Takes a copy's transactions to its server. Each is sent at most once. It is answered when the copy shows all that the
// server had sent before its reply, which includes the transaction's own changes.

import type { Cancel, WritePath } from '../embedded/rpc/write-path.js';
import { formatRefusal, isCurrent, type Proposal, Verdict } from '../engine/proposal.js';
import type { RequestCallbacks } from '../engine/request.js';
import { runToEnd } from '../scheduling/steps.js';
import { type Client, mayBlock, mayWrite } from '../transactions/operations.js';
import { OvsdbError, toOvsdbError, violation } from '../values/error.js';
import { formatJson, isObject, type Json } from '../values/json.js';
import { expandSubnormalReals } from '../values/schema.js';
import type { Copy } from './copy.js';
import type { CopyPlan } from './copy-plan.js';
import { locate, type WireOperation, waitsFor, writesOf } from './proposal-operations.js';
import { errorFrom, type RpcClient } from './rpc-client.js';
import { Turnstile } from './turnstile.js';

/**
 * After this many unexplained conflicts, a transaction's single reals need only be close to the server's. One such
 * conflict may be no more than a value that has changed and changed back.
 */
const ROUNDED_AFTER = 2;
/** After this many, the server is taken never to agree with the copy. */
const MOST_UNEXPLAINED = 20;

/** Matches the escape that `formatJson` writes for a NUL or a lone surrogate. */
const UNSENDABLE = /\\u(0000|d[89a-f])/;

/** A connection whose copy is up to date. */
interface Link {
  readonly rpc: RpcClient;
  readonly turnstile: Turnstile;
  /** If true, a transaction that the server reports as canceled has certainly not committed. */
  readonly isStandalone: boolean;
}

/** A transaction that has not been answered. */
interface Entry {
  readonly callbacks: RequestCallbacks;
  readonly hasTurn: boolean;
  /**
   * Whether a `wait` may block it. Any other is not canceled once it has been sent, so that its outcome stays known.
   */
  readonly mayBlock?: boolean;
  /** Sends it, or answers it if that is not needed. */
  send(link: Link): void;
  /** Set once it has been sent. */
  cancel?: Cancel;
  /** Set while it waits for a connection. */
  timer?: NodeJS.Timeout;
}

export interface ForwarderHost {
  readonly name: string;
  readonly copy: Copy;
  /** How long a transaction waits for a connection. */
  readonly waitMs: number;
  /** Whether to give way to starving clients of the server: see turnstile.ts. */
  readonly givesWay: boolean;
  /** Why there is no connection. */
  readonly fault: string;
}

export class Forwarder implements WritePath {
  readonly #host: ForwarderHost;
  #link: Link | undefined;
  /** The transactions that have not been sent, in order. */
  readonly #queue = new Set<Entry>();
  /** For each transaction that has been sent and not answered, a promise of its answer. */
  readonly #sent = new Set<Promise<void>>();
  /** How many of those no `wait` can block. */
  #unblocked = 0;
  /** The hold that a turn has asked for, if any. `onHeld` is unset once it has been called. */
  #hold: { isWide: boolean; onHeld: (() => void) | undefined } | undefined;
  #isClosed = false;

  constructor(host: ForwarderHost) {
    this.#host = host;
  }

  /** Call this with a connection once its copy is up to date, and with none when it has closed. */
  use(rpc: RpcClient | undefined, isStandalone = false): void {
    this.#link = rpc && { rpc, isStandalone, turnstile: new Turnstile(rpc, this.#host.name, () => this.#advance()) };
    for (const entry of this.#queue) this.#setTimer(entry);
    if (this.#hold?.isWide) this.#link?.turnstile.keep();
    this.#advance();
  }

  #setTimer(entry: Entry): void {
    clearTimeout(entry.timer);
    if (this.#link) return;
    entry.timer = setTimeout(() => {
      const { name, fault } = this.#host;
      this.#queue.delete(entry);
      entry.callbacks.onFailure?.(
        new OvsdbError('not connected', `${name} has no connection (${fault}). The transaction has changed nothing.`),
      );
    }, this.#host.waitMs);
  }

  #submit(entry: Entry): Cancel {
    const link = this.#link;
    const withdraw = (): void => {
      clearTimeout(entry.timer);
      entry.callbacks.answer(undefined);
    };
    if (this.#isClosed) {
      withdraw();
    } else if (entry.hasTurn && link) {
      this.#attempt(entry, () => entry.send(link));
    } else {
      this.#queue.add(entry);
      this.#setTimer(entry);
      this.#advance();
    }
    return () => (this.#queue.delete(entry) ? withdraw() : entry.cancel?.());
  }

  /** Runs a step for an entry. If that throws, as after this thread has detached, the entry fails with the error. */
  #attempt(entry: Entry, step: () => void): void {
    try {
      step();
    } catch (error) {
      entry.callbacks.onFailure?.(toOvsdbError(error));
    }
  }

  /** Sends what may be sent now, or if a turn is waiting for its hold, begins that once it can. */
  #advance(): void {
    const hold = this.#hold;
    if (hold?.onHeld && this.#unblocked === 0 && !this.#link?.turnstile.isAwaited) {
      void this.#host.copy.settled().then(hold.onHeld);
      hold.onHeld = undefined;
    }
    for (const entry of this.#queue) {
      const link = this.#link;
      if (!link || this.#hold || link.turnstile.isBlocked) return;
      this.#queue.delete(entry);
      this.#attempt(entry, () => entry.send(link));
    }
  }

  /**
   * Sends operations, given as JSON between commas. `onResults` is called once the copy has caught up with the reply.
   */
  #send(link: Link, entry: Entry, operations: string, mayCommit: boolean, onResults: (results: Json[]) => void): void {
    const { rpc } = link;
    const { name, copy } = this.#host;
    const { callbacks } = entry;
    const onLost = (): void =>
      callbacks.onFailure?.(
        mayCommit
          ? new OvsdbError('undecided', "The server's answer was lost. The transaction may or may not have committed.")
          : new OvsdbError('not connected', `The connection to ${name} was lost. The transaction has changed nothing.`),
      );
    function onError(error: OvsdbError): void {
      if (error.error !== 'canceled') callbacks.onFailure?.(error);
      else if (link.isStandalone || !mayCommit) callbacks.answer(undefined);
      else onLost();
    }
    const answered = new Promise<() => void>((resolve) => {
      const answerLater = (answer: () => void): void => void copy.settled().then(() => resolve(answer));
      const id = rpc.request('transact', `[${JSON.stringify(name)}${operations && ','}${operations}]`, {
        onResult(results) {
          if (!Array.isArray(results)) throw new Error("the server's results are not an array");
          // A copy that has failed to apply an update may not show the commit.
          answerLater(() => (copy.hasFailed(rpc) ? onLost() : onResults(results)));
        },
        onError: (error) => answerLater(() => onError(error)),
        onLost: () => answerLater(onLost),
      });
      if (entry.mayBlock)
        entry.cancel = () => rpc.cancel(id, () => answerLater(mayCommit ? onLost : () => callbacks.answer(undefined)));
    }).then((answer) => {
      this.#sent.delete(answered);
      if (!entry.mayBlock) this.#unblocked--;
      this.#attempt(entry, answer);
      this.#advance();
    });
    this.#sent.add(answered);
    if (!entry.mayBlock) this.#unblocked++;
    if (mayCommit && this.#host.givesWay) link.turnstile.pass();
  }

  transact(operations: Json[], _client: Client, callbacks: RequestCallbacks): Cancel {
    const json = formatJson(operations).slice(1, -1);
    // Open vSwitch's server would close the connection, which other transactions share, on what it cannot parse.
    const text = /e-3\d\d/.test(json) ? expandSubnormalReals(json) : json;
    if (text.includes('\\u') && UNSENDABLE.test(text.replaceAll('\\\\', ''))) {
      callbacks.onFailure?.(violation('a string may contain no NUL and no lone surrogate'));
      return () => {};
    }
    const entry: Entry = {
      callbacks,
      hasTurn: false,
      mayBlock: operations.some(mayBlock),
      send: (link) =>
        this.#send(link, entry, text, operations.some(mayWrite), (results) => callbacks.answer(formatJson(results))),
    };
    return this.#submit(entry);
  }

  commit(proposal: Proposal, _client: Client, callbacks: RequestCallbacks, hasTurn: boolean): Cancel {
    const entry: Entry = { callbacks, hasTurn, send: (link) => this.#propose(link, entry, proposal) };
    return this.#submit(entry);
  }

  /** Returns the waits for a proposal's reads, or `undefined` if the copy shows that one of them is out of date. */
  #waitsFor(proposal: Proposal): WireOperation[] | undefined {
    const { engine, plan } = this.#host.copy;
    const rows = engine.committer.beginPublished();
    const isRounded = proposal.unexplained >= ROUNDED_AFTER;
    return runToEnd(isCurrent(proposal, rows)) ? waitsFor(proposal, rows, plan as CopyPlan, isRounded) : undefined;
  }

  #propose(link: Link, entry: Entry, proposal: Proposal): void {
    const waits = this.#waitsFor(proposal);
    if (!waits) return void entry.callbacks.answer(Verdict.Conflict);
    const operations = waits.concat(writesOf(proposal, this.#host.copy.engine.schema.tables));
    const texts = operations.map(({ text }) => text);
    if (proposal.isDurable) texts.push('{"op":"commit","durable":true}');
    this.#send(link, entry, texts.join(), proposal.writes.length > 0, (results) => {
      const failed = results.findIndex((result) => isObject(result) && result.error !== undefined);
      const error = failed < 0 ? undefined : locate(errorFrom(results[failed]), operations[failed]?.table);
      const isConflict = failed < waits.length && error?.error === 'timed out';
      if (entry.hasTurn && !isConflict) link.turnstile.letGo(false);
      if (isConflict) entry.callbacks.answer(this.#judgeConflict(proposal, waits[failed], failed));
      else entry.callbacks.answer(error ? formatRefusal(error) : Verdict.Committed);
    });
  }

  /**
   * Returns the answer to a proposal whose wait at `index` has failed. The copy usually shows by now what has changed.
   * If it does not, the server may have sent a real with fewer digits than it has.
   */
  #judgeConflict(proposal: Proposal, { table, text }: WireOperation, index: number): string {
    if (this.#waitsFor(proposal)?.[index]?.text !== text) return Verdict.Conflict;
    if (proposal.unexplained < MOST_UNEXPLAINED) return Verdict.Unexplained;
    const fault = `the server keeps finding other values in table ${table.name} than it has sent, as it may with sets of reals`;
    const error = new OvsdbError('not supported', `${fault}. Use transact, or leave such columns out of the copy.`);
    return formatRefusal(error.at(table.name));
  }

  hold(_client: Client, isWide: boolean, onHeld: () => void): () => void {
    this.#hold = { isWide, onHeld };
    if (isWide) this.#link?.turnstile.keep();
    this.#advance();
    return () => {
      this.#hold = undefined;
      if (isWide) this.#link?.turnstile.letGo(true);
      this.#advance();
    };
  }

  /** Ends the transactions that have not been sent. Resolves once the others have been answered. */
  async close(): Promise<void> {
    this.#isClosed = true;
    for (const entry of this.#queue) {
      clearTimeout(entry.timer);
      entry.callbacks.answer(undefined);
    }
    this.#queue.clear();
    await Promise.all(this.#sent);
  }
}
