// Hints that tell a search of the page bitmap where to look. Each word of the bitmap has a byte that is an upper bound
// on the longest free run that starts in that word, and every 16 bytes have a parent that bounds them all. A search
// that finds less than the bound lowers it, and freeing pages lifts it. So each free costs later searches one probe,
// however many holes the heap has.
//
// A bound is stored as its shortfall from `LONGEST`, so that zeroed memory rules nothing out. If a killed thread leaves
// a bound too low, the pages under it stay hidden until the next `refreshHints`.

import { Word } from '../sync/atomic';
import { HINT_LEVELS, Region } from './layout';

/** Longer runs count as this long. */
export const LONGEST: u32 = 255;

function shortfall(level: u32, index: u32): Word<u8> {
  return changetype<Word<u8>>(Region.pageHints + level * Region.hintLevelBytes + index);
}

export class Hints {
  /** The first bitmap word from `word` on in which a free run of `pages` may start, or at least `end` if none. */
  static next(word: u32, end: u32, pages: u32): u32 {
    const allowed = LONGEST - min(pages, LONGEST);
    let level: u32 = 0;
    let index = word;
    while (index << (level << 2) < end) {
      const family = v128.load(shortfall(level, index & ~15).address);
      const promising = i8x16.bitmask(i8x16.le_u(family, i8x16.splat(<i8>allowed)));
      const ahead = promising >> (index & 15);
      if (ahead) {
        index += ctz(ahead);
        if (level === 0) return index;
        level--;
        index <<= 4;
      } else {
        if (++level === HINT_LEVELS) break;
        index >>= 4;
        if (!promising && <u32>shortfall(level, index).loadUntraced() <= allowed) lowerParent(level, index);
        index++;
      }
    }
    return end;
  }

  /**
   * Lowers a word's bound. Pages may have been freed since the caller counted, so it must count again afterwards, and
   * call `lift` if it finds more.
   */
  @inline static lower(word: u32, pages: u32): void {
    shortfall(0, word).store(<u8>(LONGEST - pages));
  }

  /** Call after freeing pages. Pairs with the second count after `lower`: one of the two threads sees the other. */
  @inline static lift(word: u32): void {
    liftFrom(0, word);
  }

  static forget(): void {
    memory.fill(Region.pageHints, 0, HINT_LEVELS * Region.hintLevelBytes);
  }
}

function liftFrom(level: u32, index: u32): void {
  for (; level < HINT_LEVELS; level++, index >>= 4) {
    if (shortfall(level, index).loadUntraced()) shortfall(level, index).store(0);
  }
}

function leastOfChildren(level: u32, index: u32): u8 {
  let least: u8 = u8.MAX_VALUE;
  for (let child: u32 = 0; child < 16; child++)
    least = min(least, shortfall(level - 1, (index << 4) + child).loadUntraced());
  return least;
}

function lowerParent(level: u32, index: u32): void {
  const least = leastOfChildren(level, index);
  shortfall(level, index).store(least);
  if (leastOfChildren(level, index) < least) liftFrom(level, index);
}
