// Finds which of many wanted elements a set or a map has. Monitors name such elements in `includes` clauses.

import type { Atom, BaseType } from '../values/atom.js';
import type { Cell, ColumnType } from '../values/cell.js';
import type { Datum } from '../values/datum.js';
import { parseJson } from '../values/json.js';
import type { StringMap } from '../values/string-map.js';

/** Searching a chunked cell for one element costs about as much as looking this many of its elements up in a map. */
const LOOKUPS_PER_SEARCH = 32;

/** Returns a string that identifies an element. In a pair, a NUL follows the key, since no string may contain one. */
export const elementKey = ({ keys, values }: Datum, index: number): string =>
  values ? `${keys[index]}\0${values[index]}` : String(keys[index]);

function atomOf({ atomic }: BaseType, text: string): Atom {
  if (atomic === 'string' || atomic === 'uuid') return text;
  return atomic === 'real' ? Number(text) : (parseJson(text) as Atom);
}

function elementOf({ key, value }: ColumnType, text: string): Datum {
  const [keyText, valueText] = text.split('\0');
  return { keys: [atomOf(key, keyText)], values: value && [atomOf(value, valueText)] };
}

/**
 * Calls `visit` with the value that `wanted` has for each element of the cell, until `visit` returns true. Returns
 * whether it has. The cost depends on the smaller of the cell and `wanted`, whose keys come from `elementKey`.
 */
export function visitElements<V>(
  type: ColumnType,
  cell: Cell,
  wanted: StringMap<V>,
  visit: (value: V) => boolean,
): boolean {
  if (typeof cell !== 'string' && cell.count > LOOKUPS_PER_SEARCH * wanted.size) {
    return wanted.keys().some((key) => type.countCommon(cell, elementOf(type, key)) > 0 && visit(wanted.get(key) as V));
  }
  for (const part of type.partsOf(cell)) {
    for (let index = 0; index < part.keys.length; index++) {
      const value = wanted.get(elementKey(part, index));
      if (value !== undefined && visit(value)) return true;
    }
  }
  return false;
}
