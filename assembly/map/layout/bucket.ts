// A bucket is one cache line: a state word, a column of keys, and a column of values. It has seven slots of 4 + 4
// bytes, four of 4 + 8, or three of 8 + 8. A key lives in one of two buckets, its home or its second bucket, or as a
// last resort in its segment's overflow chain. The state word has these fields:
//
//   bits 0-6    which slots are occupied
//   bit 7       some key whose home this is may be in the segment's overflow chain
//   bits 8-23   a filter of the keys whose home this is and that may be in their second bucket
//   bits 24-34  the lock: 0, or one more than the index of its holder's thread slot
//   bits 35-63  a version, raised by each removal, and by each insert of a key away from this home
//
// A writer fills a free slot and then publishes it with one store of the state, so there is no "being written" state
// for a reader to wait on, and readers ignore the lock. Only a removal lets a slot's key change, so a reader that sees
// the same state before and after has read a key and a value that belong together. ../locks/bucket-lock.ts has the
// rules for writers.
//
// The map's `Shape` is a parameter throughout. Hot paths pass a constant, so that the compiler removes the branches.

import { Shape } from '../../abi';
import { Invariant } from '../../invariants';
import { Word, word32, word64 } from '../../sync/atomic';
import { Check } from '../../sync/check';
import { Self } from '../../sync/self';

export const OCCUPIED: u32 = 0x7f;
export const CHAINED: u64 = 0x80;
const HOLDER_SHIFT: u64 = 24;
export const HOLDER: u64 = 0x7ff << HOLDER_SHIFT;
export const ONE_VERSION: u64 = 1 << 35;
const KEYS: usize = 8;

export class Columns {
  @inline static wideKeys(shape: Shape): bool {
    return (shape & Shape.WideKey) !== 0;
  }
  /** A map with keys of bytes keeps a numeric value in the key's record, so its value column holds 32-bit addresses. */
  @inline static wideValues(shape: Shape): bool {
    return (shape & (Shape.WideValue | Shape.RecordKey)) === Shape.WideValue;
  }
  @inline static holdRecords(shape: Shape): bool {
    return (shape & (Shape.RecordKey | Shape.RecordValue)) !== 0;
  }
  @inline static areNarrow(shape: Shape): bool {
    return !Columns.wideKeys(shape) && !Columns.wideValues(shape);
  }
  @inline static slots(shape: Shape): u32 {
    return Columns.areNarrow(shape) ? 7 : Columns.wideKeys(shape) && Columns.wideValues(shape) ? 3 : 4;
  }
}

@unmanaged
export class Bucket {
  @inline static filterBit(hash: u64): u64 {
    return (<u64>0x100) << ((hash >> 32) & 15);
  }

  /** The bits in a home bucket's state that send a search for this hash on to other buckets. */
  @inline static awayMarks(hash: u64): u64 {
    return Bucket.filterBit(hash) | CHAINED;
  }
  @inline static hasRoom(shape: Shape, state: u64): bool {
    return (<u32>state & OCCUPIED) !== (1 << Columns.slots(shape)) - 1;
  }
  /** Whether two states agree in all but the lock. */
  @inline static isSameContent(state: u64, other: u64): bool {
    return !((state ^ other) & ~HOLDER);
  }
  /** One more than the index of the thread slot whose thread holds the lock, or 0. */
  @inline static holderOf(state: u64): u32 {
    return <u32>((state & HOLDER) >> HOLDER_SHIFT);
  }

  @inline get address(): usize {
    return changetype<usize>(this);
  }
  @inline get state(): Word<u64> {
    return changetype<Word<u64>>(this);
  }
  /** The occupied slots, by a plain load as in `vacancies`: exact for the lock's holder, and a hint for others. */
  @inline get occupied(): u32 {
    return <u32>this.state.peek() & OCCUPIED;
  }
  @inline vacancies(shape: Shape): u32 {
    return ~(<u32>this.state.peek()) & ((1 << Columns.slots(shape)) - 1);
  }

  @inline private keyAt(shape: Shape, slot: u32): usize {
    return this.address + (slot << (Columns.wideKeys(shape) ? 3 : 2)) + KEYS;
  }
  @inline private valueAt(shape: Shape, slot: u32): usize {
    const shift = Columns.wideValues(shape) ? 3 : 2;
    return this.address + (slot << shift) + (64 - (Columns.slots(shape) << shift));
  }

  @inline loadKey(shape: Shape, slot: u32): u64 {
    const at = this.keyAt(shape, slot);
    return Columns.wideKeys(shape) ? word64(at).load() : <u64>word32(at).load();
  }
  @inline loadValue(shape: Shape, slot: u32): u64 {
    const at = this.valueAt(shape, slot);
    return Columns.wideValues(shape) ? word64(at).load() : <u64>word32(at).load();
  }
  @inline peekKey(shape: Shape, slot: u32): u64 {
    const at = this.keyAt(shape, slot);
    return Columns.wideKeys(shape) ? load<u64>(at) : <u64>load<u32>(at);
  }
  @inline peekValue(shape: Shape, slot: u32): u64 {
    const at = this.valueAt(shape, slot);
    return Columns.wideValues(shape) ? load<u64>(at) : <u64>load<u32>(at);
  }

