// Lists a map's values for `sift`, and copies out only those whose stored bytes pass a test.

import { Listing, Row, type Status } from '../../../assembly/abi.js';
import type { Plain } from '../../codec/field.js';
import type { Table } from './table.js';

export type ByteTest = (bytes: Uint8Array, start: number, end: number) => boolean;

/**
 * A buffer for the copy of a listing, while no call is using it. Allocating one for each range would fault its pages
 * in.
 */
let spareCopy: Uint8Array | undefined;

/** Returns the values that pass `test` in the range that starts at `from`, and the position of the next range. */
export function siftPage({ core, handle, value }: Table, from: number, test: ByteTest): [Plain[], number] {
  return core.read(() => {
    const { heapBytes } = core;
    let copy = spareCopy;
    let rows: DataView;
    let next: number;
    let status: Status;
    try {
      status = core.wasm.mapList(handle.address, from, 2 ** 31 - 1);
      const start = core.report(Listing.Rows);
      next = core.report(Listing.End);
      // The rows are copied, because `test` may call the heap and so overwrite the listing.
      const length = core.report(Listing.Count) * Row.Bytes;
      if (!copy || copy.length < length) copy = new Uint8Array(length + (length >> 2));
      copy.set(heapBytes.subarray(start, start + length));
      rows = new DataView(copy.buffer, 0, length);
      core.wasm.finish();
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      throw error;
    }
    handle.check(status);
    spareCopy = undefined;
    const chosen: Plain[] = [];
    for (let at = Row.Value, end = rows.byteLength; at < end; at += Row.Bytes) {
      const start = rows.getUint32(at + 4, true);
      if (test(heapBytes, start, start + rows.getUint32(at, true))) chosen.push(value.load(rows, at, heapBytes));
    }
    spareCopy = copy;
    return [chosen, next];
  });
}
