// Single-key writes. A write searches for its key without a lock. It then locks one bucket, the one that holds the key
// or else the key's home, by a compare-and-swap from the state that it saw. If that succeeds, what the search found
// still holds.
//
// A write takes effect at one atomic store. For an insert or a removal that is the store of the bucket's state, which
// also unlocks; for an overwrite it is the store of the value. The table is valid after every store, so readers never
// wait for a lock, even if its holder has died.

import { Op, Scratch, Shape, Status } from '../../abi';
import { Purpose } from '../../heap/allocator';
import { Epoch } from '../../heap/epoch';
import { retire } from '../../heap/limbo';
import { CLOSED_ROOT, Named } from '../../heap/names';
import { copyWords, Registers } from '../../heap/scratch';
import { floatBits } from '../../sync/operations';
import { Bucket, Columns, OCCUPIED } from '../layout/bucket';
import { Directory } from '../layout/directory';
import { Hash } from '../layout/hash';
import { Record } from '../layout/record';
import { Locate } from '../layout/segment';
import { awaitUnlocked } from '../locks/bucket-lock';
import { collectIfDue } from '../memory/reclaim';
import { findAway, Lookup, Slot } from '../read/lookup';
import { Read } from '../read/read';
import { discard, Journal, takeNoted } from '../recovery/journal';
import { dropContents, populate } from '../resize/publish';
import { shrinkIfSparse } from '../resize/resize';
import { Away, lockAway } from './insert-away';
import { Retry } from './retry';
import { Watch, wakeAllWatchers } from './watch';

export class Write {
  /**
   * Performs one write; the caller is pinned. If the map's values are bytes, the new record has been staged with
   * `mapStage`, and the expected value of a conditional write is the address of the old value's bytes. The caller's pin
   * keeps that address from being reused.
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
      let bucket = Locate.home(entry, hash);
      let state = bucket.state.load();
      Journal.noteSegment(map, Locate.segment(entry));
      let slot = Lookup.slotIn(bucket, state, shape, key);
      if (!slot && state & Bucket.awayMarks(hash)) {
        slot = findAway(entry, state, shape, key, hash);
        if (slot) {
          bucket = Slot.bucket(slot);
          state = Lookup.awayState;
        }
      }
      if (!Locate.segment(entry).tryLockBucket(bucket, state)) {
        status = awaitUnlocked(Locate.segment(entry), bucket);
      } else if (slot) {
        status = Write.change(map, root, entry, bucket, state, Slot.index(slot), shape, op, hash, value);
      } else if (op < Op.Remove) {
        status = Write.insert(map, root, entry, bucket, state, shape, op, key, hash, value);
      } else {
        bucket.unlockAs(state);
        status = Status.Absent;
      }
      Journal.clearSegment();
    } while (status === Status.Retry);
    Watch.announce(hash);
    return status;
  }

  /** Inserts an absent key. The caller has locked the key's home from `state`, and this function unlocks it. */
  @inline private static insert(
    map: Named,
    root: u32,
    entry: u32,
    home: Bucket,
    state: u64,
    shape: Shape,
    op: Op,
    key: u64,
    hash: u64,
    value: u64,
  ): Status {
    if (op === Op.Add) value = Write.sum(Write.numbers(map, shape), 0, value);
    if (Columns.holdRecords(shape) && !Journal.current.staged.peek() && !tryStage(shape, value, Purpose.Ordinary)) {
      home.unlockAs(state);
      return Status.HeapFull;
    }
    let bucket = home;
    if (!Bucket.hasRoom(shape, state)) {
      const status = lockAway(map, entry, home, state, hash);
      if (status !== Status.Ok) return status;
      bucket = Away.bucket;
      state = Away.state;
    }
    const filled = bucket.fillLocked(shape, state, key, Columns.holdRecords(shape) ? unstage() : value);
    Directory.keyCountOf(root).publishInsert(bucket, filled);
    if (bucket !== home) home.unlock();
    Registers.setResult(value);
    return Status.Absent;
  }

  /** Applies `op` to a present key. The caller has locked its bucket from `state`, and this function unlocks it. */
  @inline private static change(
    map: Named,
    root: u32,
    entry: u32,
    bucket: Bucket,
    state: u64,
    slot: u32,
    shape: Shape,
    op: Op,
    hash: u64,
    value: u64,
  ): Status {
    const column = bucket.peekValue(shape, slot);
    const old = Read.value(shape, column);
    if (op >= Op.ReplaceIf && !Write.isExpected(shape, old)) {
      bucket.unlockAs(state);
      return Status.Mismatch;
    }
    if (op === Op.Add) value = Write.sum(Write.numbers(map, shape), old, value);
    Registers.setResult(op === Op.Add ? value : old);
    if (op === Op.Remove || op === Op.Take || op === Op.RemoveIf) {
      Write.remove(map, root, entry, bucket, state, slot, hash, Columns.holdRecords(shape) ? <usize>column : 0);
      return Status.Present;
    }
    if (op !== Op.Insert) {
      // Each of these stores pairs with a load in `Lookup.find` or `Read.value`.
      if (shape & Shape.RecordValue) bucket.storeValue(shape, slot, unstage());
      else if (shape & Shape.RecordKey) Record.at(column).number.store(value);
      else bucket.storeValue(shape, slot, value);
    }
    bucket.unlockAs(state);
    if (op !== Op.Insert && shape & Shape.RecordValue) retire(<usize>column);
    return Status.Present;
  }

