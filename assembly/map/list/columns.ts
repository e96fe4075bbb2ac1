// Listing a map of numbers as two columns. A segment that nobody is writing to is read in one pass, with no copy and no
// hashing, and a second pass checks the result. Each change raises a bucket's state as a number. So if the sum of the
// states is the same in both passes, there was an instant between them at which every bucket was as it was read. If no
// bucket was locked in the second pass, no key was in the middle of a move at that instant, so each is listed once.

import { Listing, Scratch, Shape, Status } from '../../abi';
import { Epoch } from '../../heap/epoch';
import { LINE } from '../../heap/layout';
import { Named } from '../../heap/names';
import { Registers } from '../../heap/scratch';
import { Bucket, Columns, HOLDER } from '../layout/bucket';
import { Directory } from '../layout/directory';
import { Segment } from '../layout/segment';
import { Listed, ListedRow, listPinned } from './cursor';

class Output {
  static keys: usize = 0;
  static values: usize = 0;

  /** Places the two columns in `area`. Together they take less room than the buckets themselves. */
  @inline static place(shape: Shape, area: usize, slots: u32): void {
    Output.keys = area;
    Output.values = area + ((((slots + 1) << (Columns.wideKeys(shape) ? 3 : 2)) + 7) & ~7);
  }

  @inline static put(shape: Shape, keys: usize, values: usize, index: u32, key: u64, value: u64): void {
    if (Columns.wideKeys(shape)) store<u64>(keys + (index << 3), key);
    else store<u32>(keys + (index << 2), <u32>key);
    if (Columns.wideValues(shape)) store<u64>(values + (index << 3), value);
    else store<u32>(values + (index << 2), <u32>value);
  }

  /**
   * Outputs a slot and returns the next index. A free slot is written too, and then overwritten, because a branch would
   * be mispredicted.
   */
  @inline static slot(
    shape: Shape,
    keys: usize,
    values: usize,
    index: u32,
    bucket: Bucket,
    state: u64,
    slot: u32,
  ): u32 {
    Output.put(shape, keys, values, index, bucket.loadKey(shape, slot), bucket.loadValue(shape, slot));
    return index + ((<u32>state >> slot) & 1);
  }

  /** Lists a whole segment. Returns false if a writer was at work in it. */
  @inline static tryAtRest(shape: Shape, segment: Segment): bool {
    const buckets = segment.allBuckets;
    Output.place(shape, Registers.keyBytes, buckets * Columns.slots(shape));
    const keys = Output.keys;
    const values = Output.values;
    let count: u32 = 0;
    let sum: u64 = 0;
    for (let index: u32 = 0; index < buckets; index++) {
      const bucket = segment.bucket(index);
      const state = bucket.state.load();
      sum += state & ~HOLDER;
      if (shape !== Shape.Narrow) {
        for (let slot: u32 = 0; slot < Columns.slots(shape); slot++)
          count = Output.slot(shape, keys, values, count, bucket, state, slot);
        continue;
      }
      count = Output.slot(Shape.Narrow, keys, values, count, bucket, state, 0);
      count = Output.slot(Shape.Narrow, keys, values, count, bucket, state, 1);
      count = Output.slot(Shape.Narrow, keys, values, count, bucket, state, 2);
      count = Output.slot(Shape.Narrow, keys, values, count, bucket, state, 3);
      count = Output.slot(Shape.Narrow, keys, values, count, bucket, state, 4);
      count = Output.slot(Shape.Narrow, keys, values, count, bucket, state, 5);
      count = Output.slot(Shape.Narrow, keys, values, count, bucket, state, 6);
    }
    for (let index: u32 = 0; index < buckets; index++) {
      const state = segment.bucket(index).state.load();
      if (state & HOLDER) return false;
      sum -= state;
    }
    Listed.count = count;
    return sum === 0;
  }
}

function tryWholeSegment(map: Named, from: u32): bool {
  const root = map.root.load();
  if (Directory.isStatic(root)) return false;
  const directory = Directory.of(root);
  const index = directory.indexOf(from);
  const segment = directory.segmentAt(index);
  Listed.end = (<u64>directory.endOfRun(index, segment)) << (32 - directory.depth);
  const isWhole = segment.start === from && Listed.end === <u64>from + segment.span;
  if (!isWhole || (segment.allBuckets + 1) * LINE > <u32>Scratch.ValueCapacity) return false;
  return Output.tryAtRest(map.shape, segment);
}

/** As `mapList`, for numeric keys and values. Call `finish` once the columns have been copied. */
export function mapListColumns(map: Named, from: u32): Status {
  Epoch.pin();
  let status = Status.Ok;
  if (!tryWholeSegment(map, from)) {
    status = listPinned(map, from, u32.MAX_VALUE);
    // The columns overwrite the private copy of the segment, which is no longer needed.
    Output.place(map.shape, Listed.copy, Listed.count);
    for (let index: u32 = 0; index < Listed.count; index++) {
      const row = ListedRow.at(Listed.rows, index);
      Output.put(map.shape, Output.keys, Output.values, index, row.key, row.value);
    }
  }
  Registers.report(Listing.Rows, <f64>Output.keys);
  Registers.report(Listing.Values, <f64>Output.values);
  Registers.report(Listing.Count, <f64>Listed.count);
  Registers.report(Listing.End, <f64>Listed.end);
  return status;
}
