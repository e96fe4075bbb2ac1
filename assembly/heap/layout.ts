// Where things are. From address 0: the header, the thread slots, the allocator's tables, the
// scratch areas, and last the arena, which alone counts towards `maxBytes`. Fresh memory is zero,
// and zero is a valid state of every table, so formatting touches one page.

import { Layout, Scratch } from '../abi';
import { Word, word32, word64 } from '../sync/atomic';
import { Lock } from '../sync/lock';

export const LINE: u32 = 64;
export const PAGE_SHIFT: u32 = 11;
export const SLAB_SHIFT: u32 = 14;
export const SLAB_BYTES: u32 = 1 << SLAB_SHIFT;
export const SLAB_PAGES: u32 = 1 << (SLAB_SHIFT - PAGE_SHIFT);
export const SIZE_CLASSES: u32 = 33;

// The header, a cache line to each group of words that change together. The first line stays zero.
export const PILLOW: usize = Layout.Pillow;
const SETTINGS: usize = 64;
const EPOCH: usize = 128;
const MARKS: usize = 192;
const NAMES: usize = 256;
export const CLOSED_OBJECT: usize = Layout.ClosedObject;
export const EMPTY_DIRECTORY: usize = 768;
export const CLOSED_DIRECTORY: usize = 896;
export const EMPTY_SEGMENT: usize = 1024;
export const NAME_CHAINS: usize = 4096;
export const NAME_CHAIN_COUNT: u32 = 1024;

/** Written once, before any other thread can have the memory. */
@unmanaged
export class Settings {
  version: u32;
  maxThreads: u32;
  maxBytes: f64;
  lockTimeout: f64;
}

export class Header {
  @inline static get settings(): Settings {
    return changetype<Settings>(SETTINGS);
  }
  @inline static get epoch(): Word<u64> {
    return word64(EPOCH);
  }
  /** No thread slot from this index on has ever been used. */
  @inline static get slotsUsed(): Word<u32> {
    return word32(MARKS);
  }
  /** No page from this index on has ever been used. */
  @inline static get pagesUsed(): Word<u32> {
    return word32(MARKS + 4);
  }
  @inline static get namesLock(): Lock {
    return changetype<Lock>(NAMES);
  }
  /** Changes when an object is destroyed, telling threads to let go of it. */
  @inline static get destructions(): Word<u32> {
    return word32(NAMES + 4);
  }

  /** Tells the threads that listen that one has joined or left. */
  static announceChange(): void {
    word32(Layout.ComingsAndGoings).add(1);
    word32(Layout.ComingsAndGoings).notify(-1);
  }
}

/** Each thread's copy of the addresses that follow from the settings. */
export class Region {
  static pageBitmap: usize = 0;
  static roomBitmaps: usize = 0;
  static roomBitmapBytes: u32 = 0;
  static slabTable: usize = 0;
  static scratchAreas: usize = 0;
  static arena: usize = 0;
  static slabs: u32 = 0;
  /** This thread's scratch area. */
  static scratch: usize = 0;

  static locate(): void {
    const settings = Header.settings;
    const slabs = <u32>(<u64>settings.maxBytes >> SLAB_SHIFT);
    Region.pageBitmap = Layout.HeaderBytes + settings.maxThreads * Layout.ThreadSlotBytes;
    Region.roomBitmaps = Region.pageBitmap + roundUp(slabs, LINE);
    Region.roomBitmapBytes = <u32>roundUp(slabs, LINE) >> 3;
    Region.slabTable = roundUp(Region.roomBitmaps + SIZE_CLASSES * Region.roomBitmapBytes, LINE);
    Region.scratchAreas = roundUp(Region.slabTable + slabs * LINE, 4096);
    Region.arena = roundUp(Region.scratchAreas + settings.maxThreads * Scratch.Bytes, SLAB_BYTES);
    // At 4 GiB the regions above come out of the arena. The last slab stays unused, so that no
    // block's end wraps to 0.
    const available = ((<u64>memory.size()) << 16) - <u64>Region.arena;
    Region.slabs = min(slabs, <u32>(available >> SLAB_SHIFT) - 1);
  }
}

/** `unit` is a power of two. */
export function roundUp(size: usize, unit: usize): usize {
  return (size + unit - 1) & ~(unit - 1);
}

export function raise(mark: Word<u32>, value: u32): void {
  let seen = mark.load();
  while (seen < value && !mark.replace(seen, value)) seen = mark.load();
}
