// Finding a key. Readers take no lock and never wait. They repeat a search only when a writer has finished a change to
// the bucket in the meantime.
//
// A hit is an occupied slot with the key, in a bucket whose state is the same before and after the slot is read. A miss
// needs the home bucket's state to be the same before and after the whole search. That is enough, because every move
// takes a key into or out of its home bucket. With no change there, a key that was present throughout stayed in one
// slot, and the search looked at that slot.

import { Scratch, Shape } from '../../abi';
import { Epoch } from '../../heap/epoch';
import { LINE } from '../../heap/layout';
import { Named } from '../../heap/names';
import { Registers } from '../../heap/scratch';
import { Bucket, CHAINED, OCCUPIED } from '../layout/bucket';
import { Directory } from '../layout/directory';
import { Hash } from '../layout/hash';
import { Record } from '../layout/record';
import { Locate, Size } from '../layout/segment';

const enum Probe {
  Miss,
  Hit,
  Changed,
}

/** A slot as one number: its bucket's address, with its index in the low bits. 0 is no slot. */
export class Slot {
  @inline static bucket(slot: usize): Bucket {
    return changetype<Bucket>(slot & ~(LINE - 1));
  }
  @inline static index(slot: usize): u32 {
    return <u32>slot & (LINE - 1);
  }
}

export class Lookup {
  /** The value in the slot of the last hit: a number, or a record's address. */
  static found: u64 = 0;
  /** The state in which `findAway` saw the bucket of the slot that it returned. */
  static awayState: u64 = 0;

  /** The key in `Registers`, in the form that a slot holds: the number itself, or the digest of its bytes. */
  @inline static registerKey(map: Named, shape: Shape): u64 {
    Lookup.padRegisterKey(shape);
    return Lookup.paddedRegisterKey(map, shape);
  }

  @inline static paddedRegisterKey(map: Named, shape: Shape): u64 {
    const key = Registers.read(Scratch.Key, (shape & Shape.WideKey) !== 0);
    return shape & Shape.RecordKey ? <u64>Hash.digest(map, Registers.keyBytes, <u32>key) : key;
  }

  /** Writes zeros after the key's bytes, so that they can be hashed, compared and copied in whole words. */
  @inline static padRegisterKey(shape: Shape): void {
    if (!(shape & Shape.RecordKey)) return;
    v128.store(Registers.keyBytes + <usize>Registers.read(Scratch.Key, false), i32x4.splat(0));
  }

  /** True for a hit, whose value is then in `Lookup.found`. The caller is pinned, and read `root` after pinning. */
  @inline static find(root: u32, shape: Shape, key: u64, hash: u64): bool {
    Epoch.assertPinned();
    const entry = Directory.lookup(root, hash);
    const home = Locate.home(entry, hash);
    const state = home.state.load();
    if (Lookup.trySuggestion(home, state, shape, key)) return true;
    if (Lookup.tryMiss(home, state, shape, key, hash)) return false;
    if (state & Bucket.filterBit(hash)) {
      const second = Locate.second(entry, hash);
      if (Lookup.trySuggestion(second, second.state.load(), shape, key)) return true;
    }
    return search(entry, shape, key, hash);
  }

  /** As `find`, but calls a shared copy of it, which keeps the binary small. */
  @inline static call(root: u32, shape: Shape, key: u64, hash: u64): bool {
    return shape & Shape.RecordKey ? findText(root, key, hash) : findAny(root, shape, key, hash);
  }

  /** True for a proved miss. False proves nothing. */
  @inline static tryMiss(home: Bucket, state: u64, shape: Shape, key: u64, hash: u64): bool {
    return !(state & Bucket.awayMarks(hash)) && home.lacks(shape, key) && home.state.load() === state;
  }

  /** True for a proved hit. False proves nothing. */
  @inline static trySuggestion(bucket: Bucket, state: u64, shape: Shape, key: u64): bool {
    const slots = bucket.suggest(shape, key) & <u32>state & OCCUPIED;
    if (!slots) return false;
    const slot = ctz(slots);
    if (bucket.loadKey(shape, slot) !== key) return false;
    const value = bucket.loadValue(shape, slot);
    if (bucket.state.load() !== state) return false;
    Lookup.found = value;
    return !(shape & Shape.RecordKey) || Record.at(value).hasRegisterKey();
  }

  /**
   * A writer's search: the key's slot in a bucket that had `state`, or 0. The loads are plain, so the answer holds only
   * once the writer has locked the bucket from that very state.
   */
  @inline static slotIn(bucket: Bucket, state: u64, shape: Shape, key: u64): usize {
    for (let slots = bucket.suggest(shape, key) & <u32>state & OCCUPIED; slots; slots &= slots - 1) {
      const slot = ctz(slots);
      // This loads the slot's record or a later occupant's. Either is a whole record, which the pin keeps allocated.
      if (!(shape & Shape.RecordKey) || Record.at(bucket.loadValue(shape, slot)).hasRegisterKey()) {
        return bucket.address | slot;
      }
    }
    return 0;
  }
}

/** `Lookup.find`, compiled once for numeric keys. */
function findAny(root: u32, shape: Shape, key: u64, hash: u64): bool {
  return Lookup.find(root, shape & ~Shape.RecordKey, key, hash);
}

/** `Lookup.find`, compiled once for a key of bytes. */
function findText(root: u32, digest: u64, hash: u64): bool {
  return Lookup.find(root, Shape.RecordKey, digest, hash);
}

/** The whole search, of which `Lookup.find` inlines the common cases. */
function search(entry: u32, shape: Shape, key: u64, hash: u64): bool {
  const segment = Locate.segment(entry);
  const home = Locate.home(entry, hash);
  while (true) {
    const state = home.state.load();
    let result = probe(home, shape, key);
    if (result === Probe.Miss && state & Bucket.filterBit(hash)) {
      result = probe(Locate.second(entry, hash), shape, key);
    }
    if (state & CHAINED) {
      for (let index = segment.hashedBuckets; result === Probe.Miss && index < segment.allBuckets; index++) {
        result = probe(segment.bucket(index), shape, key);
      }
    }
    if (result === Probe.Hit) return true;
    if (result === Probe.Miss && Bucket.isSameContent(home.state.load(), state)) return false;
  }
}

function probe(bucket: Bucket, shape: Shape, key: u64): Probe {
  const state = bucket.state.load();
  for (let slots = <u32>state & OCCUPIED; slots; slots &= slots - 1) {
    if (bucket.loadKey(shape, ctz(slots)) !== key) continue;
    const value = bucket.loadValue(shape, ctz(slots));
    if (!Bucket.isSameContent(bucket.state.load(), state)) return Probe.Changed;
    if (shape & Shape.RecordKey && !Record.at(value).hasRegisterKey()) continue;
    Lookup.found = value;
    return Probe.Hit;
  }
  return Probe.Miss;
}

/**
 * As `Lookup.slotIn`, for the key's second bucket and the overflow chain. A miss holds once the writer has locked the
 * key's home from `homeState`, because no key arrives or moves without a change to its home's state.
 */
export function findAway(entry: u32, homeState: u64, shape: Shape, key: u64, hash: u64): usize {
  const segment = Locate.segment(entry);
  let bucket = Locate.second(entry, hash);
  let next = Size.buckets(entry);
  while (true) {
    Lookup.awayState = bucket.state.load();
    const slot = Lookup.slotIn(bucket, Lookup.awayState, shape, key);
    if (slot || !(homeState & CHAINED) || next === segment.allBuckets) return slot;
    bucket = segment.bucket(next++);
  }
}
