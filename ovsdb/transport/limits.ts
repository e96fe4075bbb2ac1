// Limits on one connection's messages. docs/ovsdb-server.md lists those that a client can notice.

/** A client that sends a longer message is disconnected. */
export const MAX_MESSAGE_BYTES = 256 * 2 ** 20;
/**
 * A connection with more unsent output than this is backlogged: the server stops reading its requests, and merges its
 * monitors' changes instead of sending each.
 */
export const BACKLOG_BYTES = 2 ** 18;
/** The longest message that a client accepts from a server. It is the length of V8's longest string. */
export const MAX_REPLY_BYTES = 2 ** 29 - 24;
