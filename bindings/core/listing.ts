// Copying ranges of a map's entries out of the heap, for iterators and `scan`.

import { Listing, Row } from '../../assembly/abi.js';
import { outOfRange, wrongType } from '../arguments.js';
import type { Plain } from '../codec/field.js';
import type { Table } from './table.js';

/** One past the last position. */
export const END = 2 ** 32;
const MAX_ROWS = 2 ** 31 - 1;

export const enum Columns {
  Keys = 1,
  Values = 2,
  Entries = 3,
  Positions = 4,
}

/** The entries from some position up to `end`. A column that was not asked for is empty. */
export interface Page {
  count: number;
  keys: Plain[];
  values: Plain[];
  positions: number[];
  end: number;
}

export function listFrom(table: Table, from: number, columns: Columns, maxRows = MAX_ROWS): Page {
  const { core, handle, key, value } = table;
  const { heapView, heapBytes } = core;
  const status = core.wasm.mapList(handle.address, from, maxRows);
  const count = core.report(Listing.Count);
  const rows = core.report(Listing.Rows);
  const end = core.report(Listing.End);
  const keys: Plain[] = new Array(columns & Columns.Keys ? count : 0);
  const values: Plain[] = new Array(columns & Columns.Values ? count : 0);
  const positions: number[] = new Array(columns & Columns.Positions ? count : 0);
  try {
    for (let i = 0; i < keys.length; i++) keys[i] = key.load(heapView, rows + i * Row.Bytes + Row.Key, heapBytes);
    for (let i = 0; i < values.length; i++) {
      values[i] = value.load(heapView, rows + i * Row.Bytes + Row.Value, heapBytes);
    }
    for (let i = 0; i < positions.length; i++) {
      positions[i] = heapView.getUint32(rows + i * Row.Bytes + Row.Position, true);
    }
  } finally {
    table.finish();
  }
  handle.check(status);
  return { count, keys, values, positions, end };
}

interface Listed {
  position: number;
  key: Plain;
  value: Plain;
}

/** The order of `scan`: by position, and among keys that share one, by their text. */
function compare(a: Listed, b: Listed): number {
  return a.position - b.position || (String(a.key) < String(b.key) ? -1 : 1);
}

/**
 * A cursor is a position. If the last page ended among keys that share a position, a colon and the
 * text of its last key follow.
 */
function parseCursor(subject: string, cursor: unknown): [position: number, after: string | undefined] {
  const wanted = 'one that scan returned';
  if (typeof cursor !== 'string') throw wrongType(subject, wanted, cursor);
  const match = /^(\d{1,10})(?::(.*))?$/s.exec(cursor);
  if (!match || Number(match[1]) >= END) throw outOfRange(subject, wanted, cursor);
  return [Number(match[1]), match[2]];
}

/** Up to `limit` entries from `cursor` on, and the cursor for those that follow. */
export function scan(table: Table, cursor: unknown, limit: number): [Listed[], string | undefined] {
  const [start, after] = parseCursor(`${table.handle.label}: the cursor`, cursor);
  const rows: Listed[] = [];
  let from = start;
  while (from < END && rows.length < limit) {
    // The core narrows a range by halves, so asking for twice as many usually takes one call.
    const maxRows = Math.min(2 * (limit - rows.length) + 8, MAX_ROWS);
    const { count, keys, values, positions, end } = listFrom(table, from, Columns.Entries | Columns.Positions, maxRows);
    const page: Listed[] = [];
    for (let i = 0; i < count; i++) {
      if (after !== undefined && positions[i] === start && String(keys[i]) <= after) continue;
      page.push({ position: positions[i], key: keys[i], value: values[i] });
    }
    const room = limit - rows.length;
    if (page.length > room) page.sort(compare);
    for (const row of page.slice(0, room)) rows.push(row);
    if (page.length > room) {
      const last = page[room - 1];
      return [rows, page[room].position === last.position ? `${last.position}:${last.key}` : `${last.position + 1}`];
    }
    from = end;
  }
  return [rows, from < END ? `${from}` : undefined];
}
