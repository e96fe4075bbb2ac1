// Iteration. A key's position never changes, whatever happens to its segment, so listing the keys
// of one range of positions after another visits each lasting key exactly once, and all that a
// paused iterator needs to keep is a position.
//
// A range is listed from a private copy of its segment, taken without a lock. A pass over the buckets could miss a key
// that moves from a bucket not yet copied to one already copied. But a move raises `Segment.moves` between its copy and
// its removal, so a pass during which that counter is unchanged has missed nothing. Later passes copy only the buckets
// whose state has changed, and so are short.

import { Listing, Row, Scratch, Shape, Status } from '../../abi';
import { allocate, Purpose } from '../../heap/allocator';
import { Epoch } from '../../heap/epoch';
import { LINE } from '../../heap/layout';
import { CLOSED_ROOT, Named } from '../../heap/names';
import { Registers, span } from '../../heap/scratch';
import { Bucket, Columns, HOLDER, OCCUPIED } from '../layout/bucket';
import { Directory } from '../layout/directory';
import { Hash } from '../layout/hash';
import { Record } from '../layout/record';
import { Locate, Segment, Size } from '../layout/segment';
import { Read } from '../read/read';
import { discard, Journal } from '../recovery/journal';

const SCRATCH_BYTES: u32 = Scratch.Private - Scratch.KeyBytes;
/** Bounds what the bindings decode at once, when values are large. */
const MAX_LISTED_BYTES: u64 = 1 << 20;
const END: u64 = 0x1_0000_0000;

@unmanaged
export class ListedRow {
  key: u64;
  value: u64;
  position: u32;
  /** The length of the key's and the value's bytes. */
  weight: u32;

  @inline static at(rows: usize, index: u32): ListedRow {
    return changetype<ListedRow>(rows + index * Row.Bytes);
  }
}

/** What the last call to `listPinned` found. */
export class Listed {
  /** The address of the segment's private copy. The rows come after it. */
  static copy: usize = 0;
  static rows: usize = 0;
  static count: u32 = 0;
  /** The position after the range. */
  static end: u64 = 0;
}

class SegmentCopy {
  @inline static take(shape: Shape, segment: Segment, buckets: u32, copy: Segment): void {
    for (let first = true, moves = segment.moves.load(); ; first = false) {
      for (let index: u32 = 0; index < buckets; index++) {
        const from = segment.bucket(index);
        const to = copy.bucket(index);
        let state = from.state.load() & ~HOLDER;
        for (let stale = first || state !== to.state.peek(); stale; stale = state !== to.state.peek()) {
          to.setPrivateState(state);
          for (let slots = <u32>state & OCCUPIED; slots; slots &= slots - 1) {
            const slot = ctz(slots);
            to.writePrivate(shape, slot, from.loadKey(shape, slot), from.loadValue(shape, slot));
          }
          state = from.state.load() & ~HOLDER;
        }
      }
      const before = moves;
      moves = segment.moves.load();
      if (moves === before) return;
    }
  }

  /** This loop is so short that the processor has many records' cache misses under way at once. */
  @inline static prefetchRecords(shape: Shape, copy: Segment, buckets: u32): void {
    for (let index: u32 = 0; index < buckets; index++) {
      const bucket = copy.bucket(index);
      for (let slots = bucket.occupied; slots; slots &= slots - 1)
        Record.at(bucket.peekValue(shape, ctz(slots))).prefetch();
    }
  }

  /** Lists the copy's keys from position `from` up to `Listed.end`. */
  @inline static list(map: Named, shape: Shape, entry: u32, buckets: u32, from: u32): void {
    const end = Listed.end;
    let count: u32 = 0;
    for (let index: u32 = 0; index < buckets; index++) {
      const bucket = Locate.segment(entry).bucket(index);
      for (let slots = bucket.occupied; slots; slots &= slots - 1) {
        const key = bucket.peekKey(shape, ctz(slots));
        const column = bucket.peekValue(shape, ctz(slots));
        const hash = Hash.of(map, key);
        const position = Hash.position(hash);
        if (position < from || <u64>position >= end) continue;
        if (bucket !== Locate.home(entry, hash) && hasEarlierCopy(shape, entry, bucket, key, column, hash)) continue;
        const row = ListedRow.at(Listed.rows, count++);
        row.key = shape & Shape.RecordKey ? span(Record.at(column).key, Record.at(column).keyBytes) : key;
        row.value = Read.value(shape, column);
        row.position = position;
        row.weight = (shape & Shape.RecordKey ? <u32>row.key : 0) + (shape & Shape.RecordValue ? <u32>row.value : 0);
      }
    }
    Listed.count = count;
  }
}

