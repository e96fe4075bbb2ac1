// The allocator: slabs for blocks up to 4 KiB, runs of pages for larger ones. It takes no lock.
// A block is aligned to 8 bytes, and to a cache line if its size is a multiple of one.

import { Invariant } from '../invariants';
import { CHECKED, Check } from '../sync/check';
import { Header, PAGE_SHIFT, Region, SLAB_BYTES, SLAB_PAGES, SLAB_SHIFT } from './layout';
import { claimPages, countUsedPages, NO_PAGE, releasePages } from './pages';
import { Registers } from './scratch';
import { Anchor, classBytes, classOf, MAX_SMALL_BYTES, roomWord, Slab } from './slab';

/** Shrinking a table allocates before it frees, so the arena's end is kept for it. */
const RESERVED_SLABS: u32 = 4;
export const POISON: u8 = 0xdd;

/** Checked build only: after this many more allocations all fail. Negative for never. */
let allocationsLeft: i32 = -1;

export function failAllocationsAfter(count: i32): void {
  allocationsLeft = count;
}

/** A block of at least `bytes` bytes with any contents, or 0 if the heap is full. */
export function allocate(bytes: u32): usize {
  return allocateBelow(bytes, Region.slabs - RESERVED_SLABS);
}

/** As `allocate`, for a block that replaces a larger one. */
export function allocateToShrink(bytes: u32): usize {
  return allocateBelow(bytes, Region.slabs);
}

function allocateBelow(bytes: u32, slabLimit: u32): usize {
  if (CHECKED) {
    if (allocationsLeft === 0) return 0;
    if (allocationsLeft > 0) allocationsLeft--;
  }
  if (bytes > MAX_SMALL_BYTES) return allocateRun(bytes, slabLimit);
  const sizeClass = classOf(bytes);
  const hint = Registers.slabHints + (sizeClass << 2);
  const last = load<u32>(hint);
  let block: usize = last < slabLimit ? Slab.at(last).take(sizeClass) : 0;
  if (block) return block;
  block = takeFromAnotherSlab(sizeClass, slabLimit, last);
  if (block) store<u32>(hint, Slab.holding(block).index);
  return block;
}

function slabsUsed(): u32 {
  return (Header.pagesUsed.load() + SLAB_PAGES - 1) / SLAB_PAGES;
}

function takeFromAnotherSlab(sizeClass: u32, slabLimit: u32, last: u32): usize {
  const end = min(slabsUsed(), slabLimit);
  for (let base: u32 = 0; base < end; base += 64) {
    const word = roomWord(sizeClass, base);
    for (let bits = word.load(); bits; bits &= bits - 1) {
      const index = base + <u32>ctz(bits);
      const bit = (<u64>1) << index;
      // Clearing the hint keeps other threads, and their cache misses, away from this slab.
      if (index >= end || !(word.and(~bit) & bit)) continue;
      const block = Slab.at(index).take(sizeClass);
      if (block) return block;
    }
  }
  const page = claimPages(SLAB_PAGES, SLAB_PAGES, slabLimit * SLAB_PAGES);
  if (page !== NO_PAGE) return Slab.at(page / SLAB_PAGES).open(sizeClass);
  // Hints miss nearly full slabs and those that other threads use. Look at all before giving up.
  for (let i: u32 = 1; i <= end; i++) {
    const block = Slab.at((last + i) % end).take(sizeClass);
    if (block) return block;
  }
  return 0;
}

function allocateRun(bytes: u32, slabLimit: u32): usize {
  const count = ((bytes - 1) >> PAGE_SHIFT) + 1;
  const page = claimPages(count, 1, slabLimit * SLAB_PAGES);
  if (page === NO_PAGE) return 0;
  Slab.at(page / SLAB_PAGES)
    .runPages(page)
    .poke(count);
  return Region.arena + ((<usize>page) << PAGE_SHIFT);
}

export function pageOf(block: usize): u32 {
  return <u32>((block - Region.arena) >> PAGE_SHIFT);
}

/** The size of an allocated block, with its rounding. */
export function blockBytes(block: usize): u32 {
  const slab = Slab.holding(block);
  const sizeClass = Anchor.sizeClass(slab.anchor.load());
  return sizeClass ? classBytes(sizeClass) : slab.runPages(pageOf(block)).peek() << PAGE_SHIFT;
}

/** Frees a block that no other thread can reach. For one that readers may hold, see `retire`. */
export function free(block: usize): void {
  const slab = Slab.holding(block);
  if (CHECKED) {
    Check.that(block >= Region.arena && blockBytes(block) > 0, Invariant.FreedBlockIsAllocated, block);
    memory.fill(block, POISON, min<u32>(blockBytes(block), 1 << 20));
  }
  if (Anchor.sizeClass(slab.anchor.load())) {
    slab.give(block);
  } else {
    const page = pageOf(block);
    const count = slab.runPages(page).peek();
    if (CHECKED) slab.runPages(page).poke(0);
    releasePages(page, count);
  }
}

export function arenaBytes(): u64 {
  return (<u64>(Region.slabs - RESERVED_SLABS)) << SLAB_SHIFT;
}

/** The bytes of all allocated blocks. Exact when no thread is allocating or freeing. */
export function usedBytes(): u64 {
  let bytes = (<i64>countUsedPages()) << PAGE_SHIFT;
  for (let index: u32 = 0, end = slabsUsed(); index < end; index++) {
    const anchor = Slab.at(index).anchor.load();
    const sizeClass = Anchor.sizeClass(anchor);
    if (sizeClass) bytes -= SLAB_BYTES - Anchor.used(anchor) * classBytes(sizeClass);
  }
  return <u64>max<i64>(bytes, 0);
}
