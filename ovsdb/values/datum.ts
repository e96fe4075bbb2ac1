// A datum is a column's value in parsed form: a set or a map of atoms. A scalar is a set of exactly one element. This
// file parses, formats, combines and compares datums.

import {
  type Atom,
  type BaseType,
  checkAtom,
  compareAtoms,
  formatAtom,
  lowerBound,
  type NamedUuidResolver,
  parseAtom,
} from './atom.js';
import { OvsdbError, syntaxError, TypeMismatchError } from './error.js';
import type { Json } from './json.js';

/** RFC 7047's <type>. Only a map has a `value` type. `min` and `max` bound the number of elements. */
export interface Type {
  readonly key: BaseType;
  readonly value: BaseType | undefined;
  readonly min: number;
  readonly max: number;
}

/**
 * The keys are sorted and distinct, and a set has no `values`. Datums are shared, so only the code that is building a
 * datum may change it.
 */
export interface Datum {
  readonly keys: Atom[];
  readonly values: Atom[] | undefined;
}

export const isScalar = (type: Type): boolean => type.min === 1 && type.max === 1 && !type.value;

export const emptyDatum = (isMap: unknown): Datum => ({ keys: [], values: isMap ? [] : undefined });

/** Copies the element of `from` at `index` to the end of `to`. */
export function append(to: Datum, from: Datum, index: number): void {
  to.keys.push(from.keys[index]);
  to.values?.push((from.values as Atom[])[index]);
}

export function filterDatum(datum: Datum, keeps: (index: number) => boolean): Datum {
  const kept = emptyDatum(datum.values);
  for (let index = 0; index < datum.keys.length; index++) if (keeps(index)) append(kept, datum, index);
  return kept;
}

export const sliceDatum = ({ keys, values }: Datum, start: number, end: number): Datum => ({
  keys: keys.slice(start, end),
  values: values?.slice(start, end),
});

/** Matches a character for which JavaScript's own order of strings may differ from that of `compareAtoms`. */
const OUT_OF_ORDER = /[\ud800-\uffff]/;

/** Makes a datum from keys in any order. Returns `undefined` if two keys are equal. */
export function sortDatum(keys: Atom[], values: Atom[] | undefined): Datum | undefined {
  let sorted = 1;
  while (sorted < keys.length && compareAtoms(keys[sorted - 1], keys[sorted]) < 0) sorted++;
  if (sorted >= keys.length) return { keys, values };
  if (!values && typeof keys[0] === 'string' && !keys.some((key) => OUT_OF_ORDER.test(key as string))) {
    const sortedKeys = keys.toSorted();
    return sortedKeys.some((key, at) => key === sortedKeys[at + 1]) ? undefined : { keys: sortedKeys, values };
  }
  const order = Array.from(keys.keys()).sort((a, b) => compareAtoms(keys[a], keys[b]));
  if (order.some((index, place) => place > 0 && keys[index] === keys[order[place - 1]])) return undefined;
  return { keys: order.map((index) => keys[index]), values: values && order.map((index) => values[index]) };
}

function parseChecked(base: BaseType, json: Json, resolveName: NamedUuidResolver | undefined): Atom {
  const atom = parseAtom(base.atomic, json, resolveName);
  checkAtom(base, atom);
  return atom;
}

/** Parses a value in RFC 7047's notation, and checks it against the type's constraints. */
export function parseDatum(type: Type, json: Json, resolveName?: NamedUuidResolver): Datum {
  const tag = type.value ? 'map' : 'set';
  const isTagged = Array.isArray(json) && json[0] === tag;
  // A plain array given for a set gets the error that shows how to write a set, unless it could be one UUID.
  const isBareList = Array.isArray(json) && type.max > 1 && type.key.atomic !== 'uuid';
  if (!isTagged && !type.value && !isBareList)
    return { keys: [parseChecked(type.key, json, resolveName)], values: undefined };
  const elements = isTagged && json.length === 2 ? json[1] : undefined;
  if (!Array.isArray(elements)) throw new TypeMismatchError(`["${tag}", [...]]`, json);
  if (elements.length < type.min || elements.length > type.max) {
    throw syntaxError(`this ${tag} takes ${type.min} to ${type.max} elements, not ${elements.length}`, json);
  }
  const { keys, values } = emptyDatum(type.value);
  for (const element of elements) {
    if (!type.value) {
      keys.push(parseChecked(type.key, element, resolveName));
      continue;
    }
    if (!Array.isArray(element) || element.length !== 2) throw new TypeMismatchError('[key, value]', element);
    keys.push(parseChecked(type.key, element[0], resolveName));
    values?.push(parseChecked(type.value, element[1], resolveName));
  }
  const datum = sortDatum(keys, values);
  if (datum) return datum;
  throw new OvsdbError('ovsdb error', `a ${tag} has the same ${type.value ? 'key' : 'element'} twice`, json);
}

