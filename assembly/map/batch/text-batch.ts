// Batches whose keys are bytes and whose values are numbers. Here a lookup waits for two cache lines, one
// after the other, so a group's buckets are touched first, and then the records that they point to.

import { Batch, Op, Scratch, Shape, Status } from '../../abi';
import { Epoch } from '../../heap/epoch';
import { Region } from '../../heap/layout';
import { CLOSED_ROOT, Named } from '../../heap/names';
import { Registers } from '../../heap/scratch';
import { Bucket, OCCUPIED } from '../layout/bucket';
import { Directory } from '../layout/directory';
import { Hash } from '../layout/hash';
import { Record } from '../layout/record';
import { Locate } from '../layout/segment';
import { Lookup } from '../read/lookup';
import { discard, Journal } from '../recovery/journal';
import { finish, retryWrite, writeTextPinned } from '../write/write';
import { Column, GROUP, Queue } from './batch';

/** A key in the batch's column of keys. Its bytes are followed by 16 spare ones, which `touchGroup` zeroes. */
@unmanaged
class TextKey {
  offset: u32;
  length: u32;

  @inline static at(index: u32): TextKey {
    return changetype<TextKey>(Region.scratch + Batch.Keys + (index << 3));
  }

  /** Copies the key, with its padding, to `Registers.keyBytes`. */
  @inline select(): void {
    const from = Registers.valueBytes + this.offset;
    const to = Registers.keyBytes;
    const length = this.length;
    for (let at: u32 = 0; at < length; at += 16) v128.store(to + at, v128.load(from + at));
    Registers.setKeyLength(length);
  }
}

/** The address of the digest of a group's key number `at`. */
function digestAt(at: u32): usize {
  return Registers.digests + (at << 2);
}

/**
 * Digests a group's keys, and brings their buckets and records into the processor's cache. What it reads of the map
 * decides no answer. The caller is pinned.
 */
function touchGroup(map: Named, first: u32, end: u32): void {
  const queue = Registers.searchQueue;
  const root = map.root.load();
  const count = end - first;
  // All keys are padded first, because the hash's loads would stall on a recent store that they straddle.
  for (let index = first; index < end; index++) {
    v128.store(Registers.valueBytes + TextKey.at(index).offset + TextKey.at(index).length, i32x4.splat(0));
  }
  for (let at: u32 = 0; at < count; at++) {
    const key = TextKey.at(first + at);
    const digest = Hash.digest(map, Registers.valueBytes + key.offset, key.length);
    const hash = Hash.of(map, digest);
    store<u32>(digestAt(at), digest);
    Queue.setBucket(queue, at, Locate.home(Directory.lookup(root, hash), hash));
  }
  Queue.touch(queue, count);
  for (let at: u32 = 0; at < count; at++) {
    const digest = load<u32>(digestAt(at));
    const home = Queue.bucket(queue, at);
    const state = home.state.load();
    const slots = home.suggest(Shape.RecordKey, digest) & <u32>state & OCCUPIED;
    if (slots) {
      // `Queue.touch` loads a bucket's first word. Passing the record's number as a bucket makes it touch the record.
      Queue.setBucket(queue, at, changetype<Bucket>(Record.at(home.loadValue(Shape.RecordKey, ctz(slots))).number));
    } else {
      const hash = Hash.of(map, digest);
      if (state & Bucket.filterBit(hash)) Queue.setBucket(queue, at, Locate.second(Directory.lookup(root, hash), hash));
    }
  }
  Queue.touch(queue, count);
}

/** As `mapGetMany`. */
export function mapGetManyText(map: Named, count: u32): Status {
  const shape = <Shape>map.shape;
  const missing = Registers.read(Scratch.Value, (shape & Shape.WideValue) !== 0);
  Epoch.pin();
  const root = map.root.load();
  for (let index: u32 = 0; index < count; index++) {
    if (index % GROUP === 0) touchGroup(map, index, min(index + GROUP, count));
    const digest = load<u32>(digestAt(index % GROUP));
    TextKey.at(index).select();
    const found = Lookup.call(root, Shape.RecordKey, digest, Hash.of(map, digest));
    Column.setResult(Region.scratch, shape, index, found, found ? Record.at(Lookup.found).number.load() : missing);
  }
  Epoch.unpin();
  return root === CLOSED_ROOT ? Status.Closed : Status.Ok;
}

/** As `mapWriteMany`. */
export function mapWriteManyText(map: Named, op: Op, count: u32): Status {
  const isWide = (map.shape & Shape.WideValue) !== 0;
  let status = Status.Ok;
  let index: u32 = 0;
  while (index < count && status >= Status.Ok) {
    const end = min(index + GROUP, count);
    Epoch.pin();
    touchGroup(map, index, end);
    for (; index < end; index++) {
      const digest = load<u32>(digestAt(index % GROUP));
      const value = Column.read(Region.scratch, Batch.Values, isWide, index);
      TextKey.at(index).select();
      status = writeTextPinned(map, op, digest, value);
      if (status < Status.Ok) status = retryWrite(map, op, digest, value, status);
      if (status < Status.Ok) break;
      // If another thread has inserted the key meanwhile, the staged record is unused, and the next key must not get
      // it.
      discard(Journal.current.staged);
    }
    finish();
  }
  Registers.setDetail(index);
  return status;
}
