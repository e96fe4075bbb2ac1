// The arrays of a cache's shard. They are guarded by the shard's lock, and each is replaced with one store.

import { allocate, free, Purpose } from '../heap/allocator';
import { Journal, takeNoted } from '../map/recovery/journal';
import { field, Word } from '../sync/atomic';

const HEADER_BYTES: u32 = 8;

/** A ring buffer, whose capacity is 0 or a power of two. Its indexes wrap at the capacity. */
@unmanaged
export class Vector {
  @inline get block(): Word<u32> {
    return changetype<Word<u32>>(this);
  }
  /** The items in use are those from `head` up to `tail`. */
  @inline get head(): Word<u32> {
    return field<Word<u32>, Vector>(this, 4);
  }
  @inline get tail(): Word<u32> {
    return field<Word<u32>, Vector>(this, 8);
  }
  @inline get length(): u32 {
    return this.tail.peek() - this.head.peek();
  }
  get capacity(): u32 {
    return this.block.peek() ? load<u32>(this.block.peek(), 4) : 0;
  }

  @inline at(index: u32, itemBytes: u32): usize {
    const block = this.block.peek();
    return block + HEADER_BYTES + (index & (load<u32>(block, 4) - 1)) * itemBytes;
  }

  /** Makes room for two more items, and shrinks an array that is far too large. False if the heap is full. */
  fit(itemBytes: u32): bool {
    const wanted = this.length + 2;
    const capacity = this.capacity;
    if (wanted <= capacity && (capacity <= 16 || wanted > capacity >> 2)) return true;
    return this.resize(max<u32>(16, powerOfTwoAbove(wanted)), itemBytes) || wanted <= capacity;
  }

  /** Moves the items to a new array, whose other places are zero. Returns false if the heap is full. */
  resize(capacity: u32, itemBytes: u32): bool {
    const block = allocate(HEADER_BYTES + capacity * itemBytes, Purpose.Fixed);
    if (!block) return false;
    Journal.current.copy.poke(<u32>block);
    memory.fill(block, 0, HEADER_BYTES + capacity * itemBytes);
    store<u32>(block, capacity, 4);
    for (let index = this.head.peek(); index !== this.tail.peek(); index++) {
      copyItem(block + HEADER_BYTES + (index & (capacity - 1)) * itemBytes, this.at(index, itemBytes), itemBytes);
    }
    this.replace(takeNoted(Journal.current.copy));
    return true;
  }

  discard(): void {
    this.tail.poke(this.head.peek());
    this.replace(0);
  }

  private replace(block: u32): void {
    const old = this.block.peek();
    this.block.poke(block);
    if (old) free(old);
  }
}

/** The least power of two that is greater than `count`, which must not be 0. */
export function powerOfTwoAbove(count: u32): u32 {
  return 2 << (31 - clz(count));
}

export function copyItem(to: usize, from: usize, bytes: u32): void {
  for (let at: u32 = 0; at < bytes; at += 4) store<u32>(to + at, load<u32>(from + at));
}
