// The allocator: slabs for blocks up to 4 KiB, runs of pages for larger ones. It takes no lock.
// A block is aligned to 8 bytes, and to a cache line if its size is a multiple of one.

import { Invariant } from '../invariants';
import { CHECKED, Check } from '../sync/check';
import { AllocationFence } from './allocation-fence';
import { FIXED, MAX_SMALL_BYTES, SizeClass } from './classes';
import { Header, PAGE_SHIFT, Region, storeMax } from './layout';
import { Marks } from './marks';
import { claimPages, NO_PAGE, nextPage } from './pages';
import { Registers } from './scratch';
import { Anchor, Span } from './span';

/** The byte with which the checked build fills a freed block. */
export const POISON: u8 = 0xdd;

/** What a block is for, which decides where it may be placed. heap/layout.ts shows the zones. */
export const enum Purpose {
  /** A block that the compactor can find and move. */
  Ordinary,
  /** A block whose address is held between calls. Such blocks stay together, so that they break up no free space. */
  Fixed,
  /** An ordinary block that replaces a larger one. It may use the pages that are kept for shrinking. */
  Shrinking,
  /** The copy of a block that is leaving the compactor's window. It may use the spare pages. */
  Evacuating,
}

/** This thread's last failed allocation of an ordinary or a fixed block, for which `Retry` tries to make room. */
export class FailedAllocation {
  static bytes: u32 = 0;
  static pages: u32 = 0;
  static isFixed: bool = false;
}

/** Checked build only: how many more allocations may succeed. A negative number means no limit. */
let allocationsLeft: i32 = -1;

export function failAllocationsAfter(count: i32): void {
  allocationsLeft = count;
}

/** Returns a block of at least `bytes` bytes, not zeroed, or 0 if there is no room. */
export function allocate(bytes: u32, purpose: Purpose): usize {
  const isSmall = bytes <= MAX_SMALL_BYTES;
  const kind = (isSmall ? SizeClass.of(bytes) : 0) | (purpose === Purpose.Fixed ? FIXED : 0);
  const mayAllocate = !CHECKED || allocationsLeft !== 0;
  if (CHECKED && allocationsLeft > 0) allocationsLeft--;
  const hint = Registers.slabHints + (kind << 2);
  const last = load<u32>(hint);
  let block: usize = 0;
  if (mayAllocate && isSmall && isAllowed(last, purpose)) block = Span.at(last).take(kind);
  if (block) return block;

  const pages = isSmall ? SizeClass.slabBytes(kind) >> PAGE_SHIFT : ((bytes - 1) >> PAGE_SHIFT) + 1;
  if (mayAllocate) block = purpose === Purpose.Fixed ? findFixed(kind, pages) : findMovable(kind, pages, purpose);
  if (block) {
    store<u32>(hint, Span.holding(block).page);
  } else if (purpose <= Purpose.Fixed) {
    FailedAllocation.bytes = bytes;
    FailedAllocation.pages = pages;
    FailedAllocation.isFixed = purpose === Purpose.Fixed;
  }
  return block;
}

function isAllowed(page: u32, purpose: Purpose): bool {
  if (page < Region.limit) return purpose === Purpose.Fixed || !AllocationFence.encloses(AllocationFence.window, page);
  return purpose === (page < Region.spare ? Purpose.Shrinking : Purpose.Evacuating);
}

function findMovable(kind: u32, pages: u32, purpose: Purpose): usize {
  const window = AllocationFence.window;
  let block = findBetween(kind, pages, 0, AllocationFence.from(window));
  if (!block) block = findBetween(kind, pages, AllocationFence.to(window), Region.limit);
  if (!block && purpose === Purpose.Shrinking) block = findBetween(kind, pages, Region.limit, Region.spare);
  if (!block && purpose === Purpose.Evacuating) block = findBetween(kind, pages, Region.spare, Region.end);
  return block;
}

/**
 * Allocates between two pages. Nearly full slabs are tried last, because each gives only a block or two, and another
 * thread may be using it.
 */
