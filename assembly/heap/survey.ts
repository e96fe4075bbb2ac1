// Surveys of all spans, which count the bytes in use and choose the window of pages that the compactor will empty.
// Other threads go on allocating during a survey, so every result is an estimate.

import { FIXED, SizeClass } from './classes';
import { Hints } from './hints';
import { CHECKPOINTS, Header, PAGE_BYTES, PAGE_SHIFT, Region } from './layout';
import { Marks } from './marks';
import { countUsedPages, nextPage } from './pages';
import { Anchor, Span } from './span';

/** The most bytes that the compactor copies to gain one byte. So it gives up when about 7/8 of the heap is in use. */
const MAX_COST: u32 = 7;

/** Visits spans in order. A claimed page that belongs to no span, as a kill can leave, counts as immovable. */
export class Spans {
  static page: u32 = 0;
  static end: u32 = 0;
  static anchor: u64 = 0;

  /**
   * Moves to the first span from page `from` on; pass `Spans.end` to continue. Returns false if there is none before
   * `to`, and `Spans.page` is then `to`.
   */
  static next(from: u32, to: u32): bool {
    Spans.page = nextPage(from, to, true);
    if (Spans.page === to) return false;
    Spans.anchor = Span.at(Spans.page).anchor.loadUntraced();
    Spans.end = Spans.page + max<u32>(1, Anchor.pages(Spans.anchor));
    return true;
  }

  @inline static get bytes(): u32 {
    return (Spans.end - Spans.page) << PAGE_SHIFT;
  }
  static get usedBytes(): u32 {
    if (!Anchor.isSlab(Spans.anchor)) return Spans.bytes;
    return Anchor.used(Spans.anchor) * SizeClass.blockBytes(Anchor.kind(Spans.anchor));
  }
  /** The room that the span's blocks would take elsewhere, including their share of a slab's unusable end. */
  static get packedBytes(): u32 {
    if (!Anchor.isSlab(Spans.anchor)) return Spans.bytes;
    return (Anchor.used(Spans.anchor) * Spans.bytes) / (Spans.bytes / SizeClass.blockBytes(Anchor.kind(Spans.anchor)));
  }
  @inline static get isFixed(): bool {
    return (Anchor.kind(Spans.anchor) & FIXED) !== 0;
  }
  static get staysPut(): bool {
    return Spans.isFixed || Anchor.pages(Spans.anchor) === 0 || Span.at(Spans.page).isStuck;
  }
}

/** The bytes of all allocated blocks. Exact when no thread is allocating or freeing. */
export function usedBytes(): u64 {
  let bytes: u64 = 0;
  for (let page: u32 = 0; Spans.next(page, Region.end); page = Spans.end) bytes += Spans.usedBytes;
  return bytes;
}

/** Restores the hints and marks that killed threads have lost, and lets the zone of fixed blocks shrink. */
export function refreshHints(forgetStuck: bool): void {
  Hints.forget();
  let edge = Region.limit;
  for (let page: u32 = 0; Spans.next(page, Region.end); page = Spans.end) {
    const span = Span.at(Spans.page);
    const anchor = Spans.anchor;
    if (Spans.isFixed) edge = min(edge, Spans.page);
    if (Anchor.isSlab(anchor) && !Anchor.isFull(anchor)) Marks.notFull(Anchor.kind(anchor)).add(span.mark);
    if (forgetStuck && span.isStuck) span.setStuck(false);
  }
  Header.fixedPages.store(Region.limit - edge);
}

/** A page at which a window may start. `before` is the live bytes between the last immovable span and that page. */
@unmanaged
class Checkpoint {
  page: u32;
  before: u32;

  @inline static at(index: u32): Checkpoint {
    return changetype<Checkpoint>(Region.checkpoints + (index << 3));
  }
  @inline set(page: u32, before: u32): void {
    this.page = page;
    this.before = before;
  }
  @inline gainUpTo(page: u32, before: u32, optimistic: bool): u32 {
    return ((page - this.page) << PAGE_SHIFT) - (optimistic ? 0 : before - this.before);
  }
}

/** The pages that the compactor is to empty. Only the holder of the compactor's lock may use this class. */
export class Window {
  static from: u32 = 0;
  static to: u32 = 0;
  /** The bytes that stay free in one piece, even if all of the window's blocks have to come back. */
  static gain: u32 = 0;

