// What one connection may ask of the server. docs/ovsdb-server.md states them.

export const MAX_MESSAGE_BYTES = 256 * 2 ** 20;
export const MAX_MONITORS = 1000;
export const MAX_LOCKS = 1000;
/** Transactions that a `wait` blocks, and their bytes together. */
export const MAX_WAITING = 1000;
export const MAX_WAITING_BYTES = MAX_MESSAGE_BYTES;

/** With this much unsent, a connection is not read, and its monitors' changes merge. */
export const BACKLOG_BYTES = 2 ** 20;
/** With this many transactions, or bytes of them, on their way to the log, it is not read either. */
export const MAX_IN_FLIGHT = 2048;
export const MAX_IN_FLIGHT_BYTES = 8 * 2 ** 20;
/** A read of more rows than this goes to a worker. */
export const LONG_READ_ROWS = 2000;
/** What an active server may send its backup at once: the longest text that the runtime can hold. */
export const MAX_REPLICATION_BYTES = 2 ** 29 - 24;
