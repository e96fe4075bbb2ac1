// Parses and formats a column's type, which is RFC 7047's <type>.

import { type Atom, type AtomicType, type BaseType, DEFAULT_ATOMS } from './atom.js';
import { parseDatum, type Type } from './datum.js';
import { quote, syntaxError } from './error.js';
import { isObject, type Json, type JsonObject } from './json.js';
import { isInteger, members } from './members.js';

/** Open vSwitch counts elements in 32 bits, and takes the largest count to mean "unlimited". */
const UNLIMITED = 2 ** 32 - 1;
const RANGES: Partial<Record<AtomicType, [string, string]>> = {
  integer: ['minInteger', 'maxInteger'],
  real: ['minReal', 'maxReal'],
  string: ['minLength', 'maxLength'],
};

const typeMembers = members({ key: 'any' }, { value: 'any', min: 'integer', max: 'any' });
const enumMembers = members({ type: 'string', enum: 'any' }, {});
const baseMembers = {
  integer: members({ type: 'string' }, { minInteger: 'integer', maxInteger: 'integer' }),
  real: members({ type: 'string' }, { minReal: 'number', maxReal: 'number' }),
  string: members({ type: 'string' }, { minLength: 'integer', maxLength: 'integer' }),
  boolean: members({ type: 'string' }, {}),
  uuid: members({ type: 'string' }, { refTable: 'id', refType: 'string' }),
};

function parseAtomicType(json: Json | undefined): AtomicType {
  if (typeof json === 'string' && Object.hasOwn(DEFAULT_ATOMS, json)) return json as AtomicType;
  throw syntaxError(`the type is ${quote(json ?? null)}, not integer, real, boolean, string or uuid`, json);
}

function parseBase(json: Json): BaseType {
  if (!isObject(json)) return { atomic: parseAtomicType(json) };
  const atomic = parseAtomicType(json.type);
  if (json.enum !== undefined) {
    enumMembers(json, () => 'a type with an enum');
    const { keys } = parseDatum({ key: { atomic }, value: undefined, min: 1, max: UNLIMITED }, json.enum);
    return { atomic, allowed: keys };
  }
  baseMembers[atomic](json, () => `the type ${atomic}`);
  if (atomic === 'uuid') {
    const { refTable, refType } = json as { refTable?: string; refType?: string };
    if (refType !== undefined && (!refTable || (refType !== 'strong' && refType !== 'weak'))) {
      throw syntaxError('refType must be "strong" or "weak", beside a refTable', json);
    }
    return { atomic, refTable, isWeak: refType === 'weak' };
  }
  const [min, max] = (RANGES[atomic] ?? []).map((name) => {
    const bound = json[name] as number | bigint | undefined;
    if (bound === undefined) return undefined;
    if (atomic === 'string' && (bound < 0 || bound > UNLIMITED)) throw syntaxError(`${name} is out of range`, json);
    return atomic === 'real' ? Number(bound) : bound;
  });
  if (min !== undefined && max !== undefined && min > max) throw syntaxError('the minimum exceeds the maximum', json);
  return { atomic, min, max };
}

export function parseType(json: Json): Type {
  if (!isObject(json)) return { key: parseBase(json), value: undefined, min: 1, max: 1 };
  const { key, value, min = 1, max: limit = 1 } = typeMembers(json, () => 'a type');
  const max = limit === 'unlimited' ? UNLIMITED : limit;
  if (min !== 0 && min !== 1) throw syntaxError('min must be 0 or 1', json);
  if (!isInteger(max) || max < 1 || max > UNLIMITED) throw syntaxError('max must be 1 or more, or "unlimited"', json);
  return {
    key: parseBase(key),
    value: value === undefined ? undefined : parseBase(value),
    min,
    max: max === UNLIMITED ? Number.POSITIVE_INFINITY : Number(max),
  };
}

/** The bounds that every value meets, and which Open vSwitch therefore leaves out of a schema's normal form. */
const NO_BOUNDS: Partial<Record<AtomicType, (number | bigint)[]>> = {
  integer: [-(2n ** 63n), 2n ** 63n - 1n],
  real: [-Number.MAX_VALUE, Number.MAX_VALUE],
  string: [0, UNLIMITED],
};

function describeBase({ atomic, allowed, min, max, refTable, isWeak }: BaseType): Json {
  const json: JsonObject = { type: atomic };
  if (allowed) {
    const atoms = Array.from(allowed, (atom: Atom): Json => (atomic === 'uuid' ? ['uuid', atom] : atom));
    json.enum = atoms.length === 1 ? atoms[0] : ['set', atoms];
  }
  for (const [index, name] of RANGES[atomic]?.entries() ?? []) {
    const bound = [min, max][index];
    if (bound !== undefined && bound !== NO_BOUNDS[atomic]?.[index]) json[name] = bound;
  }
  if (refTable) json.refTable = refTable;
  if (isWeak) json.refType = 'weak';
  return Object.keys(json).length === 1 ? atomic : json;
}

/** Returns the type's JSON in its shortest form. */
export function describeType({ key, value, min, max }: Type): Json {
  const json: JsonObject = { key: describeBase(key) };
  if (value) json.value = describeBase(value);
  if (min !== 1) json.min = min;
  if (max !== 1) json.max = Number.isFinite(max) ? max : 'unlimited';
  return Object.keys(json).length === 1 && typeof json.key === 'string' ? json.key : json;
}

/** Returns a type with the same atomic types, but with no constraints on the atoms or on the number of elements. */
export const unconstrained = ({ key, value }: Type): Type => ({
  key: { atomic: key.atomic },
  value: value && { atomic: value.atomic },
  min: 0,
  max: Number.POSITIVE_INFINITY,
});