  /** A compaction has to visit every table, so it tries to free this many pages beyond those that are wanted. */
  @inline private static get batchPages(): u32 {
    return max<u32>(Region.limit >> 7, 32);
  }

  /**
   * Chooses the window that gains `pages` plus `batchPages` with the least copying, or else the window that gains the
   * most. The window's blocks must all fit in the spare pages. Returns false if no window is worth the work.
   *
   * Such a window exists up to 70% use. The spare pages are 1/32 of the heap. Cut the heap into pieces that each hold
   * just too much for them: unless one of the pieces has 1% of the heap free, 75% is in use.
   *
   * An `optimistic` choice assumes instead that all blocks will find holes elsewhere, however many they are.
   */
  static choose(pages: u32, optimistic: bool): bool {
    const wanted = pages << PAGE_SHIFT;
    const target = <u32>min<u64>((<u64>(pages + Window.batchPages)) << PAGE_SHIFT, u32.MAX_VALUE);
    const sparePages = Region.end - Region.spare - countUsedPages(Region.spare, Region.end);
    const budget = optimistic ? u32.MAX_VALUE : (sparePages - (sparePages >> 6)) << PAGE_SHIFT;
    const stride = Region.limit / CHECKPOINTS + 1;
    let cost: u32 = 0;
    let largestHole: u32 = 0;
    let before: u32 = 0;
    let first: u32 = 0;
    let last: u32 = 0;
    Window.gain = 0;
    Checkpoint.at(0).set(0, 0);
    for (let page: u32 = 0; ; page = Spans.end) {
      const isSpan = Spans.next(page, Region.limit);
      const to = Spans.page;
      largestHole = max(largestHole, (to - min(page, to)) * PAGE_BYTES);
      for (; first < last; first++) {
        const fits = before - Checkpoint.at(first).before <= budget;
        if (fits && Checkpoint.at(first + 1).gainUpTo(to, before, optimistic) < target) break;
      }
      const start = Checkpoint.at(first);
      const gain = start.gainUpTo(to, before, optimistic);
      const live = before - start.before;
      const extraGain = <i64>min(gain, target) - <i64>min(Window.gain, target);
      if (live <= budget && (extraGain > 0 || (extraGain === 0 && live < cost))) {
        Window.from = start.page;
        Window.to = to;
        Window.gain = gain;
        cost = live;
      }
      if (!isSpan || Spans.end >= Region.limit) break;
      if (Spans.staysPut) {
        before = first = last = 0;
        Checkpoint.at(0).set(Spans.end, 0);
      } else {
        before += Spans.packedBytes;
        if (Spans.end - Checkpoint.at(last).page >= stride) Checkpoint.at(++last).set(Spans.end, before);
      }
    }
    if (optimistic) return Window.gain >= wanted;
    // A window that gains less than is wanted is useful only as a step, so it must widen the largest hole.
    const profit = Window.gain >= wanted ? Window.gain : Window.gain - min(Window.gain, largestHole);
    return profit > 0 && profit >= cost / MAX_COST;
  }

  /**
   * Chooses as the window the zone of fixed blocks, plus room for the zone to grow by `pages` and `batches` times
   * `batchPages`. If spans that cannot move leave too little room at the zone's edge, the window reaches below them.
   */
  static chooseZone(pages: u32, batches: u32): void {
    const edge = Region.limit - Header.fixedPages.load();
    const wanted = pages + batches * Window.batchPages;
    let lowest = edge;
    let floor: u32 = 0;
    for (let page: u32 = 0; ; page = Spans.end) {
      const isSpan = Spans.next(page, edge);
      if (isSpan && !Spans.staysPut && Spans.end - Spans.page <= Region.end - Region.spare) continue;
      if (Spans.page >= floor + pages) lowest = Spans.page - min(wanted, Spans.page - floor);
      if (!isSpan) break;
      floor = Spans.end;
    }
    Window.from = lowest;
    Window.to = Region.limit;
    for (let page: u32 = 0; Spans.next(page, lowest); page = Spans.end) {
      if (Spans.end > lowest) Window.from = Spans.page;
    }
  }

  /** Whether the window still has spans that should have moved. `giveUp` marks them for later windows to avoid. */
  static hasStragglers(giveUp: bool): bool {
    let found = false;
    for (let page = Window.from; Spans.next(page, Window.to); page = Spans.end) {
      if (Spans.staysPut) continue;
      if (!giveUp) return true;
      Span.at(Spans.page).setStuck(true);
      found = true;
    }
    return found;
  }
}
