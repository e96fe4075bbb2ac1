// Lists a map whose keys and values are all numeric, one range of hash positions at a time, as two typed arrays.

import { Listing, type Status } from '../../../assembly/abi.js';
import { type Field, Type } from '../../codec/field.js';
import { END } from './listing.js';
import type { Table } from './table.js';

/** A typed array of any numeric type. It is declared as just one of them, so that code can treat all alike. */
export type Column = Uint32Array;

/** Indexed by `Type`. */
const ARRAYS = [Uint32Array, Int32Array, Float64Array, BigUint64Array, BigInt64Array];

export function columnType(field: Field): Uint32ArrayConstructor {
  return ARRAYS[field.type] as Uint32ArrayConstructor;
}

/** Whether the table can be listed by `ColumnReader`. */
export function isNumeric({ key, value, isCache }: Table): boolean {
  return !isCache && key.type < Type.String && value.type < Type.String;
}

/** Returns `column` if it has room for `length` elements, and otherwise a larger array with its first `kept`. */
function withRoom(column: Column, kept: number, length: number): Column {
  if (length <= column.length) return column;
  const larger = new (column.constructor as Uint32ArrayConstructor)(length + (length >> 3));
  larger.set(column.subarray(0, kept));
  return larger;
}

/** Holds private copies of the entries that have been read, and the position at which the next range starts. */
export class ColumnReader {
  keys: Column;
  values: Column;
  count = 0;
  readonly #table: Table;
  #from = 0;

  constructor(table: Table, capacity = 0) {
    this.#table = table;
    this.keys = new (columnType(table.key))(capacity);
    this.values = new (columnType(table.value))(capacity);
  }

  /** Reads the next range into the arrays, after their first `kept` entries. Returns false if no range is left. */
  read(kept: number): boolean {
    if (this.#from === END) return false;
    const { core, handle, key, value } = this.#table;
    let status: Status;
    try {
      status = core.wasm.mapListColumns(handle.address, this.#from);
      const count = core.report(Listing.Count) | 0;
      if (count > 0) {
        this.keys = withRoom(this.keys, kept, kept + count);
        this.values = withRoom(this.values, kept, kept + count);
        this.keys.set(new (columnType(key))(core.buffer as ArrayBuffer, core.report(Listing.Rows), count), kept);
        this.values.set(new (columnType(value))(core.buffer as ArrayBuffer, core.report(Listing.Values), count), kept);
      }
      core.wasm.finish();
      if (status >= 0) [this.count, this.#from] = [kept + count, core.report(Listing.End)];
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      throw error;
    }
    handle.check(status);
    return true;
  }
}

function trimmed(column: Column, length: number): Column {
  return column.length === length ? column : column.slice(0, length);
}

/** All keys and values. `size` is only an estimate of their number. */
export function readColumns(table: Table, size: number): { keys: Column; values: Column } {
  const reader = new ColumnReader(table, size);
  while (reader.read(reader.count));
  return { keys: trimmed(reader.keys, reader.count), values: trimmed(reader.values, reader.count) };
}
