// Single-key writes. Each finds its segment, locks it, and takes effect at one atomic store: of the
// bucket's state for an insert or a removal, of the value for an overwrite. The table is valid
// after every store, so readers never notice the lock, nor the death of its holder.

import { Op, Scratch, Shape, Status } from '../abi';
import { Epoch } from '../heap/epoch';
import { retire } from '../heap/limbo';
import { CLOSED_ROOT, Named } from '../heap/names';
import { copyWords, Registers } from '../heap/scratch';
import { floatBits } from '../sync/operations';
import { Bucket, Columns } from './bucket';
import { Directory } from './directory';
import { makeRoomLocked } from './displace';
import { Hash } from './hash';
import { discard, Journal } from './journal';
import { Lookup, Slot } from './lookup';
import { populate } from './publish';
import { Read } from './read';
import { collectIfDue, Reclaim } from './reclaim';
import { Record } from './record';
import { growLocked, SegmentLock, shrink } from './resize';
import { Fate, Locate, Segment } from './segment';

export class Write {
  /**
   * The caller is pinned. A value in a record has been staged, and for those maps the expected value
   * is the address of the value's bytes, which the caller's pin keeps from being used again.
   */
  @inline static pinned(map: Named, shape: Shape, op: Op, key: u64, value: u64): Status {
    Epoch.assertPinned();
    const hash = Hash.of(map, key);
    let status = Status.Retry;
    do {
      const root = map.root.load();
      if (Directory.isStatic(root)) {
        status = root === CLOSED_ROOT ? Status.Closed : op < Op.Remove ? populate(map) : Status.Absent;
        continue;
      }
      const entry = Directory.lookup(root, hash);
      const segment = Locate.segment(entry);
      const home = Locate.home(entry, hash);
      // Starts the bucket's cache miss, so that it overlaps the lock's and is not paid for inside it.
      home.state.load();
      if (!SegmentLock.acquire(map, segment)) return Status.LockTimeout;
      if (segment.fate.peek() === Fate.Current) {
        const slot = Lookup.findLocked(entry, home, shape, key, hash);
        if (slot) status = Write.changeLocked(map, segment, slot, shape, op, value);
        else if (op < Op.Remove) status = Write.insertLocked(map, segment, home, shape, op, key, hash, value);
        else status = Status.Absent;
      }
      const sparse = op >= Op.Remove && status === Status.Present && segment.count.peek() < segment.shrinkBelow;
      SegmentLock.release(segment);
      if (sparse) shrink(map, hash);
    } while (status === Status.Retry);
    return status;
  }

  @inline private static insertLocked(
    map: Named,
    segment: Segment,
    home: Bucket,
    shape: Shape,
    op: Op,
    key: u64,
    hash: u64,
    value: u64,
  ): Status {
    const count = segment.count.peek();
    if (count - segment.chained >= segment.growAt) return growLocked(map, segment);
    if (op === Op.Add) value = Write.sum(Write.numbers(map, shape), 0, value);
    if (Columns.holdRecords(shape) && !Journal.current.staged.peek() && !tryStage(shape, value)) {
      return Status.HeapFull;
    }
    let bucket = home;
    if (!home.vacancies(shape)) {
      bucket = changetype<Bucket>(makeRoomLocked(map, segment, hash));
      if (!bucket.address) return growLocked(map, segment);
    }
    bucket.insertLocked(shape, ctz(bucket.vacancies(shape)), key, Columns.holdRecords(shape) ? unstage() : value);
    segment.count.poke(count + 1);
    Registers.setResult(value);
    return Status.Absent;
  }

  @inline private static changeLocked(
    map: Named,
    segment: Segment,
    slot: usize,
    shape: Shape,
    op: Op,
    value: u64,
  ): Status {
    const bucket = Slot.bucket(slot);
    const index = Slot.index(slot);
    const column = bucket.peekValue(shape, index);
    const old = Read.value(shape, column);
    if (op >= Op.ReplaceIf && !Write.isExpected(shape, old)) return Status.Mismatch;
    if (op === Op.Add) value = Write.sum(Write.numbers(map, shape), old, value);
    Registers.setResult(op === Op.Add ? value : old);
    if (op === Op.Insert) return Status.Present;

    if (op === Op.Remove || op === Op.Take || op === Op.RemoveIf) {
      bucket.removeLocked(index, 0);
      segment.count.poke(segment.count.peek() - 1);
      if (segment.isInChain(bucket)) segment.chained--;
      if (Columns.holdRecords(shape)) retire(<usize>column);
    } else if (shape & Shape.RecordValue) {
      bucket.storeValue(shape, index, unstage());
      retire(<usize>column);
    } else if (shape & Shape.RecordKey) {
      // Pairs with the load in `Read.value`.
      Record.at(column).number.store(value);
    } else {
      bucket.storeValue(shape, index, value);
    }
    return Status.Present;
  }

