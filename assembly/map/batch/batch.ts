// Batches of numeric keys and values. A lookup spends most of its time waiting for one cache line. So a batch first
// touches the home buckets of a group of keys, which lets the processor fetch them all at once, and then works on the
// group. Each key is still an operation of its own: a batch is not atomic.

import { Batch, Op, Scratch, Shape, Status } from '../../abi';
import { Epoch } from '../../heap/epoch';
import { Region } from '../../heap/layout';
import { CLOSED_ROOT, Named } from '../../heap/names';
import { Registers } from '../../heap/scratch';
import { Bucket } from '../layout/bucket';
import { Directory } from '../layout/directory';
import { Hash } from '../layout/hash';
import { Locate } from '../layout/segment';
import { collectIfDue } from '../memory/reclaim';
import { Lookup } from '../read/lookup';
import { retryWrite, writeNarrowPinned, writePinned } from '../write/write';

/** The keys in a group: enough to fill the processor's queue of misses, and few enough for the first-level cache. */
export const GROUP: u32 = 128;

export class Column {
  @inline static read(scratch: usize, column: Batch, wide: bool, index: u32): u64 {
    return wide ? load<u64>(scratch + column + (index << 3)) : <u64>load<u32>(scratch + column + (index << 2));
  }

  @inline static key(scratch: usize, shape: Shape, index: u32): u64 {
    return Column.read(scratch, Batch.Keys, (shape & Shape.WideKey) !== 0, index);
  }

  @inline static setResult(scratch: usize, shape: Shape, index: u32, found: bool, value: u64): void {
    if (shape & Shape.WideValue) store<u64>(scratch + (index << 3), value, Batch.Values);
    else store<u32>(scratch + (index << 2), <u32>value, Batch.Values);
    store<u8>(scratch + index, u8(found), Batch.Found);
  }
}

/** A group's buckets, and which of its keys are still to be found. It reuses the displacement search's queue. */
export class Queue {
  @inline static bucket(queue: usize, at: u32): Bucket {
    return load<Bucket>(queue + (at << 2));
  }
  @inline static setBucket(queue: usize, at: u32, bucket: Bucket): void {
    store<Bucket>(queue + (at << 2), bucket);
  }
  @inline static key(queue: usize, at: u32): u32 {
    return load<u32>(queue + (at << 2), GROUP * 4);
  }
  @inline static setKey(queue: usize, at: u32, index: u32): void {
    store<u32>(queue + (at << 2), index, GROUP * 4);
  }

  /**
   * Brings the buckets into the processor's cache. WebAssembly has no prefetch, so this uses atomic loads, which the
   * compiler must keep. A loop that does nothing else gets the most loads in flight at once.
   */
  @inline static touch(queue: usize, count: u32): void {
    for (let at: u32 = 0; at < count; at++) Queue.bucket(queue, at).state.load();
  }
}

class Group {
  @inline static touchHomes(map: Named, root: u32, shape: Shape, first: u32, end: u32): void {
    const scratch = Region.scratch;
    const queue = Registers.searchQueue;
    for (let index = first; index < end; index++) {
      const hash = Hash.of(map, Column.key(scratch, shape, index));
      Queue.setBucket(queue, index - first, Locate.home(Directory.lookup(root, hash), hash));
    }
    Queue.touch(queue, end - first);
  }

  /**
   * Looks up a group. A touched home bucket may be in a segment that has been replaced since. Such a segment no longer
   * changes, so it shows the map as it was at an instant within this call.
   */
  @inline static get(map: Named, root: u32, shape: Shape, first: u32, end: u32, missing: u64): void {
    const scratch = Region.scratch;
    const queue = Registers.searchQueue;
    Group.touchHomes(map, root, shape, first, end);
    let away: u32 = 0;
    for (let index = first; index < end; index++) {
      const key = Column.key(scratch, shape, index);
      const home = Queue.bucket(queue, index - first);
      const state = home.state.load();
      if (Lookup.trySuggestion(home, state, shape, key)) {
        Column.setResult(scratch, shape, index, true, Lookup.found);
        continue;
      }
      const hash = Hash.of(map, key);
      Queue.setBucket(
        queue,
        away,
        state & Bucket.filterBit(hash) ? Locate.second(Directory.lookup(root, hash), hash) : home,
      );
      Queue.setKey(queue, away++, index);
    }
    Queue.touch(queue, away);
    for (let at: u32 = 0; at < away; at++) {
      const index = Queue.key(queue, at);
      const key = Column.key(scratch, shape, index);
      const found = Lookup.call(root, shape, key, Hash.of(map, key));
      Column.setResult(scratch, shape, index, found, found ? Lookup.found : missing);
    }
  }
}

/** Looks up the first `count` keys of the batch. Absent keys get the number in `Scratch.Value`. */
export function mapGetMany(map: Named, count: u32): Status {
  const shape = <Shape>(map.shape & (Shape.WideKey | Shape.WideValue));
  const missing = Registers.read(Scratch.Value, (shape & Shape.WideValue) !== 0);
  Epoch.pin();
  const root = map.root.load();
  for (let first: u32 = 0; first < count; first += GROUP) {
    const end = min(first + GROUP, count);
    if (shape === Shape.Narrow) Group.get(map, root, Shape.Narrow, first, end, missing);
    else Group.get(map, root, shape, first, end, missing);
  }
  Epoch.unpin();
  return root === CLOSED_ROOT ? Status.Closed : Status.Ok;
}

/** Writes the batch's keys in order, and stops at the first failure. `Scratch.Detail` gets how many were written. */
export function mapWriteMany(map: Named, op: Op, count: u32): Status {
  const shape = <Shape>map.shape;
  let status = Status.Ok;
  let index: u32 = 0;
  while (index < count && status >= Status.Ok) {
    const end = min(index + GROUP, count);
    Epoch.pin();
    Group.touchHomes(map, map.root.load(), shape, index, end);
    for (; index < end; index++) {
      const key = Column.key(Region.scratch, shape, index);
      const value = Column.read(Region.scratch, Batch.Values, (shape & Shape.WideValue) !== 0, index);
      if (shape === Shape.Narrow) status = writeNarrowPinned(map, op, <u32>key, <u32>value);
      else status = writePinned(map, op, key, value);
      if (status < Status.Ok) status = retryWrite(map, op, key, value, status);
      if (status < Status.Ok) break;
    }
    Epoch.unpin();
    collectIfDue();
  }
  Registers.setDetail(index);
  return status;
}
