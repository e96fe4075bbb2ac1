// Lists a map's values for `sift`, and copies out only those whose stored bytes pass a test.

import { Listing, Row, type Status } from '../../../assembly/abi.js';
import type { Plain } from '../../codec/field.js';
import type { Table } from './table.js';

export type ByteTest = (bytes: Uint8Array, start: number, end: number) => boolean;

/** Receives the result of `touch`, only so that the optimiser cannot remove its loads. */
export let touched = 0;

/** Prefetches the start of every value, so that the cache misses overlap instead of stalling each test in sequence. */
function touch(bytes: Uint8Array, rows: DataView): number {
  let sum = 0;
  for (let at = Row.Value, end = rows.byteLength; at < end; at += Row.Bytes) {
    const start = rows.getUint32(at + 4, true);
    sum |= bytes[start] | bytes[start + 31];
  }
  return sum;
}

/** Returns the values that pass `test` in the range that starts at `from`, and the position of the next range. */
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
      // The rows are copied, because `test` may call the heap and so overwrite the listing.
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
