// Who holds an entry. A shared count with a note beside it would be two stores, and recovery could
// not tell whether a killed thread had made both. So the count is split by thread: a block has four
// seats, a thread takes a seat with its first reference and gives it up with its last, each with
// one compare-and-swap, and the references in between are a number that only that thread writes.

import { allocate, free, Purpose } from '../heap/allocator';
import { retire } from '../heap/limbo';
import { Thread } from '../heap/thread';
import { field, Word, word32 } from '../sync/atomic';

const SEATS: u32 = 4;
const SEAT_MASK: u64 = 0xffff;
const LOW_BITS: u64 = 0x0001_0001_0001_0001;
/** In place of a next block, once the entry is gone. */
const SEALED: u32 = 1;

class Seats {
  /** The first seat that has this occupant, where 0 is nobody; or `SEATS`. All four are compared at once. */
  @inline static find(seats: u64, occupant: u32): u32 {
    const differences = seats ^ (<u64>occupant * LOW_BITS);
    // A borrow can only disturb the seats above the first match.
    return <u32>ctz((differences - LOW_BITS) & ~differences & (LOW_BITS << 15)) >> 4;
  }
}

@unmanaged
export class Holders {
  static readonly BYTES: u32 = 32;

  @inline private get nextWord(): Word<u32> {
    return field<Word<u32>, Holders>(this, 4);
  }
  /** Four 16-bit seats, each 0 or its thread's slot index plus 1. */
  @inline private get seats(): Word<u64> {
    return field<Word<u64>, Holders>(this, 8);
  }
  @inline private references(seat: u32): Word<u32> {
    return word32(changetype<usize>(this) + 16 + (seat << 2));
  }

  @inline get next(): Holders | null {
    return changetype<Holders | null>(<usize>(this.nextWord.load() & ~SEALED));
  }

  /**
   * Adds a reference of the calling thread's, unless the entry is gone. False if the heap is full.
   * A thread may come to have two seats; either will do.
   */
  add(): bool {
    const me = Thread.current.index + 1;
    let block: Holders = this;
    while (true) {
      if (block.addIfSeated()) return true;
      const seats = block.seats.load();
      const seat = Seats.find(seats, 0);
      if (seat < SEATS) {
        // Comes before the caller's load of the entry's state; pairs with the scan in `Entry.tryDoom`.
        if (!block.seats.replace(seats, seats | ((<u64>me) << (seat << 4)))) continue;
        // With no step of the checked build between: nothing can part this from the caller's note of its stake.
        store<u32>(block.references(seat).address, 1);
        return true;
      }
      if (!block.nextWord.load() && !block.extend()) return false;
      const next = block.next;
      if (!next) return true;
      block = next;
    }
  }

  /** As `add`, if the thread has a seat in this block. Otherwise false. */
  @inline addIfSeated(): bool {
    const seat = Seats.find(this.seats.load(), Thread.current.index + 1);
    if (seat < SEATS) this.references(seat).poke(this.references(seat).peek() + 1);
    return seat < SEATS;
  }

  /** As `add`, for a thread that has a seat in some block. */
  addAgain(): void {
    for (let block: Holders | null = this; block && !block.addIfSeated(); ) block = block.next;
  }

  private extend(): bool {
    const block = allocate(Holders.BYTES, Purpose.Fixed);
    if (!block) return false;
    memory.fill(block, 0, Holders.BYTES);
    if (!this.nextWord.replace(0, <u32>block)) free(block);
    return true;
  }

  /**
   * Drops a reference of the calling thread's if it is plain, at that instant, that another remains.
   * The entry is not touched afterwards, so this needs no pin.
   */
  @inline dropIfShared(): bool {
    const me = Thread.current.index + 1;
    for (let block: Holders | null = this; block; ) {
      const seats = block.seats.load();
      const seat = Seats.find(seats, me);
      if (seat === SEATS) {
        block = block.next;
        continue;
      }
      const references = block.references(seat);
      if (references.peek() > 1) {
        references.poke(references.peek() - 1);
        return true;
      }
      const others = seats & ~(SEAT_MASK << (seat << 4));
      if (!others) return false;
      if (block.seats.replace(seats, others)) return true;
    }
    return false;
  }

  /** Frees the thread's first seat, whatever its count. False if it had none. */
  vacate(thread: Thread): bool {
    for (let block: Holders | null = this; block; block = block.next) {
      const seat = Seats.find(block.seats.load(), thread.index + 1);
      if (seat === SEATS) continue;
      block.seats.and(~(SEAT_MASK << (seat << 4)));
      return true;
    }
    return false;
  }

  get any(): bool {
    for (let block: Holders | null = this; block; block = block.next) {
      if (block.seats.load()) return true;
    }
    return false;
  }

  /** Exact when no thread is taking or dropping a reference. */
  get total(): f64 {
    let total: f64 = 0;
    for (let block: Holders | null = this; block; block = block.next) {
      const seats = block.seats.load();
      for (let seat: u32 = 0; seat < SEATS; seat++) {
        if ((seats >> (seat << 4)) & SEAT_MASK) total += <f64>block.references(seat).load();
      }
    }
    return total;
  }

  /** Retires the blocks after this one. Sealing keeps a latecomer from adding one that nobody would free. */
  retireRest(): void {
    let next = this.nextWord.compareExchange(0, SEALED);
    while (next > SEALED) {
      const block = next;
      next = changetype<Holders>(<usize>block).nextWord.compareExchange(0, SEALED);
      retire(block);
    }
  }
}
