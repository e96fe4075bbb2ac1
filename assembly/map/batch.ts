// Batches of numeric keys and values. One lookup spends most of its time waiting for one cache
// line, so a batch first touches the home buckets of a group of keys, which lets the processor wait
// for them all at once, and then works on the group. Each key is still an operation of its own.

import { Batch, Op, Scratch, Shape, Status } from '../abi';
import { Epoch } from '../heap/epoch';
import { Region } from '../heap/layout';
import { CLOSED_ROOT, Named } from '../heap/names';
import { Registers } from '../heap/scratch';
import { Directory } from './directory';
import { Hash } from './hash';
import { Lookup } from './lookup';
import { collectIfDue } from './reclaim';
import { Locate } from './segment';
import { retryWhenFull, writeNarrowPinned, writePinned } from './write';

/** Enough misses to fill the processor's queue, and few enough to stay in the first-level cache. */
const GROUP: u32 = 64;

class Column {
  @inline static read(column: Batch, wide: bool, index: u32): u64 {
    const start = Region.scratch + column;
    return wide ? load<u64>(start + (index << 3)) : <u64>load<u32>(start + (index << 2));
  }

  @inline static key(shape: Shape, index: u32): u64 {
    return Column.read(Batch.Keys, (shape & Shape.WideKey) !== 0, index);
  }

  @inline static setValue(shape: Shape, index: u32, value: u64): void {
    if (shape & Shape.WideValue) store<u64>(Region.scratch + (index << 3), value, Batch.Values);
    else store<u32>(Region.scratch + (index << 2), <u32>value, Batch.Values);
  }
}

class Group {
  /** WebAssembly has no prefetch; an atomic load is one that the compiler must keep. */
  @inline static touch(map: Named, root: u32, shape: Shape, first: u32, end: u32): void {
    for (let index = first; index < end; index++) {
      const hash = Hash.of(map, Column.key(shape, index));
      Locate.home(Directory.lookup(root, hash), hash).state.load();
    }
  }

  @inline static get(map: Named, root: u32, shape: Shape, first: u32, end: u32, missing: u64): void {
    Group.touch(map, root, shape, first, end);
    for (let index = first; index < end; index++) {
      const key = Column.key(shape, index);
      const found = Lookup.find(root, shape, key, Hash.of(map, key));
      Column.setValue(shape, index, found ? Lookup.found : missing);
      store<u8>(Region.scratch + index, u8(found), Batch.Found);
    }
  }
}

/** Absent keys get the number in the value register. */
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

/** Stops at the first failure. The detail register says how many keys were written. */
export function mapWriteMany(map: Named, op: Op, count: u32): Status {
  const shape = <Shape>map.shape;
  let status = Status.Ok;
  let index: u32 = 0;
  while (index < count && status >= Status.Ok) {
    const end = min(index + GROUP, count);
    Epoch.pin();
    Group.touch(map, map.root.load(), shape, index, end);
    for (; index < end; index++) {
      const key = Column.key(shape, index);
      const value = Column.read(Batch.Values, (shape & Shape.WideValue) !== 0, index);
      if (shape === Shape.Narrow) status = writeNarrowPinned(map, op, <u32>key, <u32>value);
      else status = writePinned(map, op, key, value);
      if (status === Status.HeapFull) status = retryWhenFull(map, op, key, value);
      if (status < Status.Ok) break;
    }
    Epoch.unpin();
    collectIfDue();
  }
  Registers.setDetail(index);
  return status;
}
