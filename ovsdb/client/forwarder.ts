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
import { hasReals, locate, type WireOperation, waitsFor, writesOf } from './proposal-operations.js';
import { errorFrom, type RpcClient } from './rpc-client.js';
import { Turnstile } from './turnstile.js';

/** After this many conflicts on one read that no update explains, the server is taken never to agree with the copy. */
const MOST_UNEXPLAINED = 8;
/** The most reads whose unexplained conflicts are counted at once. */
const COUNTED_READS = 100;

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
  /** The proposals that the server has, and that have not been answered. */
  readonly #proposals = new Set<Promise<void>>();
  /** The transactions of both kinds that have been sent, and have not been answered. */
  readonly #sent = new Set<Promise<void>>();
  /** The hold that a turn has asked for, if any. `onHeld` is unset once it has been called. */
  #hold: { isWide: boolean; onHeld: (() => void) | undefined } | undefined;
  /** How many conflicts that no update explains each read has had, by the text of its `wait`. */
  readonly #unexplained = new Map<string, number>();
  /** Set once the server seems to have more digits of a real than it has sent. */
  #isRounded = false;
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
    const withdraw = (): void => {
      clearTimeout(entry.timer);
      entry.callbacks.answer(undefined);
    };
    if (this.#isClosed) {
      withdraw();
    } else if (entry.hasTurn && this.#link) {
      this.#start(entry, this.#link);
    } else {
      this.#queue.add(entry);
      this.#setTimer(entry);
      this.#advance();
    }
    return () => (this.#queue.delete(entry) ? withdraw() : entry.cancel?.());
  }

  #start(entry: Entry, link: Link): void {
    try {
      entry.send(link);
    } catch (error) {
      entry.callbacks.onFailure?.(toOvsdbError(error));
    }
  }

  /** Sends what may be sent now, or if a turn is waiting for its hold, begins that once it can. */
  #advance(): void {
    const hold = this.#hold;
    if (hold?.onHeld && this.#proposals.size === 0 && !this.#link?.turnstile.isAwaited) {
      void this.#host.copy.settled().then(hold.onHeld);
      hold.onHeld = undefined;
    }
    for (const entry of this.#queue) {
      const link = this.#link;
      if (!link || this.#hold || link.turnstile.isBlocked) return;
      this.#queue.delete(entry);
      this.#start(entry, link);
    }
  }

  /**
   * Sends operations, given as JSON between commas. `onResults` is called once the copy has caught up with the reply.
   * Returns a promise that resolves once the entry has been answered in any way.
   */
  #send(
    link: Link,
    entry: Entry,
    operations: string,
    mayCommit: boolean,
    onResults: (results: Json[]) => void,
  ): Promise<void> {
    const { name, copy } = this.#host;
    const { callbacks } = entry;
    const onLost = (): void =>
      callbacks.onFailure?.(
        mayCommit
          ? new OvsdbError('undecided', `The server's answer was lost. The transaction may or may not have committed.`)
          : new OvsdbError('not connected', `The connection to ${name} was lost. The transaction has changed nothing.`),
      );
    function onError(error: OvsdbError): void {
      if (error.error !== 'canceled') callbacks.onFailure?.(error);
      else if (link.isStandalone || !mayCommit) callbacks.answer(undefined);
      else onLost();
    }
    const answered = new Promise<() => void>((resolve) => {
      const id = link.rpc.request('transact', `[${JSON.stringify(name)}${operations && ','}${operations}]`, {
        onResult(results) {
          if (!Array.isArray(results)) throw new Error("the server's results are not an array");
          void copy.settled().then(() => resolve(() => onResults(results)));
        },
        onError: (error) => void copy.settled().then(() => resolve(() => onError(error))),
        onLost: () => void copy.settled().then(() => resolve(onLost)),
      });
      if (entry.mayBlock) entry.cancel = () => link.rpc.connection.notify('cancel', String(id));
    }).then((answer) => {
      this.#sent.delete(answered);
      answer();
    });
    this.#sent.add(answered);
    if (mayCommit && this.#host.givesWay) link.turnstile.pass();
    return answered;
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
        void this.#send(link, entry, text, operations.some(mayWrite), (results) =>
          callbacks.answer(formatJson(results)),
        ),
    };
    return this.#submit(entry);
  }

  commit(proposal: Proposal, _client: Client, callbacks: RequestCallbacks, hasTurn: boolean): Cancel {
    const entry: Entry = { callbacks, hasTurn, send: (link) => this.#propose(link, entry, proposal) };
    return this.#submit(entry);
  }

  #isCurrent(proposal: Proposal): boolean {
    return runToEnd(isCurrent(proposal, this.#host.copy.engine.committer.beginPublished()));
  }

  #propose(link: Link, entry: Entry, proposal: Proposal): void {
    const { engine, plan } = this.#host.copy;
    if (!this.#isCurrent(proposal)) return void entry.callbacks.answer(Verdict.Conflict);
    const waits = waitsFor(proposal, engine.committer.beginPublished(), plan as CopyPlan, this.#isRounded);
    const operations = waits.concat(writesOf(proposal, engine.schema.tables));
    const texts = operations.map(({ text }) => text);
    if (proposal.isDurable) texts.push('{"op":"commit","durable":true}');
    const answered = this.#send(link, entry, texts.join(), proposal.writes.length > 0, (results) => {
      const failed = results.findIndex((result) => isObject(result) && result.error !== undefined);
      const error = failed < 0 ? undefined : locate(errorFrom(results[failed]), operations[failed]?.table);
      const isConflict = failed < waits.length && error?.error === 'timed out';
      const refusal = isConflict ? this.#explain(proposal, waits[failed]) : error;
      if (entry.hasTurn && !isConflict) link.turnstile.letGo(false);
      entry.callbacks.answer(refusal ? formatRefusal(refusal) : isConflict ? Verdict.Conflict : Verdict.Committed);
    }).then(() => {
      this.#proposals.delete(answered);
      this.#advance();
    });
    this.#proposals.add(answered);
  }

  /**
   * After a conflict the copy usually shows what has changed. If it does not, a value may have changed and changed
   * back, or the server may have sent a real with fewer digits than it has. Returns an error if trying again cannot
   * help.
   */
  #explain(proposal: Proposal, { table, text }: WireOperation): OvsdbError | undefined {
    const count = this.#isCurrent(proposal) ? (this.#unexplained.get(text) ?? 0) + 1 : 0;
    if (this.#unexplained.size >= COUNTED_READS) this.#unexplained.clear();
    this.#unexplained.delete(text);
    if (count === 0) return undefined;
    if (count > 1 && table.declared.some(hasReals)) this.#isRounded = true;
    if (count < MOST_UNEXPLAINED) return void this.#unexplained.set(text, count);
    const fault = `the server keeps finding other values in table ${table.name} than it has sent, as it may with sets of reals`;
    return new OvsdbError('not supported', `${fault}. Use transact, or leave such columns out of the copy.`).at(
      table.name,
    );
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
