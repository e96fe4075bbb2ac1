// A pass over a map's records, without a lock or a copy. It can miss a record that a writer is displacing, or meet it
// twice, so it serves only for estimates. The caller is pinned throughout.

import { blockBytes } from '../../heap/allocator';
import { Named } from '../../heap/names';
import { Columns, OCCUPIED } from '../layout/bucket';
import { Directory } from '../layout/directory';
import { Record } from '../layout/record';
import { Segment } from '../layout/segment';

let directory = changetype<Directory>(0);
let nextInDirectory: u32 = 0;
let segment: Segment | null = null;
let bucket: u32 = 0;
/** The occupied slots of the current bucket that are still to be visited. */
let slots: u32 = 0;

export class Records {
  /** The bytes of the directory, and of the segments that the pass has reached. */
  static tableBytes: u64 = 0;

  /** Begins a pass. Any named object will do: an object without a table has no records. */
  static start(object: Named): void {
    const root = object.root.load();
    directory = Directory.of(root);
    nextInDirectory = Directory.isStatic(root) ? directory.length : 0;
    Records.tableBytes = Directory.isStatic(root) ? 0 : directory.bytes;
    segment = null;
    slots = 0;
  }

  /** The next record, or null at the end. */
  static next(): Record | null {
    while (!slots) {
      const current = segment;
      if (current !== null && Columns.holdRecords(directory.shape) && ++bucket !== current.allBuckets) {
        slots = <u32>current.bucket(bucket).state.loadUntraced() & OCCUPIED;
        continue;
      }
      if (nextInDirectory >= directory.length) return null;
      const following = directory.segmentAt(nextInDirectory);
      nextInDirectory = directory.endOfRun(nextInDirectory, following);
      Records.tableBytes += blockBytes(following.address);
      segment = following;
      bucket = u32.MAX_VALUE;
    }
    const slot = ctz(slots);
    slots &= slots - 1;
    // This loads the slot's record or a later occupant's. Either is a whole record, which the pin keeps allocated.
    return Record.at((segment as Segment).bucket(bucket).loadValue(directory.shape, slot));
  }
}
