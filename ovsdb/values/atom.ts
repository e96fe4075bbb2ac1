// Parses, checks, formats and compares atoms, which is RFC 7047's word for single integers, reals, booleans, strings
// and UUIDs.

import { escapeJson } from '../../bindings/jsonrpc/escaping.js';
import { quote, syntaxError, TypeMismatchError, violation } from './error.js';
import type { Json } from './json.js';
import { isIdentifier, isInteger } from './members.js';
import { parseUuid, ZERO_UUID } from './uuid.js';

export type Atom = number | bigint | boolean | string;

export const DEFAULT_ATOMS = { integer: 0, real: 0, boolean: false, string: '', uuid: ZERO_UUID };
export type AtomicType = keyof typeof DEFAULT_ATOMS;

/** An atomic type with its constraints. */
export interface BaseType {
  readonly atomic: AtomicType;
  /** The values that the schema's `enum` permits, in sorted order. */
  readonly allowed?: Atom[];
  /** `min` and `max` bound a number's value, or a string's length in code points. */
  readonly min?: number | bigint;
  readonly max?: number | bigint;
  readonly refTable?: string;
  readonly isWeak?: boolean;
}

/** Returns the UUID that a `named-uuid` stands for. */
export type NamedUuidResolver = (name: string) => string;

/** Matches a NUL or a lone surrogate. Open vSwitch's parser would refuse any message or file that contained one. */
const UNSTORABLE = /[\0\p{Surrogate}]/u;
/** The smallest positive double that is not subnormal. */
const LEAST_NORMAL = 2 ** -1022;

export const isStorable = (text: string): boolean => !UNSTORABLE.test(text);

function parseUuidAtom(json: Json, resolveName: NamedUuidResolver | undefined): string {
  const isPair = Array.isArray(json) && json.length === 2;
  const tag = isPair ? json[0] : undefined;
  const text = isPair ? json[1] : undefined;
  if (tag === 'named-uuid' && resolveName) {
    if (isIdentifier(text)) return resolveName(text);
    throw syntaxError('named-uuid string is not a valid <id>', json);
  }
  const uuid = tag === 'uuid' ? parseUuid(text) : undefined;
  if (uuid) return uuid;
  throw new TypeMismatchError(`["uuid", "${ZERO_UUID}"] or the like`, json);
}

/** Parses an atom without checking its constraints. -0 becomes 0, so that equal atoms have equal text. */
export function parseAtom(atomic: AtomicType, json: Json, resolveName?: NamedUuidResolver): Atom {
  switch (atomic) {
    case 'string':
      if (typeof json !== 'string') break;
      if (isStorable(json)) return json;
      throw violation('a string may contain no NUL and no lone surrogate', json);
    case 'integer':
      if (isInteger(json)) return json || 0;
      break;
    case 'real':
      if (typeof json === 'number' || typeof json === 'bigint') return Number(json) || 0;
      break;
    case 'boolean':
      if (typeof json === 'boolean') return json;
      break;
    case 'uuid':
      return parseUuidAtom(json, resolveName);
  }
  throw new TypeMismatchError(atomic === 'integer' ? 'a 64-bit integer' : `a ${atomic}`, json);
}

function codePoints(text: string): number {
  let count = text.length;
  for (let at = 0; at < text.length; at++) if ((text.charCodeAt(at) & 0xfc00) === 0xdc00) count--;
  return count;
}

/** Throws a `constraint violation` if the atom is outside its type's `enum` or range. */
export function checkAtom({ allowed, min, max }: BaseType, atom: Atom): void {
  if (allowed && allowed[lowerBound(allowed, atom)] !== atom)
    throw violation(`${quote(atom)} is not among ${quote(allowed)}`);
  if (min === undefined && max === undefined) return;
  const isText = typeof atom === 'string';
  const measure = isText ? codePoints(atom) : (atom as number);
  const [isLow, isHigh] = [min !== undefined && measure < min, max !== undefined && measure > max];
  if (!isLow && !isHigh) return;
  const subject = isText ? `the length ${measure} of ${quote(atom)}` : measure;
  throw violation(
    `${subject} is ${isLow ? `less than minimum allowed value ${min}` : `greater than maximum allowed value ${max}`}`,
  );
}

/** Formats a string as JSON. Checking a short string for characters to escape is quicker than `JSON.stringify`. */
function quoteString(text: string): string {
  if (text.length > 40) return JSON.stringify(text);
  for (let at = 0; at < text.length; at++) {
    const unit = text.charCodeAt(at);
    if (unit < 0x20 || unit === 0x22 || unit === 0x5c) return JSON.stringify(text);
  }
  return `"${text}"`;
}

export function formatAtom(atomic: AtomicType, atom: Atom): string {
  if (atomic === 'string') return quoteString(atom as string);
  if (atomic === 'uuid') return `["uuid","${atom}"]`;
  // Open vSwitch refuses a subnormal real unless it is written with all of its digits, which `escapeJson` does.
  const isTiny = atomic === 'real' && atom !== 0 && Math.abs(atom as number) < LEAST_NORMAL;
  return isTiny ? escapeJson(String(atom), 0) : String(atom);
}

/** Orders UTF-16 code units as their code points are ordered, by moving surrogates above all other units. */
const rank = (unit: number): number => (unit < 0xd800 ? unit : unit < 0xe000 ? unit + 0x2000 : unit - 0x800);

/** Compares two atoms of the same type, for sorting. Strings are ordered by their UTF-8 bytes. */
export function compareAtoms(a: Atom, b: Atom): number {
  if (typeof a !== 'string') return a < b ? -1 : a > b ? 1 : 0;
  const other = b as string;
  const shorter = Math.min(a.length, other.length);
  for (let at = 0; at < shorter; at++) {
    if (a.charCodeAt(at) !== other.charCodeAt(at)) return rank(a.charCodeAt(at)) - rank(other.charCodeAt(at));
  }
  return a.length - other.length;
}

/** Returns the index of the first of the sorted atoms that is not less than `atom`. */
export function lowerBound(sorted: readonly Atom[], atom: Atom): number {
  let low = 0;
  for (let high = sorted.length; low < high; ) {
    const middle = (low + high) >>> 1;
    if (compareAtoms(sorted[middle], atom) < 0) low = middle + 1;
    else high = middle;
  }
  return low;
}
