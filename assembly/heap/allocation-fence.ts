// While the compactor empties a window of pages, a fence keeps new blocks out of it. The fence is
// advice: a thread that looked just before it went up may still put a block there, which the compactor
// then moves or works around. No block's safety depends on it.

import { Header, Region } from './layout';
import { countUsedPages } from './pages';

export class AllocationFence {
  /** Set in the compactor once the window is its own to fill. */
  static isOpen: bool = false;

  /** The window that the calling thread must keep out of, which may be empty. */
  @inline static get window(): u64 {
    return AllocationFence.isOpen ? 0 : Header.fence.loadUntraced();
  }
  @inline static from(window: u64): u32 {
    return <u32>window;
  }
  @inline static to(window: u64): u32 {
    return <u32>(window >> 32);
  }
  @inline static encloses(window: u64, page: u32): bool {
    return page >= AllocationFence.from(window) && page < AllocationFence.to(window);
  }

  static setLocked(from: u32, to: u32): void {
    AllocationFence.isOpen = false;
    Header.fence.store(((<u64>to) << 32) | from);
  }

  /**
   * Frees the compactor's lock, if the given thread has it. If that was stopped with blocks in the spare pages,
   * the fence stays for the next compactor: the window may be the only room that they have.
   */
  static releaseFrom(thread: u32): void {
    if (Header.compactorLock.holder !== thread) return;
    if (!Header.mustEmptySpare.load() || !countUsedPages(Region.spare, Region.end)) {
      Header.fence.store(0);
      Header.mustEmptySpare.store(0);
    }
    Header.compactorLock.releaseFrom(thread);
  }
}