  /**
   * Empties a slot of a bucket that the caller has locked from `state`, and unlocks the bucket. `record` is the slot's
   * record, which is retired, or 0.
   */
  @inline static remove(
    map: Named,
    root: u32,
    entry: u32,
    bucket: Bucket,
    state: u64,
    slot: u32,
    hash: u64,
    record: usize,
  ): void {
    const after = Bucket.without(state, slot);
    Directory.keyCountOf(root).publishRemoval(bucket, after);
    if (record) retire(record);
    if (!(<u32>after & OCCUPIED)) shrinkIfSparse(map, Locate.segment(entry), bucket, hash);
  }

  @inline private static isExpected(shape: Shape, value: u64): bool {
    const expected = Registers.read(Scratch.Expected, (shape & Shape.WideValue) !== 0);
    return (shape & Shape.RecordValue ? value >> 32 : value) === expected;
  }

  /**
   * The shape by which to add numbers. A number in a record always has 64 bits of room, so for keys of bytes the
   * caller's `shape` may leave out the kind of number, and the map's own shape is used.
   */
  @inline private static numbers(map: Named, shape: Shape): Shape {
    return shape & Shape.RecordKey ? map.shape : shape;
  }

  @inline static sum(shape: Shape, a: u64, b: u64): u64 {
    if (!(shape & Shape.Float)) return shape & Shape.WideValue ? a + b : <u64>(<u32>(a + b));
    return floatBits(reinterpret<f64>(a) + reinterpret<f64>(b));
  }
}

/** Stages a record: allocates it, and notes it in the journal until it is published. False if the heap is full. */
export function tryStage(shape: Shape, word: u64, purpose: Purpose): bool {
  const record = changetype<u32>(Record.create(shape, word, purpose));
  Journal.current.staged.poke(record);
  return record !== 0;
}

/** Takes the staged record out of the journal, and returns it for the caller to publish. */
export function unstage(): u64 {
  return takeNoted(Journal.current.staged);
}

/**
 * Stages the record for the next write, with the key in `Registers`. Without `Shape.RecordValue`, its value is the
 * number in `Scratch.Value`. A value of bytes is copied in if it fits in `Scratch.ValueBytes`; otherwise the bindings
 * must write it. The result is the address of the record's value.
 */
export function mapStage(shape: Shape, valueBytes: u32): Status {
  const word =
    shape & Shape.RecordValue ? <u64>valueBytes : Registers.read(Scratch.Value, (shape & Shape.WideValue) !== 0);
  discard(Journal.current.staged);
  Lookup.padRegisterKey(shape);
  while (Retry.shouldRepeat(tryStage(shape, word, Purpose.Ordinary) ? Status.Ok : Status.HeapFull));
  if (Retry.status < Status.Ok) return Retry.status;
  const value = Record.at(Journal.current.staged.peek()).value;
  if (shape & Shape.RecordValue && valueBytes <= <u32>Scratch.ValueCapacity)
    copyWords(value, Registers.valueBytes, valueBytes);
  Registers.setResult(value);
  return Status.Ok;
}

/** `Write.pinned`, compiled once for 32-bit keys and values. */
export function writeNarrowPinned(map: Named, op: Op, key: u32, value: u32): Status {
  return Write.pinned(map, Shape.Narrow, op, key, value);
}

/** `Write.pinned`, compiled once for a key of bytes and a numeric value. */
export function writeTextPinned(map: Named, op: Op, key: u64, value: u64): Status {
  return Write.pinned(map, Shape.RecordKey, op, key, value);
}

/** `Write.pinned`, compiled once for any shape. */
export function writePinned(map: Named, op: Op, key: u64, value: u64): Status {
  return Write.pinned(map, map.shape, op, key, value);
}

/** Ends an operation: unpins, frees a staged record that was not published, and collects retired blocks if due. */
export function finish(): void {
  Epoch.unpin();
  discard(Journal.current.staged);
  collectIfDue();
}

/** Repeats a write that has failed with `status`, for as long as that may help. */
export function retryWrite(map: Named, op: Op, key: u64, value: u64, status: Status): Status {
  while (Retry.shouldRepeat(status)) status = writePinned(map, op, key, value);
  return Retry.status;
}

/**
 * A write with its arguments in `Registers`. If it reports a value of bytes, the thread stays pinned. For a conditional
 * write of such a value, the caller must still be pinned from the read that gave it the expected value.
 */
export function mapWrite(map: Named, op: Op): Status {
  const shape = <Shape>map.shape;
  const key = Lookup.registerKey(map, shape);
  const value = Registers.read(Scratch.Value, (shape & Shape.WideValue) !== 0);
  const inRecord = (shape & Shape.RecordValue) !== 0;
  if (!inRecord || op < Op.ReplaceIf) Epoch.pin();
  let status = writePinned(map, op, key, value);
  if (status < Status.Ok) status = retryWrite(map, op, key, value, status);
  if (inRecord && status === Status.Present && (op === Op.Insert || op === Op.Take)) return Status.Pinned;
  finish();
  return status;
}

export function mapWrite32(map: Named, op: Op, key: u32, value: u32): Status {
  Epoch.pin();
  let status = writeNarrowPinned(map, op, key, value);
  if (status < Status.Ok) status = retryWrite(map, op, key, value, status);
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
  let status = writeTextPinned(map, op, key, value);
  if (status < Status.Ok) status = retryWrite(map, op, key, value, status);
  finish();
  return status;
}

/** Empties or destroys the map, as `dropContents` does. */
export function pinAndDropContents(map: Named, root: u32): Status {
  Epoch.pin();
  while (Retry.shouldRepeat(dropContents(map, root)));
  wakeAllWatchers(false);
  Epoch.unpin();
  return Retry.status;
}
