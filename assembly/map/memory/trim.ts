// The core's part in giving free pages back to the operating system. The system zeroes what it is given, so a run of
// pages is first claimed, as a block that only this thread knows. The bindings make the system call, and then release
// the run. The block is noted in the journal, so recovery frees it if the thread stops in between.
//
// Meanwhile the thread holds the compactor's lock and keeps a fence up. So no compaction takes the run for a block that
// cannot move, and a writer that finds no room waits for the lock instead of reporting a full heap.

import { Status } from '../../abi';
import { AllocationFence } from '../../heap/allocation-fence';
import { Epoch } from '../../heap/epoch';
import { Header, PAGE_SHIFT, Region, roundUp } from '../../heap/layout';
import { nextPage, tryClaim } from '../../heap/pages';
import { Registers } from '../../heap/scratch';
import { Span } from '../../heap/span';
import { Self } from '../../sync/self';
import { Journal, takeNoted } from '../recovery/journal';
import { helpBlocker } from '../recovery/takeover';
import { noteProgress } from './evacuate';

/** The most pages in a claimed run, or 1/64 of a small heap. It bounds a writer's wait, and what a kill can leak. */
const MAX_RUN_PAGES: u32 = 128;

/**
 * Claims the first run of free memory between two addresses that consists of whole system pages of `unit` bytes, a
 * power of two. After `Status.Present`, the report has the run's address and its size, and `trimRelease` must be the
 * thread's next call. Returns `Status.Absent` if there is no such run, and `Status.Busy` if `Self.blocker` has the
 * compactor's lock.
 */
export function trimClaim(from: f64, to: f64, unit: u32): Status {
  const unitPages = unit >> PAGE_SHIFT;
  const mostPages = max(min(MAX_RUN_PAGES, Region.limit >> 6), unitPages);
  // Adding `skew` to a page's number gives a multiple of `unitPages` exactly if the page starts a system page.
  const skew = <u32>(Region.arena >> PAGE_SHIFT);
  const end = pageAt(to);
  for (let page = nextPage(pageAt(from), end, false); page < end; page = nextPage(page, end, false)) {
    const first = <u32>roundUp(page + skew, unitPages) - skew;
    if (first >= end) break;
    const count = (nextPage(first, min(first + mostPages, end), true) - first) & ~(unitPages - 1);
    page = first + max<u32>(count, 1);
    if (count === 0) continue;
    if (!lock()) return Status.Busy;
    if (tryClaim(first, first + count)) {
      const block = Span.at(first).open(0, count);
      Journal.current.staged.poke(<u32>block);
      Registers.report(0, <f64>block);
      Registers.report(1, <f64>(count << PAGE_SHIFT));
      return Status.Present;
    }
    unlock();
  }
  return Status.Absent;
}

/** Returns the claimed run to the pool. It does not call `free`, which in the checked build writes to the block. */
export function trimRelease(): void {
  const block = takeNoted(Journal.current.staged);
  Span.holding(block).give(block);
  unlock();
}

/** The page at an address, or the nearer end of the arena. The address is a float because it can be 2^32. */
function pageAt(address: f64): u32 {
  return min(<u32>(<u64>max(address - <f64>Region.arena, 0) >> PAGE_SHIFT), Region.end);
}

function lock(): bool {
  while (!Header.compactorLock.tryAcquire()) {
    Self.blocker = Header.compactorLock.holder;
    if (Self.blocker && !helpBlocker()) return false;
  }
  noteProgress();
  // This fence ends before it begins, so it encloses no page. One that a stopped compactor has left must stay.
  if (!Header.fence.load()) AllocationFence.setLocked(Region.limit, 0);
  return true;
}

function unlock(): void {
  // Pairs with `isHopeless` in write/retry.ts. A writer whose attempt has missed the run finds either the fence or a
  // new epoch, and tries again.
  Epoch.advance();
  AllocationFence.releaseFrom(Self.id);
}
