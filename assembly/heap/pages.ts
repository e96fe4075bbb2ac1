// The pool of free pages: a bitmap with one bit for each 2 KiB page of the arena. A run of pages is claimed by
// compare-and-swap, one word of the bitmap at a time, so there is no lock for a killed thread to leave behind. The
// lowest run that fits is taken, which keeps the touched memory small and the free pages together.

import { Invariant } from '../invariants';
import { Word, word64 } from '../sync/atomic';
import { Check } from '../sync/check';
import { Hints, LONGEST } from './hints';
import { Region } from './layout';

export const NO_PAGE: u32 = u32.MAX_VALUE;

function bitmapWord(page: u32): Word<u64> {
  return word64(Region.pageBitmap + ((page >> 6) << 3));
}

/** The bits, in the bitmap word of `page`, of the pages from `page` up to `end`. */
function maskOf(page: u32, end: u32): u64 {
  const count = min(end - page, 64 - (page & 63));
  return (u64.MAX_VALUE >> (64 - count)) << (page & 63);
}

/** The first page from `page` on that is in use, or free if `used` is false. Returns `end` if there is none. */
export function nextPage(page: u32, end: u32, used: bool): u32 {
  for (; page < end; page = (page | 63) + 1) {
    const word = bitmapWord(page).loadUntraced();
    const wanted = (used ? word : ~word) >> (page & 63);
    if (wanted) return min(page + <u32>ctz(wanted), end);
  }
  return end;
}

/** Claims all of the pages from `first` up to `end`, or none. */
export function tryClaim(first: u32, end: u32): bool {
  for (let page = first; page < end; ) {
    const mask = maskOf(page, end);
    const seen = bitmapWord(page).load();
    if (seen & mask) {
      releasePages(first, page - first);
      return false;
    }
    if (bitmapWord(page).replace(seen, seen | mask)) page = (page | 63) + 1;
  }
  return true;
}

/** The longest free run that starts in a word, up to `LONGEST`. */
function longestIn(word: u32): u32 {
  const end = min((word + 1) << 6, Region.end);
  let longest: u32 = 0;
  for (let page = nextPage(word << 6, end, false); page < end; ) {
    const nextUsed = nextPage(page, min(page + LONGEST, Region.end), true);
    longest = max(longest, nextUsed - page);
    page = nextPage(nextUsed, end, false);
  }
  return longest;
}

/** Claims the lowest run of `count` free pages between `from` and `to`. Returns its first page, or `NO_PAGE`. */
export function claimPages(count: u32, from: u32, to: u32): u32 {
  if (from + count > to) return NO_PAGE;
  const lastStart = to - count;
  for (let page = from; page <= lastStart; ) {
    const word = Hints.next(page >> 6, (lastStart >> 6) + 1, count);
    const end = min((word + 1) << 6, lastStart + 1);
    for (page = max(page, word << 6); page < end; ) {
      page = nextPage(page, end, false);
      if (page === end) break;
      const nextUsed = nextPage(page, page + count, true);
      if (nextUsed < page + count) page = nextUsed + 1;
      else if (tryClaim(page, page + count)) return page;
    }
    if (word << 6 >= end) break;
    const longest = longestIn(word);
    if (longest >= min(count, LONGEST)) continue;
    Hints.lower(word, longest);
    if (longestIn(word) > longest) Hints.lift(word);
  }
  return NO_PAGE;
}

/**
 * Frees a run of pages. Pairs with the compare-and-swap in `tryClaim`, so the next owner's stores follow all those of
 * the calling thread.
 */
export function releasePages(first: u32, count: u32): void {
  const end = first + count;
  for (let page = first; page < end; page = (page | 63) + 1) {
    const mask = maskOf(page, end);
    const before = bitmapWord(page).and(~mask);
    Check.that((before & mask) === mask, Invariant.PagesAreClaimed, page);
  }
  for (let page = first; page < end; page = (page | 63) + 1) Hints.lift(page >> 6);
  // A run that starts in an earlier word may have grown too.
  for (let start = first & ~63; start > 0 && first - start < LONGEST; start -= 64) {
    if (nextPage(start - 1, first, true) < first) return;
    Hints.lift((start >> 6) - 1);
  }
}

export function countUsedPages(from: u32, to: u32): u32 {
  let count: u32 = 0;
  for (let page = from; page < to; page = (page | 63) + 1) {
    count += <u32>popcnt(bitmapWord(page).loadUntraced() & maskOf(page, to));
  }
  return count;
}
