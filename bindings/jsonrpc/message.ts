// The three kinds of JSON-RPC 1.0 message.

import { ProtocolError } from './framing.js';

export type Message =
  | { type: 'request'; method: string; params: unknown[]; id: unknown }
  | { type: 'notification'; method: string; params: unknown[] }
  | { type: 'reply'; result: unknown; error: unknown; id: unknown };

const MEMBERS = ['id', 'method', 'params', 'result', 'error'];
const isKnownMember = (name: string): boolean => MEMBERS.includes(name);

/** Says which kind of message a parsed object is. Throws a `ProtocolError` if it is none, or has unknown members. */
export function classify(object: Record<string, unknown>): Message {
  const { method, params, id = null, result = null, error = null } = object;
  if (Object.keys(object).every(isKnownMember)) {
    if (typeof method === 'string' && Array.isArray(params) && result === null && error === null) {
      return id === null ? { type: 'notification', method, params } : { type: 'request', method, params, id };
    }
    if (method === undefined && params === undefined && id !== null) return { type: 'reply', result, error, id };
  }
  throw new ProtocolError('a message is no JSON-RPC 1.0 request, notification or reply');
}
