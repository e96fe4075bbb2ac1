// The ids that clients give their requests and monitors. An id may be any JSON, and the server keeps it as text.

import { formatId } from '../../transport/connection.js';
import { formatInPieces, type Json } from '../../values/json.js';
import { MAX_ID_LENGTH } from '../limits.js';

/** Of a string that is too long for an id, only enough is formatted to show that. */
const formatStart = (atom: Json): string => formatId(typeof atom === 'string' ? atom.slice(0, MAX_ID_LENGTH) : atom);

/** Returns the id's JSON, or `undefined` if that is longer than `MAX_ID_LENGTH`. */
export function formatShortId(id: unknown): string | undefined {
  if (Number.isSafeInteger(id)) return String(id);
  const [text] = formatInPieces(id as Json, MAX_ID_LENGTH + 1, formatStart);
  return text.length > MAX_ID_LENGTH ? undefined : text;
}
