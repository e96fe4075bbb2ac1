// Copies a map's entries out of the heap, for iterators and `scan`. A key's position is the top 32 bits of its hash and
// never changes, so listing one range of positions after another meets each lasting key exactly once.

import { Listing, Row, type Status } from '../../../assembly/abi.js';
import type { Field, Plain } from '../../codec/field.js';
import { outOfRange, wrongType } from '../../errors/arguments.js';
import type { Table } from './table.js';

/** One past the last position. */
export const END = 2 ** 32;
const MAX_ROWS = 2 ** 31 - 1;

export const enum Columns {
  Keys = 1,
  Values = 2,
  Entries = 3,
}

const NO_HEAP = new Uint8Array(0);

/** A private copy of the entries in one range of positions. The next range starts at `end`. */
export class Page {
  readonly count: number;
  readonly end: number;
  readonly #table: Table;
  /** The rows as the core listed them. Numbers are read from here on demand, which avoids boxing them in an array. */
  readonly #rows: DataView;
  /** Copies of the keys and the values, if they are strings or bytes and were asked for. */
  readonly #keys: Plain[] | undefined;
  readonly #values: Plain[] | undefined;

  /** Copies the range that starts at `from`. For a cache, `scope` is a `ListScope`, by default its live entries. */
  constructor(table: Table, from: number, columns: Columns, maxRows = MAX_ROWS, scope = 0) {
    const { core, handle } = table;
    let status: Status;
    try {
      status = core.wasm[table.isCache ? 'cacheList' : 'mapList'](handle.address, from, maxRows, scope);
      const start = core.report(Listing.Rows);
      this.count = core.report(Listing.Count) | 0;
      this.end = core.report(Listing.End);
      this.#table = table;
      this.#rows = new DataView(core.heapBytes.slice(start, start + this.count * Row.Bytes).buffer);
      this.#keys = columns & Columns.Keys ? this.#copyOut(table.key, Row.Key) : undefined;
      this.#values = columns & Columns.Values ? this.#copyOut(table.value, Row.Value) : undefined;
      core.wasm.finish();
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      throw error;
    }
    handle.check(status);
  }

  #copyOut(field: Field, column: Row): Plain[] | undefined {
    if (field.isNumeric) return undefined;
    const { heapBytes } = this.#table.core;
    const copies: Plain[] = new Array(this.count);
    for (let i = 0; i < this.count; i++) copies[i] = field.load(this.#rows, i * Row.Bytes + column, heapBytes);
    return copies;
  }

  key(index: number): Plain {
    return this.#keys ? this.#keys[index] : this.#table.key.load(this.#rows, index * Row.Bytes + Row.Key, NO_HEAP);
  }

  value(index: number): Plain {
    return this.#values
      ? this.#values[index]
      : this.#table.value.load(this.#rows, index * Row.Bytes + Row.Value, NO_HEAP);
  }

  /** The address of a value's bytes. It is valid only during the read section in which the page was made. */
  valueAddress(index: number): number {
    return this.#rows.getInt32(index * Row.Bytes + Row.Value + 4, true);
  }

  /** For a cache's entry: the milliseconds that it had left to live when the page was made. */
  remaining(index: number): number {
    return this.#rows.getFloat64(index * Row.Bytes + Row.Position, true);
  }

  position(index: number): number {
    return this.#rows.getUint32(index * Row.Bytes + Row.Position, true);
  }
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
 * A cursor is a position, in decimal. If the previous page ended among keys that share a position, a colon and the text
 * of that page's last key follow.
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
    // The core halves a range until it has at most `maxRows`, so asking for twice as many usually takes one call.
    const maxRows = Math.min(2 * (limit - rows.length) + 8, MAX_ROWS);
    const listed = new Page(table, from, Columns.Entries, maxRows);
    const page: Listed[] = [];
    for (let i = 0; i < listed.count; i++) {
      const row = { position: listed.position(i), key: listed.key(i), value: listed.value(i) };
      if (after === undefined || row.position !== start || String(row.key) > after) page.push(row);
    }
    const room = limit - rows.length;
    if (page.length > room) page.sort(compare);
    for (const row of page.slice(0, room)) rows.push(row);
    if (page.length > room) {
      const last = page[room - 1];
      return [rows, page[room].position === last.position ? `${last.position}:${last.key}` : `${last.position + 1}`];
    }
    from = listed.end;
  }
  return [rows, from < END ? `${from}` : undefined];
}
