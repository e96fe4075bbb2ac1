// A slab is 16 KiB of blocks of one size. Its whole state is one 64-bit anchor, after Maged
// Michael's lock-free allocator, so taking or returning a block is one compare-and-swap:
//
//   bits 0-15   the first free block's offset; with FRESH, all blocks from there on are free
//   bits 16-26  blocks in use
//   bits 27-32  the size class, or 0 where these pages are not a slab
//   bits 33-63  a version, against ABA on the free list
//
// Nobody owns a slab. A thread only remembers where it last allocated, so an idle or dead thread
// holds no memory, and the thread that frees a slab's last block returns its pages to the pool.

import { Word, word32, word64 } from '../sync/atomic';
import { CHECKED } from '../sync/check';
import { LINE, Region, SLAB_BYTES, SLAB_PAGES, SLAB_SHIFT } from './layout';
import { releasePages } from './pages';

export const FRESH: u32 = 1;
export const MAX_SMALL_BYTES: u32 = 4096;
const HEAD_MASK: u64 = 0xffff;
const ONE_USED: u64 = 1 << 16;
const CLASS_SHIFT: u64 = 27;
const ONE_VERSION: u64 = 0x2_0000_0000;
/** A slab is advertised as having room when its use falls to this. Every full slab is above it. */
const ROOMY_BYTES: u32 = (SLAB_BYTES / 16) * 13;

/** Steps of 8 bytes from 16 to 64, then four steps to each doubling. */
export function classOf(bytes: u32): u32 {
  if (bytes <= 64) return max<u32>(2, (bytes + 7) >> 3);
  const magnitude = 31 - clz(bytes - 1);
  return 9 + ((magnitude - 6) << 2) + (((bytes - 1) >> (magnitude - 2)) & 3);
}

export function classBytes(sizeClass: u32): u32 {
  if (sizeClass <= 8) return sizeClass << 3;
  return (5 + ((sizeClass - 9) & 3)) << (4 + ((sizeClass - 9) >> 2));
}

export class Anchor {
  @inline static head(anchor: u64): u32 {
    return <u32>(anchor & HEAD_MASK);
  }
  @inline static used(anchor: u64): u32 {
    return (<u32>anchor >> 16) & 0x7ff;
  }
  @inline static sizeClass(anchor: u64): u32 {
    return <u32>(anchor >> CLASS_SHIFT) & 63;
  }
}

/** Each size class has a bitmap of the slabs that probably have room. It is only a hint. */
export function roomWord(sizeClass: u32, slab: u32): Word<u64> {
  return word64(Region.roomBitmaps + sizeClass * Region.roomBitmapBytes + ((slab >> 6) << 3));
}

/** A line of the slab table. It describes 16 KiB of the arena, be that a slab or pages of runs. */
@unmanaged
export class Slab {
  @inline static at(index: u32): Slab {
    return changetype<Slab>(Region.slabTable + index * LINE);
  }
  @inline static holding(block: usize): Slab {
    return Slab.at(<u32>((block - Region.arena) >> SLAB_SHIFT));
  }

  @inline get index(): u32 {
    return <u32>(changetype<usize>(this) - Region.slabTable) / LINE;
  }
  @inline get start(): usize {
    return Region.arena + ((<usize>this.index) << SLAB_SHIFT);
  }
  @inline get anchor(): Word<u64> {
    return changetype<Word<u64>>(this);
  }
  /** The length of the run that starts at this page. */
  @inline runPages(page: u32): Word<u32> {
    return word32(changetype<usize>(this) + 8 + ((page & (SLAB_PAGES - 1)) << 2));
  }

  /** Turns freshly claimed pages into a slab, and returns its first block. */
  open(sizeClass: u32): usize {
    let version = this.anchor.load() + ONE_VERSION;
    // The checked build starts just short of wrapping.
    if (CHECKED && version === ONE_VERSION) version = -3 * ONE_VERSION;
    const head = classBytes(sizeClass) | FRESH;
    this.anchor.store(version | ((<u64>sizeClass) << CLASS_SHIFT) | ONE_USED | head);
    return this.start;
  }

  /** A block, or 0 if this is a full slab, or no longer a slab of that class. */
  take(sizeClass: u32): usize {
    const bytes = classBytes(sizeClass);
    while (true) {
      const anchor = this.anchor.load();
      const head = Anchor.head(anchor);
      const offset = head & ~FRESH;
      if (Anchor.sizeClass(anchor) !== sizeClass || offset + bytes > SLAB_BYTES) return 0;
      const block = this.start + offset;
      // If another thread has taken the block, its link is garbage, and the version has moved on.
      const next = head & FRESH ? head + bytes : word32(block).load();
      const taken = ((anchor & ~HEAD_MASK) + ONE_VERSION + ONE_USED) | (next & HEAD_MASK);
      if (this.anchor.replace(anchor, taken)) return block;
    }
  }

  give(block: usize): void {
    let anchor: u64;
    while (true) {
      anchor = this.anchor.load();
      if (Anchor.used(anchor) === 1) {
        if (!this.anchor.replace(anchor, anchor & ~(ONE_VERSION - 1))) continue;
        releasePages(this.index * SLAB_PAGES, SLAB_PAGES);
        return;
      }
      // The swap publishes the link; it pairs with the load of the anchor in `take`.
      word32(block).poke(Anchor.head(anchor));
      const given = ((anchor & ~HEAD_MASK) + ONE_VERSION - ONE_USED) | (block - this.start);
      if (this.anchor.replace(anchor, given)) break;
    }
    const sizeClass = Anchor.sizeClass(anchor);
    const bytes = classBytes(sizeClass);
    const usedBytes = Anchor.used(anchor) * bytes;
    if (usedBytes > ROOMY_BYTES && usedBytes - bytes <= ROOMY_BYTES) {
      roomWord(sizeClass, this.index).or((<u64>1) << this.index);
    }
  }
}