  /** Publishes a new value, and the record that it may point to; pairs with `loadValue`. */
  @inline storeValue(shape: Shape, slot: u32, value: u64): void {
    const at = this.valueAt(shape, slot);
    if (Columns.wideValues(shape)) word64(at).store(value);
    else word32(at).store(<u32>value);
  }

  /**
   * Returns a bit for each slot, occupied or not, whose key seems to be `key`. The SIMD loads are not atomic, so to a
   * reader they only suggest where to look. A writer confirms the result by taking the lock.
   */
  @inline suggest(shape: Shape, key: u64): u32 {
    Check.step(this.address);
    const low = v128.load(this.address, KEYS);
    const high = v128.load(this.address, KEYS + 16);
    if (Columns.wideKeys(shape)) {
      const wide = i64x2.splat(key);
      return i64x2.bitmask(i64x2.eq(low, wide)) | (i64x2.bitmask(i64x2.eq(high, wide)) << 2);
    }
    const narrow = i32x4.splat(<u32>key);
    return i32x4.bitmask(i32x4.eq(low, narrow)) | (i32x4.bitmask(i32x4.eq(high, narrow)) << 4);
  }

  /** True if no slot, occupied or not, has the key. These loads are atomic, so they can prove a miss. */
  @inline lacks(shape: Shape, key: u64): bool {
    if (this.has(shape, key, 0) || this.has(shape, key, 1) || this.has(shape, key, 2)) return false;
    if (Columns.slots(shape) > 3 && this.has(shape, key, 3)) return false;
    return (
      Columns.slots(shape) <= 4 || !(this.has(shape, key, 4) || this.has(shape, key, 5) || this.has(shape, key, 6))
    );
  }

  @inline private has(shape: Shape, key: u64, slot: u32): bool {
    return this.loadKey(shape, slot) === key;
  }

  /**
   * Takes the lock if it is free in `state`, which the caller has loaded, and the bucket still has that state. Pairs
   * with the last holder's store of the state, so the caller sees all that the last holder wrote.
   */
  @inline tryLock(state: u64): bool {
    return !(state & HOLDER) && this.state.replace(state, state | ((<u64>Self.slotNumber) << HOLDER_SHIFT));
  }

  /** Releases the lock and sets the bucket's state, in one store. The lock bits of `state` must be 0. */
  @inline unlockAs(state: u64): void {
    Check.that(Bucket.holderOf(this.state.peek()) === Self.slotNumber, Invariant.UnlockedByItsHolder, this.address);
    this.state.store(state);
  }

  @inline unlock(): void {
    this.unlockAs(this.state.peek() & ~HOLDER);
  }

  /**
   * Writes a key and a value to the first free slot, and returns the state with that slot occupied. Storing that state
   * publishes the slot, and pairs with a reader's first load of the state.
   *
   * Once the bucket has had a removal, the key and value are stored atomically too. A reader may still be reading the
   * slot's previous occupant, and if it sees the new key or value, it must also see the removal when it checks the
   * state again. Before the first removal there is no such reader, and a miss is right whatever it finds in a free
   * slot.
   */
  @inline fillLocked(shape: Shape, state: u64, key: u64, value: u64): u64 {
    const slot = ctz(~(<u32>state));
    Check.that(slot < Columns.slots(shape) && !(this.occupied & (1 << slot)), Invariant.SlotIsFree, this.address);
    if (state < ONE_VERSION) {
      this.writePrivate(shape, slot, key, value);
    } else {
      if (Columns.wideKeys(shape)) word64(this.keyAt(shape, slot)).store(key);
      else word32(this.keyAt(shape, slot)).store(<u32>key);
      this.storeValue(shape, slot, value);
    }
    return state | (1 << slot);
  }

  /** The state after a removal from `slot`. Storing it pairs with a reader's second load of the state. */
  @inline static without(state: u64, slot: u32): u64 {
    return (state & ~((<u64>1) << slot)) + ONE_VERSION;
  }

  /** Writes a slot whose contents no other thread relies on. */
  @inline writePrivate(shape: Shape, slot: u32, key: u64, value: u64): void {
    if (Columns.wideKeys(shape)) store<u64>(this.keyAt(shape, slot), key);
    else store<u32>(this.keyAt(shape, slot), <u32>key);
    if (Columns.wideValues(shape)) store<u64>(this.valueAt(shape, slot), value);
    else store<u32>(this.valueAt(shape, slot), <u32>value);
  }

  @inline setPrivateState(state: u64): void {
    store<u64>(this.address, state);
  }
}
