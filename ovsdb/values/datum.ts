// A column's value, taken apart: a set or a map, of which a scalar is the case with exactly one element.

import {
  type Atom,
  type BaseType,
  checkAtom,
  compareAtoms,
  formatAtom,
  type NamedUuidResolver,
  parseAtom,
} from './atom.js';
import { OvsdbError, syntaxError, TypeMismatchError } from './error.js';
import type { Json } from './json.js';

export interface Type {
  readonly key: BaseType;
  readonly value: BaseType | undefined;
  readonly min: number;
  readonly max: number;
}

/** Keys are sorted and distinct. A set has no values. Nobody changes a datum that they did not make. */
export interface Datum {
  readonly keys: Atom[];
  readonly values: Atom[] | undefined;
}

export const isScalar = (type: Type): boolean => type.min === 1 && type.max === 1 && !type.value;

export const emptyDatum = (isMap: unknown): Datum => ({ keys: [], values: isMap ? [] : undefined });

/** Copies one element to the end of `to`. */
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

/** Undefined if two keys are equal. */
export function sortDatum(keys: Atom[], values: Atom[] | undefined): Datum | undefined {
  let sorted = 1;
  while (sorted < keys.length && compareAtoms(keys[sorted - 1], keys[sorted]) < 0) sorted++;
  if (sorted >= keys.length) return { keys, values };
  const order = Array.from(keys.keys()).sort((a, b) => compareAtoms(keys[a], keys[b]));
  if (order.some((index, place) => place > 0 && keys[index] === keys[order[place - 1]])) return undefined;
  return { keys: order.map((index) => keys[index]), values: values && order.map((index) => values[index]) };
}

function parseChecked(base: BaseType, json: Json, resolveName: NamedUuidResolver | undefined): Atom {
  const atom = parseAtom(base.atomic, json, resolveName);
  checkAtom(base, atom);
  return atom;
}

export function parseDatum(type: Type, json: Json, resolveName?: NamedUuidResolver): Datum {
  const tag = type.value ? 'map' : 'set';
  const isTagged = Array.isArray(json) && json[0] === tag;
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

/** The elements' JSON, between commas. */
export function formatElements({ key, value }: Type, { keys, values }: Datum): string {
  let text = '';
  for (let index = 0; index < keys.length; index++) {
    const atom = formatAtom(key.atomic, keys[index]);
    if (index > 0) text += ',';
    text += value ? `[${atom},${formatAtom(value.atomic, (values as Atom[])[index])}]` : atom;
  }
  return text;
}

export const enclose = (type: Type, elements: string): string => `["${type.value ? 'map' : 'set'}",[${elements}]]`;

export function formatDatum(type: Type, datum: Datum): string {
  const elements = formatElements(type, datum);
  return datum.keys.length === 1 && !type.value ? elements : enclose(type, elements);
}

/** The first index whose key is not less than `key`. */
export function lowerBound({ keys }: Datum, key: Atom): number {
  let [low, high] = [0, keys.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (compareAtoms(keys[middle], key) < 0) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** Whether `datum` has that element of `other`. A set's element stands for a map's pair with that key. */
export function hasElement(datum: Datum, other: Datum, index: number): boolean {
  const at = lowerBound(datum, other.keys[index]);
  return (
    datum.keys[at] === other.keys[index] && (!other.values || !datum.values || datum.values[at] === other.values[index])
  );
}

/** Of two pairs with one key, `first`'s stays. */
export function union(first: Datum, second: Datum): Datum {
  const all = emptyDatum(first.values);
  let next = 0;
  for (let index = 0; index < second.keys.length; index++) {
    for (const end = lowerBound(first, second.keys[index]); next < end; next++) append(all, first, next);
    if (first.keys[next] !== second.keys[index]) append(all, second, index);
  }
  for (; next < first.keys.length; next++) append(all, first, next);
  return all;
}

export const subtract = (datum: Datum, other: Datum): Datum =>
  filterDatum(datum, (index) => !hasElement(other, datum, index));

/** A pair whose value has changed is in both. */
export interface Differences {
  removed: Datum;
  added: Datum;
}

export function compareElements(before: Datum, after: Datum): Differences {
  const [removed, added] = [emptyDatum(before.values), emptyDatum(before.values)];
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

/** Open vSwitch's difference, in which an element that is there already goes, and any other comes. */
export const toggle = (datum: Datum, difference: Datum): Datum =>
  union(subtract(difference, datum), subtract(datum, difference));

/** The order of `sort`: by size, then by keys, then by values. */
export function compareData(a: Datum, b: Datum): number {
  let order = a.keys.length - b.keys.length;
  for (let at = 0; order === 0 && at < a.keys.length; at++) order = compareAtoms(a.keys[at], b.keys[at]);
  if (!a.values || !b.values) return order;
  for (let at = 0; order === 0 && at < a.keys.length; at++) order = compareAtoms(a.values[at], b.values[at]);
  return order;
}
