// Loads new rows straight from a record's text, without parsing it as JSON. A compaction writes each value in its
// canonical form, which is the value's cell, so the text only has to be checked. This halves the time to open a file.

import { type BaseType, checkAtom } from '../values/atom.js';
import { type Cell, type ColumnType, MAX_PLAIN } from '../values/cell.js';
import { isScalar, sortDatum } from '../values/datum.js';
import { OvsdbError } from '../values/error.js';
import type { Row, Table } from '../values/table.js';
import { UUID_LENGTH } from '../values/uuid.js';
import type { RowSink } from './loader.js';

const UUID = String.raw`[\da-f]{8}-[\da-f]{4}-[\da-f]{4}-[\da-f]{4}-[\da-f]{12}`;
const PLAIN_CHARACTERS = String.raw`[^"\\\0-\x1f]*`;
/** The usual canonical atoms. The others, such as reals and strings with rare escapes, are left to the JSON parser. */
const ATOMS = {
  string: String.raw`"${PLAIN_CHARACTERS}(?:\\["\\nt]${PLAIN_CHARACTERS}){0,200}"`,
  integer: String.raw`(?:0|-?[1-9]\d{0,14})`,
  boolean: '(?:true|false)',
  uuid: String.raw`\["uuid","${UUID}"\]`,
  real: '(?!)',
};
const ROW_START = new RegExp(`"${UUID}":\\{`, 'y');
const [COMMA, CLOSE_BRACE] = [0x2c, 0x7d];

const patterns = new WeakMap<ColumnType, RegExp>();

/** Returns a sticky pattern for a canonical value of the type, which does not check the order of its elements. */
function patternOf(type: ColumnType): RegExp {
  let pattern = patterns.get(type);
  if (pattern) return pattern;
  const key = ATOMS[type.key.atomic];
  const element = type.value ? String.raw`\[${key},${ATOMS[type.value.atomic]}\]` : key;
  const list = `(?:${element}(?:,${element}){${type.value ? 0 : 1},${MAX_PLAIN - 1}})?`;
  const source = type.value ? String.raw`\["map",\[${list}\]\]` : String.raw`${key}|\["set",\[${list}\]\]`;
  pattern = new RegExp(source, 'y');
  patterns.set(type, pattern);
  return pattern;
}

const isConstrained = (base: BaseType | undefined): boolean => (base?.allowed ?? base?.min ?? base?.max) !== undefined;

/** Returns the cell for text that `patternOf` has matched, or `undefined` if it is out of order or not of the type. */
function cellOf(type: ColumnType, text: string): Cell | undefined {
  const isList = type.value !== undefined || text.startsWith('["set"');
  if (isScalar(type) && type.key.atomic === 'uuid')
    return isList || type.key.allowed ? undefined : text.slice(-2 - UUID_LENGTH, -2);
  if (isList || isConstrained(type.key)) {
    const { keys, values } = type.datumOf(text);
    if (keys.length < type.min || keys.length > type.max || sortDatum(keys, values)?.keys !== keys) return undefined;
    try {
      if (isConstrained(type.key)) for (const atom of keys) checkAtom(type.key, atom);
      if (isConstrained(type.value)) for (const atom of values ?? []) checkAtom(type.value as BaseType, atom);
    } catch (error) {
      if (error instanceof OvsdbError) return undefined;
      throw error;
    }
  }
  return text === type.defaultJson ? '' : text;
}

/** Reads the columns that start at `start` into `row`. Returns the index after the row's closing brace, or -1. */
function readColumns({ declared }: Table, readers: RegExp[], text: string, start: number, row: Row): number {
  if (text.charCodeAt(start) === CLOSE_BRACE) return start + 1;
  for (let at = start, number = 0; ; ) {
    // The search starts after the last column, because columns usually come in order.
    for (let tries = 0; !text.startsWith(declared[number].label, at); number = (number + 1) % declared.length) {
      if (++tries === declared.length) return -1;
    }
    const { label, type, index } = declared[number];
    const pattern = readers[number];
    pattern.lastIndex = at + label.length;
    const cell = pattern.test(text) ? cellOf(type, text.slice(at + label.length, pattern.lastIndex)) : undefined;
    const next = text.charCodeAt(pattern.lastIndex);
    if (cell === undefined || (next !== COMMA && next !== CLOSE_BRACE)) return -1;
    row[index] = cell;
    at = pattern.lastIndex + 1;
    if (next === CLOSE_BRACE) return at;
    number = (number + 1) % declared.length;
  }
}

/**
 * Puts the rows at the start of `text`, which is a table's `"uuid":{...}` members, into `rows`. It stops before the
 * first that is not new, or not canonical, or not followed by another row, and returns the text from there on.
 */
export function loadCanonicalRows(rows: RowSink, table: Table, text: string): string {
  const readers = table.declared.map(({ type }) => patternOf(type));
  for (let at = 0; ; ) {
    ROW_START.lastIndex = at;
    if (!ROW_START.test(text)) return text.slice(at);
    const uuid = text.slice(at + 1, at + 1 + UUID_LENGTH);
    const row = table.newRow(uuid);
    const end = readColumns(table, readers, text, ROW_START.lastIndex, row);
    if (end < 0 || !text.startsWith(',"', end) || rows.get(table, uuid)) return text.slice(at);
    rows.put(table, undefined, row);
    at = end + 1;
  }
}
