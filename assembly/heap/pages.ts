// The common pool: one bit for each 2 KiB page of the arena. A run is claimed by compare-and-swap,
// one word of the bitmap at a time, so there is no lock for a killed thread to leave behind.

import { Invariant } from '../invariants';
import { Word, word64 } from '../sync/atomic';
import { Check } from '../sync/check';
import { Header, Region, raise, roundUp } from './layout';

export const NO_PAGE: u32 = u32.MAX_VALUE;
/**
 * First fit keeps the touched memory small, but starting from page 0 each time would cost a scan of
 * the whole bitmap. So a search starts where the last one ended, except this often.
 */
const FULL_SEARCH_EVERY: u32 = 16;

let searchFrom: u32 = 0;
let searches: u32 = 0;

export function bitmapWord(page: u32): Word<u64> {
  return word64(Region.pageBitmap + ((page >> 6) << 3));
}

/** The bits of the pages from `page` up to `end` that share its word. */
function maskOf(page: u32, end: u32): u64 {
  const count = min(end - page, 64 - (page & 63));
  return (u64.MAX_VALUE >> (64 - count)) << (page & 63);
}

/** The first page from `page` on that is in use (or free), or `end` if there is none before it. */
export function nextPage(page: u32, end: u32, used: bool): u32 {
  for (; page < end; page = (page | 63) + 1) {
    const word = bitmapWord(page).load();
    const wanted = (used ? word : ~word) >> (page & 63);
    if (wanted) return min(page + <u32>ctz(wanted), end);
  }
  return end;
}

function tryClaim(first: u32, end: u32): bool {
  raise(Header.pagesUsed, end);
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

function claimFrom(page: u32, limit: u32, count: u32, alignment: u32): u32 {
  while (true) {
    page = <u32>roundUp(nextPage(page, limit, false), alignment);
    const end = page + count;
    if (end > limit) return NO_PAGE;
    const obstacle = nextPage(page, end, true);
    if (obstacle < end) page = obstacle + 1;
    else if (tryClaim(page, end)) return page;
  }
}

/** Claims a run that ends at or before the page `limit`. */
export function claimPages(count: u32, alignment: u32, limit: u32): u32 {
  if (++searches % FULL_SEARCH_EVERY === 0) searchFrom = 0;
  const start = searchFrom;
  let page = claimFrom(start, limit, count, alignment);
  if (page === NO_PAGE && start > 0) page = claimFrom(0, limit, count, alignment);
  if (page !== NO_PAGE) searchFrom = page;
  return page;
}

/** Pairs with the compare-and-swap in `tryClaim`: the next owner's stores follow all of ours. */
export function releasePages(first: u32, count: u32): void {
  const end = first + count;
  for (let page = first; page < end; page = (page | 63) + 1) {
    const mask = maskOf(page, end);
    const before = bitmapWord(page).and(~mask);
    Check.that((before & mask) === mask, Invariant.PagesAreClaimed, page);
  }
  searchFrom = min(searchFrom, first);
}

export function countUsedPages(): u32 {
  let count: u32 = 0;
  for (let page: u32 = 0, end = Header.pagesUsed.load(); page < end; page += 64) {
    count += <u32>popcnt(bitmapWord(page).load());
  }
  return count;
}