/** Returns the elements' JSON, separated by commas. */
export function formatElements({ key, value }: Type, { keys, values }: Datum): string {
  if (!value && keys.length === 1) return formatAtom(key.atomic, keys[0]);
  if (!value && key.atomic === 'string') return JSON.stringify(keys).slice(1, -1);
  if (!value && key.atomic === 'uuid' && keys.length > 0) return `["uuid","${keys.join('"],["uuid","')}"]`;
  const texts = keys.map((atom, index) => {
    const text = formatAtom(key.atomic, atom);
    return value ? `[${text},${formatAtom(value.atomic, (values as Atom[])[index])}]` : text;
  });
  return texts.join();
}

/** Wraps the output of `formatElements` in the notation of a set or a map. */
export const enclose = (type: Type, elements: string): string => `["${type.value ? 'map' : 'set'}",[${elements}]]`;

export function formatDatum(type: Type, datum: Datum): string {
  const elements = formatElements(type, datum);
  return datum.keys.length === 1 && !type.value ? elements : enclose(type, elements);
}

/** Whether `datum` has the element that `other` has at `index`. If either is a set, only the keys are compared. */
export function hasElement(datum: Datum, other: Datum, index: number): boolean {
  const at = lowerBound(datum.keys, other.keys[index]);
  return (
    datum.keys[at] === other.keys[index] && (!other.values || !datum.values || datum.values[at] === other.values[index])
  );
}

/** Merges two datums. If two maps have the same key, the value in `first` is kept. */
export function union(first: Datum, second: Datum): Datum {
  if (second.keys.length === 1) {
    const at = lowerBound(first.keys, second.keys[0]);
    if (first.keys[at] === second.keys[0]) return first;
    const values = first.values?.toSpliced(at, 0, (second.values as Atom[])[0]);
    return { keys: first.keys.toSpliced(at, 0, second.keys[0]), values };
  }
  if (second.keys.length === 0) return first;
  const all = emptyDatum(first.values);
  let next = 0;
  for (let index = 0; index < second.keys.length; index++) {
    for (const end = lowerBound(first.keys, second.keys[index]); next < end; next++) append(all, first, next);
    if (first.keys[next] !== second.keys[index]) append(all, second, index);
  }
  for (; next < first.keys.length; next++) append(all, first, next);
  return all;
}

export function subtract(datum: Datum, other: Datum): Datum {
  if (other.keys.length !== 1) return filterDatum(datum, (index) => !hasElement(other, datum, index));
  if (!hasElement(datum, other, 0)) return datum;
  const at = lowerBound(datum.keys, other.keys[0]);
  return { keys: datum.keys.toSpliced(at, 1), values: datum.values?.toSpliced(at, 1) };
}

/** The changes between two datums. A map's key whose value has changed is in both `removed` and `added`. */
export interface Differences {
  removed: Datum;
  added: Datum;
}

export function compareElements(before: Datum, after: Datum): Differences {
  const removed = emptyDatum(before.values);
  const added = emptyDatum(before.values);
  for (let i = 0, j = 0; i < before.keys.length || j < after.keys.length; ) {
    if (before.keys[i] === after.keys[j] && before.values?.[i] === after.values?.[j]) {
      i++;
      j++;
    } else if (
      j === after.keys.length ||
      (i < before.keys.length && compareAtoms(before.keys[i], after.keys[j]) <= 0)
    ) {
      append(removed, before, i++);
    } else {
      append(added, after, j++);
    }
  }
  return { removed, added };
}

/**
 * Applies a difference in Open vSwitch's format. An element of `difference` that `datum` already has is removed. Any
 * other is added, and in a map replaces the pair with the same key.
 */
export const toggle = (datum: Datum, difference: Datum): Datum =>
  union(subtract(difference, datum), subtract(datum, difference));

/** Compares two datums for a `select`'s `sort`: by size, then by keys, then by values. */
export function compareData(a: Datum, b: Datum): number {
  let order = a.keys.length - b.keys.length;
  for (let at = 0; order === 0 && at < a.keys.length; at++) order = compareAtoms(a.keys[at], b.keys[at]);
  if (!a.values || !b.values) return order;
  for (let at = 0; order === 0 && at < a.keys.length; at++) order = compareAtoms(a.values[at], b.values[at]);
  return order;
}

/** Throws a `constraint violation` if one of the datum's keys or values is outside its type's `enum` or range. */
export function checkAtoms(type: { key: BaseType; value?: BaseType | undefined }, { keys, values }: Datum): void {
  for (const atom of keys) checkAtom(type.key, atom);
  if (type.value && values) for (const atom of values) checkAtom(type.value, atom);
}
