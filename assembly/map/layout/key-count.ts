// How many keys a map has. A single count would be a cache line that every writer needs. So each thread slot has two
// counts of its own, of inserts and of removals, and the size is the difference of their sums. The counts belong to the
// directory, and so go with it when the map is cleared. They wrap.
//
// The store that makes an insert or a removal take effect also unlocks its bucket. So if a thread stops with a count
// under way, recovery counts the write exactly if the thread no longer holds that lock.

import { allocate, Purpose } from '../../heap/allocator';
import { Header, LINE, Region } from '../../heap/layout';
import { Thread } from '../../heap/thread';
import { field, Word, word32 } from '../../sync/atomic';
import { Self } from '../../sync/self';
import { Bucket } from './bucket';

/**
 * The distance from one thread slot's pair of counts to the next slot's, wrapping at the block's size. It is a cache
 * line plus a pair, so that neighbours have different lines. That is an odd number of pairs, so no two slots collide.
 */
const STRIDE: u32 = LINE + 8;
/** `size` starts again if more removals than this overlapped it, as happens when its thread is descheduled. */
const MAX_OVERLAP: u32 = 64;
const MAX_ATTEMPTS: u32 = 4;

const enum Counted {
  Inserts = 0,
  Removals = 4,
}

/** What a thread notes in its thread slot while it changes a count, for `repairCount`. */
@unmanaged
class CountNote {
  @inline static of(thread: Thread): CountNote {
    return changetype<CountNote>(thread.countNote);
  }
  /** The address of the count in the low half, and the value that the count had in the high half. */
  @inline get count(): Word<u64> {
    return field<Word<u64>, CountNote>(this, 0);
  }
  /** The bucket whose unlocking makes the change, or 0 if no count is under way. */
  @inline get bucket(): Word<u32> {
    return field<Word<u32>, CountNote>(this, 8);
  }

  /** Notes the count and the bucket, and returns the count's value. */
  @inline begin(count: Word<u32>, bucket: Bucket): u32 {
    const before = count.peek();
    this.count.poke(((<u64>before) << 32) | count.address);
    this.bucket.poke(<u32>bucket.address);
    return before;
  }
}

@unmanaged
export class KeyCount {
  /** Returns null if the heap is full. The block never moves, because its writers have no lock in common. */
  static create(): KeyCount | null {
    const bytes = Region.keyCountMask + 1;
    const block = allocate(bytes, Purpose.Fixed);
    if (block) memory.fill(block, 0, bytes);
    return changetype<KeyCount | null>(block);
  }

  @inline private word(slotNumber: u32, counted: Counted): Word<u32> {
    return word32(changetype<usize>(this) + ((slotNumber * STRIDE) & Region.keyCountMask) + counted);
  }

  /** Counts an insert, and then makes it take effect by unlocking the bucket with `state`. */
  @inline publishInsert(bucket: Bucket, state: u64): void {
    const note = CountNote.of(Thread.current);
    const count = this.word(Self.slotNumber, Counted.Inserts);
    count.poke(note.begin(count, bucket) + 1);
    bucket.unlockAs(state);
    note.bucket.poke(0);
  }

  /** Makes a removal take effect by unlocking the bucket with `state`, and then counts it. */
  @inline publishRemoval(bucket: Bucket, state: u64): void {
    const note = CountNote.of(Thread.current);
    const count = this.word(Self.slotNumber, Counted.Removals);
    const before = note.begin(count, bucket);
    bucket.unlockAs(state);
    count.poke(before + 1);
    note.bucket.poke(0);
  }

  /**
   * The number of keys, which is exact when no write is under way. Inserts are counted early and summed last, and
   * removals are counted late and summed first. So the result is never below the number of keys that stay throughout
   * the call, and exceeds it only by writes that overlap the call.
   */
  get size(): u32 {
    let removals = this.sum(Counted.Removals);
    let size: u32 = 0;
    for (let attempt: u32 = 0; attempt < MAX_ATTEMPTS; attempt++) {
      size = this.sum(Counted.Inserts) - removals;
      const before = removals;
      removals = this.sum(Counted.Removals);
      if (removals - before <= MAX_OVERLAP) break;
    }
    return size;
  }

  private sum(counted: Counted): u32 {
    let sum: u32 = 0;
    for (let slot = Header.slotsUsed.load(); slot; slot--) sum += this.word(slot, counted).load();
    return sum;
  }
}

/** Completes or undoes the count that a stopped thread had under way. Call before its buckets are unlocked. */
export function repairCount(thread: Thread): void {
  const note = CountNote.of(thread);
  const bucket = changetype<Bucket | null>(note.bucket.peek());
  if (!bucket) return;
  const hasHappened = Bucket.holderOf(bucket.state.load()) !== thread.index + 1;
  const noted = note.count.peek();
  word32(<usize>noted).poke(<u32>(noted >> 32) + u32(hasHappened));
  note.bucket.poke(0);
}
