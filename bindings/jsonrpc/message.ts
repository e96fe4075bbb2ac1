// The three kinds of JSON-RPC 1.0 message.

import { ProtocolError } from './framing.js';

export type Message =
  | { type: 'request'; method: string; params: unknown[]; id: unknown }
  | { type: 'notification'; method: string; params: unknown[] }
  | { type: 'reply'; result: unknown; error: unknown; id: unknown };

/** Says which kind of message a parsed object is. Throws a `ProtocolError` if it is none, or has unknown members. */
export function classify({
  method,
  params,
  id = null,
  result = null,
  error = null,
  ...others
}: Record<string, unknown>): Message {
  if (Object.keys(others).length === 0) {
    if (typeof method === 'string' && Array.isArray(params) && result === null && error === null) {
      return id === null ? { type: 'notification', method, params } : { type: 'request', method, params, id };
    }
    if (method === undefined && params === undefined && id !== null) return { type: 'reply', result, error, id };
  }
  throw new ProtocolError('a message is no JSON-RPC 1.0 request, notification or reply');
}
