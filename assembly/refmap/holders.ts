// Which threads hold references to an entry. A shared count with a note of the holder beside it would take two stores,
// and recovery could not tell whether a killed thread had made both. So the count is split by thread. A block has four
// holder slots, and further blocks are chained on. A thread takes a holder slot with its first reference and gives it
// up with its last, each with one compare-and-swap. The references in between are a number that only that thread
// writes.

import { allocate, free, Purpose } from '../heap/allocator';
import { retire } from '../heap/limbo';
import { Thread } from '../heap/thread';
import { field, Word, word32 } from '../sync/atomic';

const SLOTS: u32 = 4;
const SLOT_MASK: u64 = 0xffff;
const LOW_BITS: u64 = 0x0001_0001_0001_0001;
/** Stored in place of the next block's address once the entry is gone, so that no block can be added. */
const SEALED: u32 = 1;

class HolderSlots {
  /** The index of the first holder slot with this occupant, where 0 is nobody; or `SLOTS`. It compares all at once. */
  @inline static find(slots: u64, occupant: u32): u32 {
    const differences = slots ^ (<u64>occupant * LOW_BITS);
    // The subtraction finds a zero 16-bit field. Its borrow can disturb only the fields above the first match.
    return <u32>ctz((differences - LOW_BITS) & ~differences & (LOW_BITS << 15)) >> 4;
  }
}

@unmanaged
export class Holders {
  static readonly BYTES: u32 = 32;

  @inline private get nextWord(): Word<u32> {
    return field<Word<u32>, Holders>(this, 4);
  }
  /** Four 16-bit holder slots. Each is 0, or the index of its holder's thread slot plus 1. */
  @inline private get slots(): Word<u64> {
    return field<Word<u64>, Holders>(this, 8);
  }
  @inline private references(slot: u32): Word<u32> {
    return word32(changetype<usize>(this) + 16 + (slot << 2));
  }

  @inline get next(): Holders | null {
    return changetype<Holders | null>(<usize>(this.nextWord.load() & ~SEALED));
  }

  /**
   * Adds a reference for the calling thread, unless the entry is gone. Returns false if the heap is full. A thread may
   * come to have two holder slots in one entry, which does no harm.
   */
  add(): bool {
    const me = Thread.current.index + 1;
    let block: Holders = this;
    while (true) {
      if (block.addIfHolder()) return true;
      const slots = block.slots.load();
      const slot = HolderSlots.find(slots, 0);
      if (slot < SLOTS) {
        // This precedes the caller's load of the entry's state, and pairs with the scan in `Entry.tryDoom`.
        if (!block.slots.replace(slots, slots | ((<u64>me) << (slot << 4)))) continue;
        // A raw store, since `poke` calls a hook in the checked build. No call may come between taking the holder slot
        // and the caller's note of it in `Scratch.Undo`.
        store<u32>(block.references(slot).address, 1);
        return true;
      }
      if (!block.nextWord.load() && !block.extend()) return false;
      const next = block.next;
      if (!next) return true;
      block = next;
    }
  }

  /** As `add`, if the thread has a holder slot in this block. Otherwise false. */
  @inline addIfHolder(): bool {
    const slot = HolderSlots.find(this.slots.load(), Thread.current.index + 1);
    if (slot < SLOTS) this.references(slot).poke(this.references(slot).peek() + 1);
    return slot < SLOTS;
  }

  /** As `add`, for a thread that has a holder slot in some block. */
  addAgain(): void {
    for (let block: Holders | null = this; block && !block.addIfHolder(); ) block = block.next;
  }

  private extend(): bool {
    const block = allocate(Holders.BYTES, Purpose.Fixed);
    if (!block) return false;
    memory.fill(block, 0, Holders.BYTES);
    if (!this.nextWord.replace(0, <u32>block)) free(block);
    return true;
  }

  /**
   * Drops a reference of the calling thread's, if it is certain at that instant that another reference remains;
   * otherwise returns false. The entry is not touched after the drop, so the caller needs no pin.
   */
  @inline dropIfShared(): bool {
    const me = Thread.current.index + 1;
    for (let block: Holders | null = this; block; ) {
      const slots = block.slots.load();
      const slot = HolderSlots.find(slots, me);
      if (slot === SLOTS) {
        block = block.next;
        continue;
      }
      const references = block.references(slot);
      if (references.peek() > 1) {
        references.poke(references.peek() - 1);
        return true;
      }
      const others = slots & ~(SLOT_MASK << (slot << 4));
      if (!others) return false;
      if (block.slots.replace(slots, others)) return true;
    }
    return false;
  }

  /** Frees the thread's first holder slot, whatever its count. False if it had none. */
  remove(thread: Thread): bool {
    for (let block: Holders | null = this; block; block = block.next) {
      const slot = HolderSlots.find(block.slots.load(), thread.index + 1);
      if (slot === SLOTS) continue;
      block.slots.and(~(SLOT_MASK << (slot << 4)));
      return true;
    }
    return false;
  }

  get any(): bool {
    for (let block: Holders | null = this; block; block = block.next) {
      if (block.slots.load()) return true;
    }
    return false;
  }

  /** The number of references. It is exact when no thread is taking or dropping one. */
  get total(): f64 {
    let total: f64 = 0;
    for (let block: Holders | null = this; block; block = block.next) {
      const slots = block.slots.load();
      for (let slot: u32 = 0; slot < SLOTS; slot++) {
        if ((slots >> (slot << 4)) & SLOT_MASK) total += <f64>block.references(slot).load();
      }
    }
    return total;
  }

  /** Retires the blocks after this one. It seals the chain, so that no late thread adds a block that nobody frees. */
  retireRest(): void {
    let next = this.nextWord.compareExchange(0, SEALED);
    while (next > SEALED) {
      const block = next;
      next = changetype<Holders>(<usize>block).nextWord.compareExchange(0, SEALED);
      retire(block);
    }
  }
}
