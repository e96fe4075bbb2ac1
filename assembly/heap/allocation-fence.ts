// While the compactor empties a window of pages, the allocation fence keeps new blocks out of that window. The fence is
// only advice: a thread that read it just before it went up may still put a block there, which the compactor then moves
// or works around. No block's safety depends on the fence.

import { Header, Region } from './layout';
import { countUsedPages } from './pages';

export class AllocationFence {
  /** True only in the compactor's thread, once that thread may allocate inside the window. */
  static isOpen: bool = false;

  /** The range of pages that the calling thread must keep out of, packed in one word. It may be empty. */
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
   * Releases the compactor's lock and takes down the fence, if the given thread holds that lock. If the thread stopped
   * with blocks in the spare pages, the fence stays for the next compactor, because the window may be the only room
   * that those blocks can return to.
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
