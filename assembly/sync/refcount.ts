// The arithmetic of the reference count that the library offers its users.

import { Word } from './atomic';

/**
 * Adds `delta` to a reference count, unless the count is `floor` or less, or would overflow. Returns the previous count
 * either way. With a plain addition, a failed attempt would lift a count from zero for a moment, and another thread
 * could conclude that the object was still alive.
 */
export function adjustCount(count: Word<u32>, delta: i32, floor: u32): u32 {
  while (true) {
    const seen = count.load();
    if (seen <= floor || (delta > 0 && seen === u32.MAX_VALUE) || count.replace(seen, seen + delta)) return seen;
  }
}