export function holdsKey(shape: Shape, bucket: Bucket, key: u64, column: u64): bool {
  for (let slots = bucket.suggest(shape, key) & bucket.occupied; slots; slots &= slots - 1) {
    if (!(shape & Shape.RecordKey)) return true;
    const record = Record.at(column);
    if (Record.at(bucket.peekValue(shape, ctz(slots))).hasKey(record.key, record.keyBytes)) return true;
  }
  return false;
}

/**
 * Whether a key that is away from its home is also in a bucket that readers try first. That happens in the middle of a
 * move, and in a segment's copy if the key was deleted and inserted again while the copy was made.
 */
export function hasEarlierCopy(shape: Shape, entry: u32, bucket: Bucket, key: u64, column: u64, hash: u64): bool {
  if (holdsKey(shape, Locate.home(entry, hash), key, column)) return true;
  let earlier = Locate.second(entry, hash);
  for (let index = Size.buckets(entry); earlier !== bucket; index++) {
    if (holdsKey(shape, earlier, key, column)) return true;
    earlier = Locate.segment(entry).bucket(index);
  }
  return false;
}

/** Halves the listed range until it is within `maxRows` and `MAX_LISTED_BYTES`, or all its rows share one position. */
function narrow(maxRows: u32): void {
  while (true) {
    let weight: u64 = 0;
    let lowest = u32.MAX_VALUE;
    let highest: u32 = 0;
    for (let index: u32 = 0; index < Listed.count; index++) {
      const row = ListedRow.at(Listed.rows, index);
      weight += row.weight;
      lowest = min(lowest, row.position);
      highest = max(highest, row.position);
    }
    if ((Listed.count <= maxRows && weight <= MAX_LISTED_BYTES) || lowest === highest) return;
    const last = lowest + ((highest - lowest) >> 1);
    let kept: u32 = 0;
    for (let index: u32 = 0; index < Listed.count; index++) {
      const row = ListedRow.at(Listed.rows, index);
      if (row.position > last) continue;
      const to = ListedRow.at(Listed.rows, kept++);
      to.key = row.key;
      to.value = row.value;
      to.position = row.position;
      to.weight = row.weight;
    }
    Listed.count = kept;
    Listed.end = <u64>last + 1;
  }
}

/**
 * Lists a range of positions that starts at `from` into `Listed`, in no particular order. It overwrites
 * `Registers.keyBytes` and `Registers.valueBytes`.
 */
export function listPinned(map: Named, from: u32, maxRows: u32): Status {
  Epoch.assertPinned();
  const shape = <Shape>map.shape;
  const root = map.root.load();
  Listed.count = 0;
  Listed.end = END;
  if (Directory.isStatic(root)) return root === CLOSED_ROOT ? Status.Closed : Status.Ok;

  const directory = Directory.of(root);
  const index = directory.indexOf(from);
  const segment = directory.segmentAt(index);
  // The range ends where the directory says. The segment's own span would be too long if a part of its replacement is
  // already installed.
  Listed.end = (<u64>directory.endOfRun(index, segment)) << (32 - directory.depth);

  const buckets = segment.allBuckets;
  const copyBytes = (1 + buckets) * LINE;
  const bytes = <u32>(copyBytes + ((buckets * Columns.slots(shape) * Row.Bytes + LINE - 1) & ~(LINE - 1)));
  let area = Registers.keyBytes;
  if (bytes > SCRATCH_BYTES) {
    // Only a segment with a long overflow chain is too large for the scratch area.
    discard(Journal.current.staged);
    area = allocate(bytes, Purpose.Ordinary);
    if (!area) return Status.HeapFull;
    Journal.current.staged.poke(<u32>area);
  }
  Listed.copy = area;
  Listed.rows = area + copyBytes;
  const entry = <u32>area | segment.sizeCode;
  SegmentCopy.take(shape, segment, buckets, Locate.segment(entry));
  // A caller that takes only a few rows at a time would load all of the segment's records for each few.
  if (Columns.holdRecords(shape) && maxRows > u16.MAX_VALUE)
    SegmentCopy.prefetchRecords(shape, Locate.segment(entry), buckets);
  SegmentCopy.list(map, shape, entry, buckets, from);
  if (Listed.count > maxRows || Columns.holdRecords(shape)) narrow(maxRows);
  return Status.Ok;
}

/** Reports a range's rows, which point into the heap: the thread stays pinned, whatever the status. */
export function mapList(map: Named, from: u32, maxRows: u32): Status {
  Epoch.pin();
  const status = listPinned(map, from, maxRows);
  Registers.report(Listing.Rows, <f64>Listed.rows);
  Registers.report(Listing.Count, <f64>Listed.count);
  Registers.report(Listing.End, <f64>Listed.end);
  return status;
}