function findBetween(kind: u32, pages: u32, from: u32, to: u32): usize {
  if (from >= to) return 0;
  let block = takeRoomy(kind, from, to);
  if (!block) block = openSpan(kind, pages, from, to);
  return block ? block : takeAny(kind, from, to);
}

/**
 * Allocates in the zone of fixed blocks, which ends at `Region.limit`. The zone grows only at its lower edge, or into a
 * window that the compactor has emptied for it.
 */
function findFixed(kind: u32, pages: u32): usize {
  const limit = Region.limit;
  const window = AllocationFence.window;
  const reach = Header.fixedPages.load();
  // Free pages at the edge leave the zone. Otherwise each block that is a little too large for those pages would grow
  // the zone by its whole size.
  const edge = nextPage(limit - reach, limit, true);
  if (limit - edge < reach) Header.fixedPages.replace(reach, limit - edge);
  let block = takeRoomy(kind, 0, limit);
  if (!block) block = openSpan(kind, pages, max(edge, AllocationFence.to(window)), limit);
  if (!block) block = openSpan(kind, pages, max(edge - min(edge, pages), AllocationFence.to(window)), limit);
  if (!block) block = takeAny(kind, 0, limit);
  if (!block && AllocationFence.isOpen && AllocationFence.to(Header.fence.load()) === limit) {
    block = openSpan(kind, pages, AllocationFence.from(Header.fence.load()), limit);
  }
  if (block) storeMax(Header.fixedPages, limit - Span.holding(block).page);
  return block;
}

function openSpan(kind: u32, pages: u32, from: u32, to: u32): usize {
  const page = claimPages(pages, from, to);
  return page === NO_PAGE ? 0 : Span.at(page).open(kind, pages);
}

function takeRoomy(kind: u32, from: u32, to: u32): usize {
  const marks = Marks.roomy(kind);
  const end = to >> Region.slabShift;
  for (let mark = marks.next(from >> Region.slabShift, end); mark < end; mark = marks.next(mark + 1, end)) {
    const slab = Span.marked(mark);
    // Removing the mark keeps other threads, and their cache misses, away from this slab.
    const block = slab.page >= from && marks.remove(mark) ? slab.take(kind) : 0;
    if (block) return block;
  }
  return 0;
}

function takeAny(kind: u32, from: u32, to: u32): usize {
  const marks = Marks.notFull(kind);
  const end = to >> Region.slabShift;
  for (let mark = marks.next(from >> Region.slabShift, end); mark < end; mark = marks.next(mark + 1, end)) {
    if (Span.marked(mark).page < from) continue;
    let block = Span.marked(mark).take(kind);
    if (block) return block;
    // Pairs with `Span.give` and `Span.open`: either they find the mark gone and set it again, or the load below finds
    // their free block.
    marks.remove(mark);
    const slab = Span.marked(mark);
    const anchor = slab.anchor.load();
    if (Anchor.kind(anchor) !== kind || Anchor.isFull(anchor) || slab.mark !== mark) continue;
    marks.add(mark);
    block = slab.page < from ? 0 : slab.take(kind);
    if (block) return block;
  }
  return 0;
}

/** The size of an allocated block, as rounded up to its size class or to whole pages. */
export function blockBytes(block: usize): u32 {
  const anchor = Span.holding(block).anchor.load();
  return Anchor.isSlab(anchor) ? SizeClass.blockBytes(Anchor.kind(anchor)) : Anchor.pages(anchor) << PAGE_SHIFT;
}

/** Frees a block that no other thread can reach. Use `retire` for a block that readers may still hold. */
export function free(block: usize): void {
  if (CHECKED) {
    Check.that(block >= Region.arena && blockBytes(block) > 0, Invariant.FreedBlockIsAllocated, block);
    memory.fill(block, POISON, min<u32>(blockBytes(block), 1 << 20));
  }
  Span.holding(block).give(block);
}

/** The room for ordinary and fixed blocks, which leaves out the spare pages and those kept for shrinking. */
export function arenaBytes(): u64 {
  return (<u64>Region.limit) << PAGE_SHIFT;
}
