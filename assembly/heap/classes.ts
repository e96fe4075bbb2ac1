// The sizes of small blocks, and of the slabs that hold them.

import { PAGE_BYTES, PAGE_SHIFT, Region, SLAB_SIZES } from './layout';

export const MAX_SMALL_BYTES: u32 = 4096;
/** A slab's kind is its size class, from 1 to 31, plus this bit if its blocks never move. */
export const FIXED: u32 = 32;

export class SizeClass {
  /** The class for a size. Classes rise in steps of 8 bytes from 16 to 64, and then in four steps to each doubling. */
  @inline static of(bytes: u32): u32 {
    if (bytes <= 64) return max<u32>(2, (bytes + 7) >> 3) - 1;
    const magnitude = 31 - clz(bytes - 1);
    return 8 + ((magnitude - 6) << 2) + (((bytes - 1) >> (magnitude - 2)) & 3);
  }

  @inline static blockBytes(kind: u32): u32 {
    return load<u16>((kind & (FIXED - 1)) << 2, SLAB_SIZES);
  }
  @inline static slabBytes(kind: u32): u32 {
    return load<u16>((kind & (FIXED - 1)) << 2, SLAB_SIZES + 2);
  }

  /**
   * Gives each class the smallest slab that its blocks fill with little left over. A heap below 1 MiB accepts more left
   * over, because there large half-empty slabs would waste more.
   */
  static format(): void {
    const wasteShift: u32 = Region.spare < 1 << (20 - PAGE_SHIFT) ? 3 : 5;
    for (let sizeClass: u32 = 1; sizeClass < FIXED; sizeClass++) {
      const bytes = sizeClass < 8 ? (sizeClass + 1) << 3 : (5 + (sizeClass & 3)) << (2 + (sizeClass >> 2));
      let slabBytes = PAGE_BYTES << Region.slabShift;
      while (slabBytes % bytes > slabBytes >> wasteShift) slabBytes += PAGE_BYTES;
      store<u32>(sizeClass << 2, bytes | (slabBytes << 16), SLAB_SIZES);
    }
  }
}
