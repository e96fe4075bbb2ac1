// What a thread asks of the committing thread, and the answers. A message is its kind, its id, a space and its body.

export const enum Call {
  /** The body is the operations, and the answer their results. */
  Transact = 't',
  /** Ends a transaction that waits, or a monitor. It has no answer of its own. */
  Cancel = 'c',
  /** The body is the requests, and the answer the sequence number after which changes are gathered. */
  Monitor = 'm',
  /** Answered with a monitor's changes, once there are some. */
  Pull = 'p',
}

export const enum ReplyStatus {
  Done = 'd',
  /** Nothing has changed. The body says why. */
  Canceled = 'x',
  /** The same, because the database has been closed. */
  Closed = 'z',
  /** It may have committed. */
  InDoubt = 'u',
}

export const formatMessage = (kind: Call | ReplyStatus, id: number, body = ''): string => `${kind}${id} ${body}`;

export function parseMessage<Kind extends Call | ReplyStatus>(message: string): [Kind, number, string] {
  const space = message.indexOf(' ');
  return [message[0] as Kind, Number(message.slice(1, space)), message.slice(space + 1)];
}

/** A changed row, for a monitor: its table's name, and its cells before and after. */
export type RowChange = [table: string, before: string[] | null, after: string[] | null];