  @inline private static isExpected(shape: Shape, value: u64): bool {
    const expected = Registers.read(Scratch.Expected, (shape & Shape.WideValue) !== 0);
    return (shape & Shape.RecordValue ? value >> 32 : value) === expected;
  }

  /** A number in a record always has 64 bits of room, so callers may leave its kind out of the shape. */
  @inline private static numbers(map: Named, shape: Shape): Shape {
    return shape & Shape.RecordKey ? map.shape : shape;
  }

  @inline private static sum(shape: Shape, a: u64, b: u64): u64 {
    if (!(shape & Shape.Float)) return shape & Shape.WideValue ? a + b : <u64>(<u32>(a + b));
    return floatBits(reinterpret<f64>(a) + reinterpret<f64>(b));
  }
}

export function tryStage(shape: Shape, word: u64): bool {
  const record = changetype<u32>(Record.create(shape, word));
  Journal.current.staged.poke(record);
  return record !== 0;
}

export function unstage(): u64 {
  const staged = Journal.current.staged;
  const record = staged.peek();
  staged.poke(0);
  return record;
}

/**
 * Makes a record with the key in the registers. A value that fits in the registers is copied too.
 * Returns where the value's bytes go, or 0 if the heap is full.
 */
function stageRecord(shape: Shape, word: u64): usize {
  discard(Journal.current.staged);
  Lookup.padRegisterKey(shape);
  for (let round: u32 = 0; !tryStage(shape, word); round++) {
    if (!Reclaim.beforeFailing(round)) return 0;
  }
  const value = Record.at(Journal.current.staged.peek()).value;
  if (shape & Shape.RecordValue && word <= <u64>Scratch.ValueCapacity)
    copyWords(value, Registers.valueBytes, <u32>word);
  return value;
}

/** Stages the record for the next write. Without `Shape.RecordValue`, the value register is its value. */
export function mapStage(shape: Shape, valueBytes: u32): usize {
  const number = Registers.read(Scratch.Value, (shape & Shape.WideValue) !== 0);
  return stageRecord(shape, shape & Shape.RecordValue ? <u64>valueBytes : number);
}

/** `Write.pinned`, compiled once for 32-bit keys and values. */
export function writeNarrowPinned(map: Named, op: Op, key: u32, value: u32): Status {
  return Write.pinned(map, Shape.Narrow, op, key, value);
}

/** `Write.pinned`, compiled once for any shape. */
export function writePinned(map: Named, op: Op, key: u64, value: u64): Status {
  return Write.pinned(map, map.shape, op, key, value);
}

/** Ends an operation that may have staged or retired something. */
export function finish(): void {
  Epoch.unpin();
  discard(Journal.current.staged);
  collectIfDue();
}

/** After a write has found the heap full: reclaims and tries again, for as long as that may help. */
export function retryWhenFull(map: Named, op: Op, key: u64, value: u64): Status {
  let status = Status.HeapFull;
  for (let round: u32 = 0; status === Status.HeapFull; round++) {
    Epoch.unpin();
    if (!Reclaim.beforeFailing(round)) break;
    Epoch.pin();
    status = writePinned(map, op, key, value);
  }
  return status;
}

/** A write with its arguments in the registers. If it reports a value in a record, it stays pinned. */
export function mapWrite(map: Named, op: Op): Status {
  const shape = <Shape>map.shape;
  const key = Lookup.registerKey(map, shape);
  const value = Registers.read(Scratch.Value, (shape & Shape.WideValue) !== 0);
  const inRecord = (shape & Shape.RecordValue) !== 0;
  if (!inRecord || op < Op.ReplaceIf) Epoch.pin();
  let status = writePinned(map, op, key, value);
  if (status === Status.HeapFull) status = retryWhenFull(map, op, key, value);
  if (inRecord && status === Status.Present && (op === Op.Insert || op === Op.Take)) return Status.Pinned;
  finish();
  return status;
}

export function mapWrite32(map: Named, op: Op, key: u32, value: u32): Status {
  Epoch.pin();
  let status = writeNarrowPinned(map, op, key, value);
  if (status === Status.HeapFull) status = retryWhenFull(map, op, key, value);
  Epoch.unpin();
  collectIfDue();
  return status;
}

/** Sets or adds, for a key of bytes and a value that JavaScript holds as a number. */
export function mapWriteText(map: Named, op: Op, keyBytes: u32, number: f64): Status {
  const value = map.shape & Shape.Float ? floatBits(number) : <u64>(<u32>(<i64>number));
  Registers.setKeyLength(keyBytes);
  Lookup.padRegisterKey(Shape.RecordKey);
  Epoch.pin();
  const key = Lookup.paddedRegisterKey(map, Shape.RecordKey);
  let status = Write.pinned(map, Shape.RecordKey, op, key, value);
  if (status === Status.HeapFull) status = retryWhenFull(map, op, key, value);
  finish();
  return status;
}
