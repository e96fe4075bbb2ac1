// Compaction: gathering free space into one piece. The compactor fences off a window of pages, moves the window's
// blocks to wherever there is room, with the spare pages as the last choice, and waits for the old blocks' readers.
// Then it brings back the blocks in the spare pages, which land at the window's low end. So it needs no large hole to
// begin with.

import { Event, Status } from '../../abi';
import { AllocationFence } from '../../heap/allocation-fence';
import { Purpose } from '../../heap/allocator';
import { Header, PAGE_SHIFT, Region } from '../../heap/layout';
import { countUsedPages } from '../../heap/pages';
import { refreshHints, Window } from '../../heap/survey';
import { Self } from '../../sync/self';
import { evacuate } from './evacuate';
import { Reclaim } from './reclaim';

/** The most passes over a window. A pass can miss the blocks that writers are placing or displacing during it. */
const PASSES: u32 = 3;
/** The most rounds that neither widen the hole nor discover a block that cannot move. */
const MAX_IDLE_ROUNDS: u32 = 4;
/** Twice the rounds that it takes to gather the whole heap's free space into one hole. */
const MAX_ROUNDS: u32 = 64;

/** The rounds of compaction for one call. The caller holds the compactor's lock, and has no pin or read section. */
export class Compaction {
  private static rounds: u32 = 0;
  private static idleRounds: u32 = 0;
  private static bestGain: u32 = 0;

  static begin(): void {
    Compaction.rounds = Compaction.idleRounds = Compaction.bestGain = 0;
  }

  /**
   * Runs one round. Returns `Status.Retry` if room has been made, which stays fenced for the caller, and
   * `Status.HeapFull` if none can be. Returns `Status.Busy` if a reader has outlasted `timeout`, and
   * `Status.LockTimeout` if a lock could not be taken.
   */
  static run(pages: u32, isFixed: bool, timeout: f64): Status {
    if (Compaction.idleRounds >= MAX_IDLE_ROUNDS || Compaction.rounds >= MAX_ROUNDS) return Status.HeapFull;
    // An earlier compactor may have been stopped half way.
    if (Header.mustEmptySpare.load()) return Reclaim.all(timeout) ? emptySpare(timeout) : Status.Busy;
    let status = emptySpare(timeout);
    if (status !== Status.Retry) return status;
    // A block that could not move once, such as a record that its thread had yet to publish, may be movable by now.
    refreshHints(Compaction.idleRounds === 1);
    const round = Compaction.rounds++;
    // For a fixed block, even rounds clear the zone of fixed blocks. If the movable blocks there found nowhere to go,
    // the odd round that follows makes a hole for them.
    if (isFixed && round % 2 === 0) {
      Window.chooseZone(pages, 1 + (round >> 1));
      Window.gain = 0;
    } else if (!chooseWindow(pages, round)) {
      // Other writers can fill the free space with retired blocks as fast as those are freed. So fence off the whole
      // heap, free what is retired, and choose again.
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
  // No single round is sure to make room for a block this large. So in the first round, and when no ordinary window is
  // left, try an optimistic window that gains all of the room at once.
  if (!Window.choose(pages, true)) return Window.choose(pages, false);
  Window.gain = 0;
  return true;
}

function emptyWindow(timeout: f64): Status {
  for (let pass: u32 = 0; pass < PASSES && Window.hasStragglers(false); pass++) {
    // Wait for writers that read the fence before it went up. Also, behind a slow reader the copies would only pile up.
    if (!Reclaim.awaitReaders(timeout)) return Status.Busy;
    if (pass === 0) Self.count(Event.Compaction);
    if (!evacuate(Window.from, Window.to, Purpose.Evacuating)) return Status.LockTimeout;
    if (!Reclaim.all(timeout)) return Status.Busy;
  }
  return Status.Retry;
}

/** Brings back the blocks in the spare pages, and with them any in the pages that are kept for shrinking. */
function emptySpare(timeout: f64): Status {
  AllocationFence.isOpen = true;
  const isOccupied = countUsedPages(Region.spare, Region.end) > 0;
  if (isOccupied && !evacuate(Region.limit, Region.end, Purpose.Ordinary)) return Status.LockTimeout;
  Header.mustEmptySpare.store(0);
  return !isOccupied || Reclaim.all(timeout) ? Status.Retry : Status.Busy;
}
