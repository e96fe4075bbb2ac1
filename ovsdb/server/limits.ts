// Limits on what one connection may ask of the server. docs/ovsdb-server.md lists those that a client can notice.

import { MAX_MESSAGE_BYTES } from '../transport/limits.js';

/** The most characters in the JSON of a request's or a monitor's id, and in a lock's name. */
export const MAX_ID_LENGTH = 4096;
/** The most clauses in the conditions of one request to create or change a monitor. */
export const MAX_CLAUSES = 250_000;
/** For how long a transaction's operations may run while other clients' transactions are waiting. */
export const MAX_TRANSACTION_MS = 30_000;
export const MAX_MONITORS = 1000;
export const MAX_LOCKS = 1000;
/** How many transactions of one connection may be blocked in a `wait` operation. */
export const MAX_WAITING = 1000;
/** The total size of those transactions' requests. */
export const MAX_WAITING_BYTES = MAX_MESSAGE_BYTES;

/**
 * The server stops reading a connection that has this many transactions in flight, which means submitted, but
 * neither answered nor blocked in a `wait`.
 */
export const MAX_IN_FLIGHT = 2048;
/** The same limit for the total size of those transactions' requests. */
export const MAX_IN_FLIGHT_BYTES = 8 * 2 ** 20;
/**
 * A relay's limit on their number. It is low because the source serves a relay's transactions in order, whoever sent
 * them.
 */
export const MAX_RELAYED = 8;
/** A read that scans more rows than this runs in the pool of read workers. */
export const WORKER_READ_ROWS = 2000;
