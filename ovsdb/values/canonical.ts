// A short cut from a value's JSON to its cell. Clients and files nearly always give a value in its canonical form
// already, with its elements sorted and its UUIDs in lower case. Its text is then simply what `JSON.stringify` makes.

import type { BaseType } from './atom.js';
import type { Type } from './datum.js';
import type { Json } from './json.js';
import { isLowerCaseUuid } from './uuid.js';

/**
 * Matches text that needs a closer look: an escape that may be a NUL or a lone surrogate, or a character for which
 * JavaScript's order of strings differs from that of UTF-8.
 */
const UNUSUAL = /\\u|[\ud800-\uffff]/;

/** Returns the atom by which the JSON sorts, or `undefined` unless the JSON is a valid atom in its canonical form. */
function atomOf({ atomic }: BaseType, json: Json): string | number | boolean | undefined {
  if (atomic === 'string') return typeof json === 'string' ? json : undefined;
  if (atomic === 'integer') return Number.isSafeInteger(json) ? (json as number) : undefined;
  if (atomic === 'boolean') return typeof json === 'boolean' ? json : undefined;
  return Array.isArray(json) && json.length === 2 && json[0] === 'uuid' && isLowerCaseUuid(json[1])
    ? json[1]
    : undefined;
}

function areCanonical({ key, value }: Type, elements: Json[]): boolean {
  for (let at = 0, previous: unknown; at < elements.length; at++) {
    const element = elements[at];
    if (value && !(Array.isArray(element) && element.length === 2 && atomOf(value, element[1]) !== undefined))
      return false;
    const atom = atomOf(key, value ? (element as Json[])[0] : element);
    if (atom === undefined || (at > 0 && (previous as typeof atom) >= atom)) return false;
    previous = atom;
  }
  return true;
}

const isUnconstrained = (base: BaseType | undefined): boolean =>
  !base || (base.atomic !== 'real' && !base.allowed && base.min === undefined && base.max === undefined);

/** Whether `canonicalText` can be used for values of this type. */
export const hasShortCut = ({ key, value }: Type): boolean => isUnconstrained(key) && isUnconstrained(value);

/**
 * Returns the canonical text of a value that has at most `mostElements`, if the value is valid and is in its canonical
 * form. Otherwise it returns `undefined`, and the value has to be parsed.
 */
export function canonicalText(type: Type, json: Json, mostElements: number): string | undefined {
  let canonical = json;
  if (Array.isArray(json) && json[0] === (type.value ? 'map' : 'set')) {
    const elements = json[1];
    if (json.length !== 2 || !Array.isArray(elements)) return undefined;
    const { length } = elements;
    if (length < type.min || length > type.max || length > mostElements || !areCanonical(type, elements))
      return undefined;
    if (length === 1 && !type.value) canonical = elements[0];
  } else if (type.value || atomOf(type.key, json) === undefined) {
    return undefined;
  }
  if (typeof canonical !== 'object' && typeof canonical !== 'string') return String(canonical);
  const text = JSON.stringify(canonical);
  return UNUSUAL.test(text) ? undefined : text;
}
