// The requests that a thread sends to the committing thread, and the replies. A message is a string: one character for
// its kind (a `Call` or a `ReplyStatus`), the request's id, a space and the body. A reply has its request's id.

export const enum Call {
  /** Runs a transaction. The body is the operations as JSON, and the reply is their results. */
  Transact = 't',
  /** Commits a proposal, which is the body as JSON. The reply is a `Verdict` or a refusal. It ends this id's turn. */
  Commit = 'o',
  /** Asks for a turn: see turns.ts. The body is a `TurnRequest` as JSON. The reply comes when the turn begins. */
  Turn = 'r',
  /**
   * Ends the monitor or the turn with this id, or the transaction if it is waiting. This request gets no reply of its
   * own.
   */
  Cancel = 'c',
  /**
   * Starts a monitor. The body is the monitor requests as JSON. The reply is the store's id, a space, and the sequence
   * number after which changes are collected.
   */
  Monitor = 'm',
  /**
   * Asks for the changes of the monitor with this id. The reply, a JSON array of `RowChange`, waits until there are
   * some.
   */
  Pull = 'p',
}

export const enum ReplyStatus {
  /** The request was served, and the body is its result. A transaction's results may still include an error. */
  Done = 'd',
  /** The request has ended without changing anything. The body says why. */
  Canceled = 'x',
  /** The request has ended without changing anything, because the database has been closed. */
  Closed = 'z',
  /** Nobody knows whether the transaction has committed. The body is the error's message. */
  InDoubt = 'u',
  /** The request has failed as a whole. The body is the error, from `formatRefusal`. */
  Failed = 'f',
}

/** Monitor requests between threads are parsed as those of `monitor_cond`, so that they may have conditions. */
export const MONITOR_VERSION = 2;

export const formatMessage = (kind: Call | ReplyStatus, id: number, body = ''): string => `${kind}${id} ${body}`;

export function parseMessage<Kind extends Call | ReplyStatus>(message: string): [Kind, number, string] {
  const space = message.indexOf(' ');
  return [message[0] as Kind, Number(message.slice(1, space)), message.slice(space + 1)];
}

/**
 * A changed row, for a monitor: its table's name, and its cells before and after. A side is `null` if the row did not
 * exist then, or did not match the monitor's conditions.
 */
export type RowChange = [table: string, before: string[] | null, after: string[] | null];
