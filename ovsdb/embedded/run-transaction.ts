// Runs a transaction that a program wrote as a function, again and again until it commits without a conflict.
//
// A transaction that conflicts waits for a short random time, which spreads rivals out. That alone would let a slow
// transaction lose for ever to a quick one. So after a few conflicts it asks for a turn, during which no other
// transaction commits: see rpc/turns.ts.

import { type Proposal, parseRefusal, Verdict } from '../engine/proposal.js';
import { codeOf } from '../rows/background-task.js';
import { Transaction } from '../transactions/transaction.js';
import { OvsdbError } from '../values/error.js';
import { Call, ReplyStatus } from './rpc/messages.js';
import type { Reply, RequestClient } from './rpc/request-client.js';
import type { TurnRequest } from './rpc/turns.js';
import { TransactionView } from './transaction-view.js';

/** How many times a transaction runs before it asks for a turn. */
const OPTIMISTIC_RUNS = 3;
/** How many times it runs before its turns hold back the writers of other heaps too. */
const LOCAL_RUNS = 5;
/** The longest wait after the first conflict. It doubles with each further one, up to `MAX_BACKOFF_MS`. */
const BACKOFF_MS = 2;
const MAX_BACKOFF_MS = 100;
/** A first turn lasts this long, plus three times as long as the last run took. Each further one is twice as long. */
const TURN_MS = 100;
const MAX_TURN_MS = 60_000;

/** What the handle that runs a transaction provides. */
export interface Caller {
  readonly requestClient: RequestClient;
  /** Throws if the handle is closed or the transaction's signal is aborted. */
  check(): void;
  /** Returns the body of a reply that is `Done`, and throws the error that any other stands for. */
  bodyOf(reply: Reply): string;
}

const undecided = (message: string, cause?: unknown): OvsdbError =>
  new OvsdbError('undecided', message, undefined, cause ? { cause } : undefined);

/** Runs the function once. There is no proposal if the result stands without one. */
function runOnce<R>(
  { reader }: RequestClient,
  use: (view: TransactionView) => R,
  isDurable: boolean,
): [result: R, proposal: Proposal | undefined] {
  return reader.read((readView) => {
    const view = new TransactionView(new Transaction(readView), 'transaction');
    const result = view.lendTo(use);
    const proposal = view.toProposal(isDurable);
    // A transaction that only reads takes effect at the instant of its read view, unless that may be out of date.
    const isNeeded = proposal.writes.length > 0 || isDurable || readView.store.settings.mayLag;
    return [result, isNeeded ? proposal : undefined];
  });
}

/** Returns false after a conflict. */
async function commit(caller: Caller, id: number, proposal: Proposal): Promise<boolean> {
  const { requestClient } = caller;
  caller.check();
  requestClient.checkOpen();
  const reply = await requestClient.call(Call.Commit, id, JSON.stringify(proposal)).catch((error) => {
    throw codeOf(error) === 'ERR_CLOSED' ? undecided(error.message, error) : error;
  });
  if (reply[0] === ReplyStatus.InDoubt) throw undecided(reply[1]);
  const verdict = caller.bodyOf(reply);
  if (verdict !== Verdict.Committed && verdict !== Verdict.Conflict) throw parseRefusal(verdict);
  return verdict === Verdict.Committed;
}

/** All of the transaction's requests have the given id, so that the caller can cancel whichever is unanswered. */
export async function runTransaction<R>(
  caller: Caller,
  id: number,
  use: (view: TransactionView) => R,
  isDurable: boolean,
): Promise<R> {
  const { requestClient } = caller;
  for (let runs = 0, runMs = 0; ; runs++) {
    let hasTurn = runs >= OPTIMISTIC_RUNS;
    if (runs > 0) {
      const longest = Math.min(BACKOFF_MS * 2 ** (runs - 1), MAX_BACKOFF_MS);
      await new Promise((resolve) => setTimeout(resolve, Math.random() * longest));
    }
    try {
      if (hasTurn) {
        caller.check();
        const milliseconds = Math.min((TURN_MS + 3 * runMs) * 2 ** (runs - OPTIMISTIC_RUNS), MAX_TURN_MS);
        const request: TurnRequest = { milliseconds, isWide: runs >= LOCAL_RUNS };
        caller.bodyOf(await requestClient.call(Call.Turn, id, JSON.stringify(request)));
      }
      caller.check();
      const start = performance.now();
      const [result, proposal] = runOnce(requestClient, use, isDurable);
      runMs = performance.now() - start;
      if (!proposal) {
        requestClient.checkOpen();
        return result;
      }
      const isCommitted = await commit(caller, id, proposal);
      hasTurn = false;
      if (isCommitted) return result;
    } finally {
      if (hasTurn) requestClient.cancel(id, true);
    }
  }
}
