// Where the committing thread takes the transactions of a program's threads: to its own engine, or for a database from
// `connect`, to the server.

import type { Engine } from '../../engine/engine.js';
import type { Job } from '../../engine/job.js';
import { type Proposal, ProposalJob } from '../../engine/proposal.js';
import { Request, type RequestCallbacks } from '../../engine/request.js';
import type { Client } from '../../transactions/operations.js';
import type { Json } from '../../values/json.js';

/** Ends a request if that can still be done. The request's callbacks tell the outcome either way. */
export type Cancel = () => void;

export interface WritePath {
  /** Runs RFC 7047's operations. `isAlone` means that the client has no earlier request unanswered. */
  transact(operations: Json[], client: Client, callbacks: RequestCallbacks, isAlone: boolean): Cancel;
  /** Commits a proposal. With `hasTurn`, it goes before all that `hold` has kept back. */
  commit(proposal: Proposal, client: Client, callbacks: RequestCallbacks, hasTurn: boolean): Cancel;
  /**
   * Keeps other transactions from committing until the returned function is called. `onHeld` is called once the rows
   * show all earlier commits, or once it is clear that a transaction would fail anyway. That is never before `hold`
   * returns. With `isWide`, writers on other servers, or the server's other clients, are asked to wait too, which costs
   * more.
   */
  hold(client: Client, isWide: boolean, onHeld: () => void): () => void;
}

export class LocalWritePath implements WritePath {
  readonly #engine: Engine;

  constructor(engine: Engine) {
    this.#engine = engine;
  }

  transact(operations: Json[], client: Client, callbacks: RequestCallbacks, isAlone: boolean): Cancel {
    const request = new Request(operations, client, callbacks);
    // A read may skip the engine's queue only if that does not put it ahead of its thread's earlier transactions.
    if (isAlone && request.isReadOnly) this.#engine.readNow(request);
    else this.#engine.submit(request);
    return () => this.#engine.cancel(request);
  }

  /** A proposal never waits, so it cannot be canceled. */
  commit(proposal: Proposal, client: Client, callbacks: RequestCallbacks, hasTurn: boolean): Cancel {
    this.#engine.submit(new ProposalJob(proposal, client, callbacks), hasTurn);
    return () => {};
  }

  /**
   * The hold begins when an empty job has passed through the engine's queue, so a run of holds starves no other job.
   */
  hold(client: Client, isWide: boolean, onHeld: () => void): () => void {
    const engine = this.#engine;
    let isReleased = false;
    let releases: (() => void)[] = [];
    const begin = (): void => {
      if (isReleased) return;
      const reservation = isWide ? engine.log.reserve?.() : undefined;
      releases = [engine.holdBatches(), () => reservation?.release()];
      // Even without a reservation this waits, since the rest of the job's batch has yet to be published.
      void Promise.resolve(reservation?.ready).then(onHeld);
    };
    const job: Job = { client, isReadOnly: true, run: () => 'discard', finish: begin, onCanceled: begin };
    engine.submit(job);
    return () => {
      isReleased = true;
      for (const release of releases.splice(0)) release();
    };
  }
}
