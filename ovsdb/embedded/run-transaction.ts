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

interface Run<R> {
  /** Returns what the function has returned, or throws what it has thrown. */
  outcome(): R;
  /** What must be committed for the outcome to stand, if anything. */
  readonly proposal: Proposal | undefined;
}

/** A run that changes nothing takes effect at the instant of its read view, unless that may be out of date. */
function runOnce<R>(
  { reader }: RequestClient,
  use: (view: TransactionView) => R,
  isDurable: boolean,
  unexplained: number,
): Run<R> {
  return reader.read((readView) => {
    const view = new TransactionView(new Transaction(readView));
    const { mayLag } = readView.store.settings;
    let result: R;
    try {
      result = view.lendTo(use);
    } catch (error) {
      const reads = mayLag ? view.toProposal({ isDurable: false, unexplained }, false) : undefined;
      if (!reads || reads.rows.length + reads.counts.length === 0) throw error;
      // The error may come from rows that lag, such as one that another client has just inserted.
      const outcome = (): never => {
        throw error;
      };
      return { outcome, proposal: reads };
    }
    const proposal = view.toProposal({ isDurable, unexplained }, true);
    return {
      outcome: () => result,
      proposal: proposal.writes.length > 0 || isDurable || mayLag ? proposal : undefined,
    };
  });
}

async function commit(caller: Caller, id: number, proposal: Proposal): Promise<Verdict> {
  const { requestClient } = caller;
  caller.check();
  requestClient.checkOpen();
  const reply = await requestClient.call(Call.Commit, id, JSON.stringify(proposal)).catch((error) => {
    throw codeOf(error) === 'ERR_CLOSED' ? undecided(error.message, error) : error;
  });
  if (reply[0] === ReplyStatus.InDoubt) throw undecided(reply[1]);
  const verdict = caller.bodyOf(reply);
  if (verdict === Verdict.Committed || verdict === Verdict.Conflict || verdict === Verdict.Unexplained) return verdict;
  throw parseRefusal(verdict);
}

/** All of the transaction's requests have the given id, so that the caller can cancel whichever is unanswered. */
export async function runTransaction<R>(
  caller: Caller,
  id: number,
  use: (view: TransactionView) => R,
  isDurable: boolean,
): Promise<R> {
  const { requestClient } = caller;
  for (let runs = 0, runMs = 0, unexplained = 0; ; runs++) {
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
      const { outcome, proposal } = runOnce(requestClient, use, isDurable, unexplained);
      runMs = performance.now() - start;
      if (!proposal) {
        requestClient.checkOpen();
        return outcome();
      }
      const verdict = await commit(caller, id, proposal);
      hasTurn = false;
      if (verdict === Verdict.Committed) return outcome();
      if (verdict === Verdict.Unexplained) unexplained++;
    } finally {
      if (hasTurn) requestClient.cancel(id, true);
    }
  }
}
