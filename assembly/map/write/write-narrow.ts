// Fast paths for the commonest writes of 32-bit keys and values: to a key that is in its home bucket, or of a new key
// to a home with room. The protocol is that of write.ts, which handles every other case.
//
// On a large map a write is one cache miss, and each instruction saved here lets the processor reach the next call's
// miss sooner. So each operation has its own copy of the code, with no loop, and no call except as its last step.

import { Narrow, Op, Scratch, Shape, Status } from '../../abi';
import { Epoch } from '../../heap/epoch';
import { Header } from '../../heap/layout';
import { Named } from '../../heap/names';
import { Registers } from '../../heap/scratch';
import { Thread } from '../../heap/thread';
import { Bucket, OCCUPIED } from '../layout/bucket';
import { Directory } from '../layout/directory';
import { Hash } from '../layout/hash';
import { Locate, Segment } from '../layout/segment';
import { collectIfDue } from '../memory/reclaim';
import { Journal } from '../recovery/journal';
import { shrinkIfSparse } from '../resize/resize';
import { Watch } from './watch';
import { mapWrite32 } from './write';

class InHome {
  /**
   * Sets or adds. Returns the sum for an add and 0 for a set, or `Narrow.Unusual` with a status in `Scratch.Detail`.
   */
  @inline static store(map: Named, op: Op, key: u32, value: u32): u32 {
    const hash = Hash.of(map, key);
    const thread = Thread.current;
    const journal = Journal.of(thread);
    thread.pin.store(Header.epoch.load());
    const root = map.root.load();
    const entry = Directory.lookup(root, hash);
    const home = Locate.home(entry, hash);
    const state = home.state.load();
    const slots = home.suggest(Shape.Narrow, key) & <u32>state & OCCUPIED;
    const segment = Locate.segment(entry);
    journal.note(map, segment);
    if (slots) {
      if (!segment.tryLockBucket(home, state)) return storeAnywhere(map, op, key, value);
      if (op === Op.Add) value += <u32>home.peekValue(Shape.Narrow, ctz(slots));
      home.storeValue(Shape.Narrow, ctz(slots), value);
      home.unlockAs(state);
    } else {
      const belongsHere = !(state & Bucket.awayMarks(hash)) && Bucket.hasRoom(Shape.Narrow, state);
      if (!belongsHere || Directory.isStatic(root) || !segment.tryLockBucket(home, state))
        return storeAnywhere(map, op, key, value);
      Directory.keyCountOf(root).publishInsert(home, home.fillLocked(Shape.Narrow, state, key, value));
    }
    journal.segment.poke(0);
    if (Watch.isArmed(hash) || (op === Op.Add && value === <u32>Narrow.Unusual)) return finishStore(hash, value);
    thread.pin.store(0);
    return op === Op.Add ? value : 0;
  }
}

function storeAnywhere(map: Named, op: Op, key: u32, value: u32): u32 {
  Journal.clearSegment();
  const status = mapWrite32(map, op, key, value);
  Registers.setDetail(status);
  return status < Status.Ok ? Narrow.Unusual : <u32>Registers.read(Scratch.Result, false);
}

function finishStore(hash: u64, value: u32): u32 {
  Watch.announce(hash);
  Epoch.unpin();
  Registers.setDetail(Status.Ok);
  return value;
}

/** Returns `Narrow.Unusual` if the caller must check the status in `Scratch.Detail`. */
export function mapSet32(map: Named, key: u32, value: u32): u32 {
  return InHome.store(map, Op.Set, key, value);
}

/** Returns the sum. If that is `Narrow.Unusual`, the caller must check the status in `Scratch.Detail`. */
export function mapAdd32(map: Named, key: u32, delta: u32): u32 {
  return InHome.store(map, Op.Add, key, delta);
}

export function mapDelete32(map: Named, key: u32): Status {
  const hash = Hash.of(map, key);
  const thread = Thread.current;
  const journal = Journal.of(thread);
  thread.pin.store(Header.epoch.load());
  const root = map.root.load();
  const entry = Directory.lookup(root, hash);
  const home = Locate.home(entry, hash);
  const state = home.state.load();
  const slots = home.suggest(Shape.Narrow, key) & <u32>state & OCCUPIED;
  const segment = Locate.segment(entry);
  journal.note(map, segment);
  if (!slots || !segment.tryLockBucket(home, state)) return deleteAnywhere(map, key);
  const after = Bucket.without(state, ctz(slots));
  Directory.keyCountOf(root).publishRemoval(home, after);
  journal.segment.poke(0);
  if (!(<u32>after & OCCUPIED) || Watch.isArmed(hash)) return finishDelete(map, segment, home, hash);
  thread.pin.store(0);
  return Status.Present;
}

function deleteAnywhere(map: Named, key: u32): Status {
  Journal.clearSegment();
  return mapWrite32(map, Op.Remove, key, 0);
}

function finishDelete(map: Named, segment: Segment, home: Bucket, hash: u64): Status {
  if (!home.occupied) shrinkIfSparse(map, segment, home, hash);
  Watch.announce(hash);
  Epoch.unpin();
  collectIfDue();
  return Status.Present;
}
