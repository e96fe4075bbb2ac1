// Gathering free space into one piece. The compactor fences a window, moves its blocks to wherever there
// is room, the spare pages last, and waits for their readers. Then it brings back those in the spare
// pages, which settle at the window's low end. So it needs no hole to begin with, however small all are.

import { Event, Status } from '../../abi';
import { AllocationFence } from '../../heap/allocation-fence';
import { Purpose } from '../../heap/allocator';
import { Header, PAGE_SHIFT, Region } from '../../heap/layout';
import { countUsedPages } from '../../heap/pages';
import { refreshHints, Window } from '../../heap/survey';
import { Self } from '../../sync/self';
import { evacuate } from './evacuate';
import { Reclaim } from './reclaim';

/** A pass can miss the blocks that writers are placing or displacing during it. */
const PASSES: u32 = 3;
/** Rounds that neither widen the hole nor learn of a block that stays put. */
const MAX_IDLE_ROUNDS: u32 = 4;
/** Twice what it takes to sweep the whole heap into one hole. */
const MAX_ROUNDS: u32 = 64;

/** One call's attempts. The caller holds the compactor's lock, and is neither pinned nor in a read section. */
export class Compaction {
  private static rounds: u32 = 0;
  private static idleRounds: u32 = 0;
  private static bestGain: u32 = 0;

  static begin(): void {
    Compaction.rounds = Compaction.idleRounds = Compaction.bestGain = 0;
  }

  /**
   * `Status.Retry` if room has been made, which stays fenced for the caller, and `Status.HeapFull` if
   * none can be. `Status.Busy` if a reader has outlasted `timeout`, and `Status.LockTimeout`.
   */
  static run(pages: u32, isFixed: bool, timeout: f64): Status {
    if (Compaction.idleRounds >= MAX_IDLE_ROUNDS || Compaction.rounds >= MAX_ROUNDS) return Status.HeapFull;
    // An earlier compactor may have been stopped half way.
    if (Header.mustEmptySpare.load()) return Reclaim.all(timeout) ? emptySpare(timeout) : Status.Busy;
    let status = emptySpare(timeout);
    if (status !== Status.Retry) return status;
    // What stayed put once, such as a record that its thread had yet to publish, may be able to move by now.
    refreshHints(Compaction.idleRounds === 1);
    const round = Compaction.rounds++;
    // If the zone's blocks found nowhere else to go, the next round makes a hole for them.
    if (isFixed && round % 2 === 0) {
      Window.chooseZone(pages, 1 + (round >> 1));
      Window.gain = 0;
    } else if (!chooseWindow(pages, round)) {
      // Other writers can fill the free space with retired blocks as fast as those are freed. Stop them, and look again.
      AllocationFence.setLocked(0, Region.limit);
      const isFreed = Reclaim.awaitReaders(timeout) && Reclaim.all(timeout);
      refreshHints(true);
      AllocationFence.isOpen = true;
      if (!isFreed) return Status.Busy;
      if (!chooseWindow(pages, round)) return Status.HeapFull;
    }
    AllocationFence.setLocked(Window.from, Window.to);
    Header.mustEmptySpare.store(1);
    status = emptyWindow(timeout);
    if (status !== Status.Retry) return status;
    if (!Window.hasStragglers(true) && Window.gain <= Compaction.bestGain) Compaction.idleRounds++;
    Compaction.bestGain = max(Compaction.bestGain, Window.gain);
    return emptySpare(timeout);
  }
}

function chooseWindow(pages: u32, round: u32): bool {
  const isChosen = Window.choose(pages, false);
  const isHuge = pages > Region.limit >> 6;
  if (!isHuge || (isChosen && (round > 0 || Window.gain >> PAGE_SHIFT >= pages))) return isChosen;
  // No one round is sure to make room for so much. Before many, and after them, try for all of it at once.
  if (!Window.choose(pages, true)) return Window.choose(pages, false);
  Window.gain = 0;
  return true;
}

function emptyWindow(timeout: f64): Status {
  for (let pass: u32 = 0; pass < PASSES && Window.hasStragglers(false); pass++) {
    // Writers that looked before the fence went up finish first. And behind a slow reader, copies would only pile up.
    if (!Reclaim.awaitReaders(timeout)) return Status.Busy;
    if (pass === 0) Self.count(Event.Compaction);
    if (!evacuate(Window.from, Window.to, Purpose.Evacuating)) return Status.LockTimeout;
    if (!Reclaim.all(timeout)) return Status.Busy;
  }
  return Status.Retry;
}

/** Also empties the pages that are kept for shrinking. */
function emptySpare(timeout: f64): Status {
  AllocationFence.isOpen = true;
  const isOccupied = countUsedPages(Region.spare, Region.end) > 0;
  if (isOccupied && !evacuate(Region.limit, Region.end, Purpose.Ordinary)) return Status.LockTimeout;
  Header.mustEmptySpare.store(0);
  return !isOccupied || Reclaim.all(timeout) ? Status.Retry : Status.Busy;
}
