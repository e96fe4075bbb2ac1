// The layout of shared memory. From address 0 come the header, the thread slots, the table of names, the allocator's
// tables, the scratch areas, and last the arena, from which blocks are allocated. Fresh memory is zero, and zero is a
// valid state of every table, so formatting touches one page. The arena's pages are used like this:
//
//   0 ─▶ movable blocks          fixed blocks ◀─ limit │ for shrinking │ spare ─ end
//   ╰───────────────────────── maxBytes ───────────────────────────────╯

import { Layout, Scratch } from '../abi';
import { Word, word32, word64 } from '../sync/atomic';
import { Lock } from '../sync/lock';

/** The size of a cache line. */
export const LINE: u32 = 64;
export const PAGE_SHIFT: u32 = 11;
export const PAGE_BYTES: u32 = 1 << PAGE_SHIFT;
/** Each size class has two kinds of slab: one for movable blocks, and one for fixed blocks. */
export const SLAB_KINDS: u32 = 64;
/** The levels of the tree of hints over the page bitmap, in which a node has 16 children. */
export const HINT_LEVELS: u32 = 4;
/** The most places at which `Window.choose` lets a compaction window start. */
export const CHECKPOINTS: u32 = 4096;
/** Shrinking a table allocates before it frees, so this many pages are kept for it, or 1/16 of a small heap. */
const SHRINKING_PAGES: u32 = 32;

// Addresses in the header. Each group of words that change together has a cache line. The first line stays zero.
export const ZERO_WORD: usize = Layout.ZeroWord;
const SETTINGS: usize = 64;
const EPOCH: usize = Layout.Epoch;
const MARKS: usize = 192;
const NAMES: usize = 256;
const COMPACTOR: usize = 384;
const SERIALS: usize = 448;
const CLOCK: usize = 704;
export const CLOSED_OBJECT: usize = Layout.ClosedObject;
export const EMPTY_DIRECTORY: usize = 768;
export const CLOSED_DIRECTORY: usize = 896;
export const EMPTY_SEGMENT: usize = 1024;
export const SLAB_SIZES: usize = 2048;

/** Written once, before any other thread can have the memory. */
@unmanaged
export class Settings {
  version: u32;
  maxThreads: u32;
  maxBytes: f64;
  lockTimeout: f64;
  spansProcesses: bool;
}

export class Header {
  @inline static get settings(): Settings {
    return changetype<Settings>(SETTINGS);
  }
  @inline static get epoch(): Word<u64> {
    return word64(EPOCH);
  }
  /** The bits of the latest time that has certainly come; see cache/clock.ts. */
  @inline static get clock(): Word<u64> {
    return word64(CLOCK);
  }
  /** How many identities of records have been handed out. */
  @inline static get serials(): Word<u64> {
    return word64(SERIALS);
  }
  /** No thread slot from this index on has ever been used. */
  @inline static get slotsUsed(): Word<u32> {
    return word32(MARKS);
  }
  /** How many pages below `Region.limit` the zone of fixed blocks reaches. It is only a hint. */
  @inline static get fixedPages(): Word<u32> {
    return word32(MARKS + 4);
  }
  /** See allocation-fence.ts. */
  @inline static get fence(): Word<u64> {
    return word64(MARKS + 8);
  }
  /** See `HeapStat.Interruptions`. */
  @inline static get interruptions(): Word<u32> {
    return word32(MARKS + 16);
  }
  /** Held by the one thread that may move blocks. */
  @inline static get compactorLock(): Lock {
    return changetype<Lock>(COMPACTOR);
  }
  /** Not 0 from the moment that a window's blocks may go to the spare pages until they have been brought back. */
  @inline static get mustEmptySpare(): Word<u32> {
    return word32(COMPACTOR + 8);
  }
  /** The compactor raises this as it works, so that a waiter can tell a slow compactor from a stuck one. */
  @inline static get compactorProgress(): Word<u32> {
    return word32(COMPACTOR + 4);
  }
  @inline static get namesLock(): Lock {
    return changetype<Lock>(NAMES);
  }
  /** Raised when an object is destroyed, which tells other threads to close their handles to it. */
  @inline static get destructions(): Word<u32> {
    return word32(NAMES + 4);
  }

  /** Wakes the threads that listen for membership changes. Call it when a thread has joined or left. */
  static announceChange(): void {
    word32(Layout.MembershipChanges).add(1);
    word32(Layout.MembershipChanges).notify(-1);
  }
}

