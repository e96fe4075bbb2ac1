// Claimed pages form spans: a run that is one large block, or a slab of small blocks of one size.
// A span's whole state is one 64-bit anchor, after Maged Michael's lock-free allocator, so taking or
// returning a block is one compare-and-swap:
//
//   bits 0-14   a slab's first free offset; with FRESH, all blocks from there on are free
//   bits 15-25  its blocks in use; for a run, bits 0-25 are its length in pages
//   bits 26-31  the kind: a size class, or 0 for a run, and whether the blocks are fixed
//   bits 32-63  a version, against ABA on the free list
//
// Nobody owns a slab. A thread only remembers where it last allocated, so an idle or dead thread
// holds no memory, and the thread that frees a slab's last block returns its pages to the pool.

import { Word, word32 } from '../sync/atomic';
import { CHECKED } from '../sync/check';
import { FIXED, SizeClass } from './classes';
import { PAGE_SHIFT, Region } from './layout';
import { Marks } from './marks';
import { releasePages } from './pages';

export const FRESH: u32 = 1;
const HEAD_MASK: u64 = 0x7fff;
const ONE_USED: u64 = 1 << 15;
const KIND_SHIFT: u32 = 26;
const ONE_VERSION: u64 = 0x1_0000_0000;
/** Each page has a note of one byte. These bits of it say how many pages back the page's slab starts. */
const DISTANCE: u8 = 15;
/** Set in the note of a span's first page if the compactor has failed to move the span's blocks. */
const STUCK: u8 = 16;

export class Anchor {
  @inline static head(anchor: u64): u32 {
    return <u32>(anchor & HEAD_MASK);
  }
  @inline static used(anchor: u64): u32 {
    return (<u32>anchor >> 15) & 0x7ff;
  }
  @inline static kind(anchor: u64): u32 {
    return <u32>anchor >> KIND_SHIFT;
  }
  @inline static isSlab(anchor: u64): bool {
    return (Anchor.kind(anchor) & (FIXED - 1)) !== 0;
  }
  /** The span's length in pages, or 0 for the anchor of a page at which no span starts. */
  @inline static pages(anchor: u64): u32 {
    if (Anchor.isSlab(anchor)) return SizeClass.slabBytes(Anchor.kind(anchor)) >> PAGE_SHIFT;
    return <u32>anchor & ((1 << KIND_SHIFT) - 1);
  }
  @inline static isFull(anchor: u64): bool {
    const kind = Anchor.kind(anchor);
    return (Anchor.head(anchor) & ~FRESH) + SizeClass.blockBytes(kind) > SizeClass.slabBytes(kind);
  }
}

function noteOf(page: u32): Word<u8> {
  return changetype<Word<u8>>(Region.pageNotes + page);
}

/** A reference to a span is the address of its anchor. */
@unmanaged
export class Span {
  @inline static at(page: u32): Span {
    return changetype<Span>(Region.anchors + (page << 3));
  }
  /** The span of a page that is in a slab or starts a run. For any other page the result is an arbitrary span. */
  @inline static around(page: u32): Span {
    return Span.at(page - (noteOf(page).loadUntraced() & DISTANCE));
  }
  @inline static holding(block: usize): Span {
    return Span.around(Region.pageOf(block));
  }
  /** The slab that a mark in a `Marks` set stands for, provided that the mark is up to date. */
  @inline static marked(index: u32): Span {
    return Span.around(((index + 1) << Region.slabShift) - 1);
  }

  @inline get page(): u32 {
    return <u32>(changetype<usize>(this) - Region.anchors) >> 3;
  }
  @inline get mark(): u32 {
    return this.page >> Region.slabShift;
  }
  @inline get start(): usize {
    return Region.addressOf(this.page);
  }
  @inline get anchor(): Word<u64> {
    return changetype<Word<u64>>(this);
  }

  // Whether the compactor should avoid this span in choosing a window. The flag lasts no longer than the span.
  @inline get isStuck(): bool {
    return (noteOf(this.page).loadUntraced() & STUCK) !== 0;
  }
  setStuck(isStuck: bool): void {
    if (isStuck) noteOf(this.page).or(STUCK);
    else noteOf(this.page).and(DISTANCE);
  }

  /** Turns freshly claimed pages into a slab of that kind or a run, and returns the first block. */
  open(kind: u32, pages: u32): usize {
    const isSlab = (kind & (FIXED - 1)) !== 0;
    for (let index: u32 = 0, end = isSlab ? pages : 1; index < end; index++) {
      if (noteOf(this.page + index).loadUntraced() !== <u8>index) noteOf(this.page + index).poke(<u8>index);
    }
    let version = this.anchor.load() + ONE_VERSION;
    // The checked build starts the version just short of wrapping, so that tests cover the wrap.
    if (CHECKED && version === ONE_VERSION) version = -3 * ONE_VERSION;
    const contents = isSlab ? ONE_USED | SizeClass.blockBytes(kind) | FRESH : <u64>pages;
    this.anchor.store(version | (kind << KIND_SHIFT) | contents);
    if (isSlab) Marks.notFull(kind).add(this.mark);
    return this.start;
  }

  /** Allocates a block from this slab. Returns 0 if the slab is full, or is no longer a slab of that kind. */
  take(kind: u32): usize {
    while (true) {
      const anchor = this.anchor.load();
      if (Anchor.kind(anchor) !== kind || Anchor.isFull(anchor)) return 0;
      const head = Anchor.head(anchor);
      const block = this.start + (head & ~FRESH);
      // If another thread has taken the block, its link is garbage, and the version has moved on.
      const next = head & FRESH ? head + SizeClass.blockBytes(kind) : word32(block).load();
      const taken = ((anchor & ~HEAD_MASK) + ONE_VERSION + ONE_USED) | (next & HEAD_MASK);
      if (this.anchor.replace(anchor, taken)) return block;
    }
  }

  /** Frees a block of this span. Freeing the last block returns the span's pages to the pool. */
  give(block: usize): void {
    let anchor: u64;
    while (true) {
      anchor = this.anchor.load();
      if (!Anchor.isSlab(anchor) || Anchor.used(anchor) === 1) {
        if (!this.anchor.replace(anchor, anchor & ~(ONE_VERSION - 1))) continue;
        releasePages(this.page, Anchor.pages(anchor));
        return;
      }
      // The swap publishes the link; it pairs with the load of the anchor in `take`.
      word32(block).poke(Anchor.head(anchor));
      const given = ((anchor & ~HEAD_MASK) + ONE_VERSION - ONE_USED) | (block - this.start);
      if (this.anchor.replace(anchor, given)) break;
    }
    const kind = Anchor.kind(anchor);
    if (Anchor.isFull(anchor)) Marks.notFull(kind).add(this.mark);
    // A slab is marked as roomy when its use falls to 13/16. Every full slab is above that threshold.
    const roomy = (SizeClass.slabBytes(kind) >> 4) * 13;
    const usedBytes = Anchor.used(anchor) * SizeClass.blockBytes(kind);
    if (usedBytes > roomy && usedBytes - SizeClass.blockBytes(kind) <= roomy) Marks.roomy(kind).add(this.mark);
  }
}
