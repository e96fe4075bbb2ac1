// Listing a map's values, and copying out only those whose stored bytes pass a test.

import { Listing, Row, type Status } from '../../../assembly/abi.js';
import type { Plain } from '../../codec/field.js';
import type { Table } from './table.js';

export type ByteTest = (bytes: Uint8Array, start: number, end: number) => boolean;

/** Only so that the loads are not optimised away. */
export let touched = 0;

/** Starts the cache misses for the values' first bytes together. Between tests, they would come one after another. */
function touch(bytes: Uint8Array, rows: DataView): number {
  let sum = 0;
  for (let at = Row.Value, end = rows.byteLength; at < end; at += Row.Bytes) {
    const start = rows.getUint32(at + 4, true);
    sum |= bytes[start] | bytes[start + 31];
  }
  return sum;
}

/** The chosen values from a position on, and the position at which the next page starts. */
export function siftPage({ core, handle, value }: Table, from: number, test: ByteTest): [Plain[], number] {
  return core.read(() => {
    const { heapBytes } = core;
    let rows: DataView;
    let next: number;
    let status: Status;
    try {
      status = core.wasm.mapList(handle.address, from, 2 ** 31 - 1);
      const start = core.report(Listing.Rows);
      next = core.report(Listing.End);
      // A copy, since the test may use the heap.
      rows = new DataView(heapBytes.slice(start, start + core.report(Listing.Count) * Row.Bytes).buffer);
      core.wasm.finish();
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      throw error;
    }
    handle.check(status);
    touched = touch(heapBytes, rows);
    const chosen: Plain[] = [];
    for (let at = Row.Value, end = rows.byteLength; at < end; at += Row.Bytes) {
      const start = rows.getUint32(at + 4, true);
      if (test(heapBytes, start, start + rows.getUint32(at, true))) chosen.push(value.load(rows, at, heapBytes));
    }
    return [chosen, next];
  });
}