/** Each thread's copy of the addresses that follow from the settings. */
export class Region {
  static nameChains: usize = 0;
  /** A power of two. */
  static nameChainCount: u32 = 0;
  static pageBitmap: usize = 0;
  static pageHints: usize = 0;
  static hintLevelBytes: u32 = 0;
  static slabMarks: usize = 0;
  /** The sizes of one `Marks` set: of its summary alone, and of the whole set. */
  static summaryBytes: u32 = 0;
  static marksBytes: u32 = 0;
  static anchors: usize = 0;
  static pageNotes: usize = 0;
  static checkpoints: usize = 0;
  static scratchAreas: usize = 0;
  static arena: usize = 0;
  /** Every slab has at least 2^slabShift pages. The shift is lower in a small heap, which cannot afford large slabs. */
  static slabShift: u32 = 0;
  /** The size in bytes of a map's `KeyCount` block, less one; see map/layout/key-count.ts. */
  static keyCountMask: u32 = 0;
  // Page numbers, as in the diagram at the top of this file.
  static limit: u32 = 0;
  static spare: u32 = 0;
  static end: u32 = 0;
  /** This thread's scratch area. */
  static scratch: usize = 0;

  static locate(): void {
    const settings = Header.settings;
    const pages = <u32>(<u64>settings.maxBytes >> PAGE_SHIFT);
    const sparePages = (pages >> Layout.SpareShift) + (Layout.SpareBytes >> PAGE_SHIFT);
    const all = pages + sparePages;
    const magnitude = 31 - <i32>clz(pages);
    // The smallest slab has one page in a heap below 16 MiB, and eight pages from 64 MiB.
    Region.slabShift = min(max(magnitude - 12, 0), 3);
    // The table of names has a chain for every 16 KiB of heap, which is the room of a few maps or 85 atomics.
    Region.nameChainCount = 1 << max(magnitude - 3, 6);
    Region.hintLevelBytes = <u32>roundUp((all >> 6) + 1, LINE);
    Region.summaryBytes = ((all >> (Region.slabShift + 12)) + 1) << 3;
    Region.marksBytes = <u32>roundUp(Region.summaryBytes + (((all >> (Region.slabShift + 6)) + 1) << 3), LINE);

    // A `KeyCount` has a cache line for each thread, up to 16 lines, and never less than 8 bytes for each thread.
    const threads: u32 = 1 << (32 - clz(settings.maxThreads - 1));
    Region.keyCountMask = max<u32>(min<u32>(threads, 16) * LINE, threads << 3) - 1;

    Region.nameChains = Layout.HeaderBytes + settings.maxThreads * Layout.ThreadSlotBytes;
    Region.pageBitmap = Region.nameChains + (Region.nameChainCount << 2);
    Region.pageHints = Region.pageBitmap + (Region.hintLevelBytes << 3);
    Region.slabMarks = Region.pageHints + HINT_LEVELS * Region.hintLevelBytes;
    Region.anchors = Region.slabMarks + 2 * SLAB_KINDS * Region.marksBytes;
    Region.pageNotes = roundUp(Region.anchors + (all << 3), LINE);
    Region.checkpoints = roundUp(Region.pageNotes + all, LINE);
    Region.scratchAreas = roundUp(Region.checkpoints + ((CHECKPOINTS + 1) << 3), 4096);
    Region.arena = roundUp(Region.scratchAreas + settings.maxThreads * Scratch.Bytes, 4096);

    // Near 4 GiB the regions above and the spare pages come out of `maxBytes`. The last page stays
    // unused, so that no block's end wraps to 0.
    const available = ((<u64>memory.size()) << 16) - <u64>Region.arena;
    Region.end = min(all, <u32>(available >> PAGE_SHIFT) - 1);
    Region.spare = Region.end - sparePages;
    Region.limit = Region.spare - min(SHRINKING_PAGES, pages >> 4);
  }

  @inline static pageOf(block: usize): u32 {
    return <u32>((block - Region.arena) >> PAGE_SHIFT);
  }
  @inline static addressOf(page: u32): usize {
    return Region.arena + ((<usize>page) << PAGE_SHIFT);
  }
}

/** `unit` is a power of two. */
export function roundUp(size: usize, unit: usize): usize {
  return (size + unit - 1) & ~(unit - 1);
}

export function storeMax(mark: Word<u32>, value: u32): void {
  let seen = mark.load();
  while (seen < value && !mark.replace(seen, value)) seen = mark.load();
}
