// Freeing retired blocks. This belongs to the map's layer and not the heap's, because a cleared map is retired as one
// block, its directory, and is taken apart only once its last reader and writer have left.

import { free } from '../../heap/allocator';
import { Epoch, FIRST_SLEEP_MS, LONGEST_SLEEP_MS } from '../../heap/epoch';
import { Header } from '../../heap/layout';
import { collectionIsDue, Limbo, noteCollection } from '../../heap/limbo';
import { Thread } from '../../heap/thread';
import { now } from '../../sync/host';
import { Self } from '../../sync/self';
import { Directory } from '../layout/directory';
import { helpBlocker } from '../recovery/takeover';
import { dismantle } from './dismantle';

let nextToHelp: u32 = 0;

/** Frees what it can without waiting. If it cannot empty the limbo, `Self.blocker` is the thread in the way. */
function collect(limbo: Limbo): void {
  Self.blocker = 0;
  tryCollect(limbo);
  if (helpBlocker()) tryCollect(limbo);
}

function tryCollect(limbo: Limbo): void {
  if (!limbo.lock.tryAcquire()) {
    Self.blocker = limbo.lock.holder;
    return;
  }
  for (let lists: u32 = 0; lists < 2 && limbo.prepareToFreeLocked(); lists++) {
    for (let block = limbo.first; block; block = limbo.first) {
      if (Limbo.ownsBlocks(block)) dismantle(changetype<Directory>(block), limbo);
      limbo.dropLocked(block);
      free(block);
    }
    limbo.noteFreedLocked();
  }
  limbo.lock.release();
}

/** Collects if this thread has retired enough since it last did. The caller must not be pinned. */
export function collectIfDue(): void {
  if (collectionIsDue()) collectNow();
}

export function collectNow(): void {
  // The caller may be about to report a timeout, so `Self.blocker` must survive the collection.
  const blocker = Self.blocker;
  noteCollection();
  collect(Limbo.of(Thread.current));
  // Also collect one other thread's limbo. A thread that fell idle while a reader held up its list would otherwise keep
  // those blocks for ever.
  nextToHelp = (nextToHelp + 1) % Header.slotsUsed.load();
  const other = Limbo.of(Thread.at(nextToHelp));
  if (other.first) collect(other);
  Self.blocker = blocker;
}

export class Reclaim {
  /**
   * Frees every block that any thread had retired when the call began. Returns false, with `Self.blocker` set, if time
   * runs out. The time starts again whenever another thread makes progress in freeing a large map.
   */
  static all(milliseconds: f64): bool {
    let deadline = now() + milliseconds;
    let began: u64 = 0;
    let lastProgress: u32 = 0;
    let sleepMs = FIRST_SLEEP_MS;
    while (true) {
      let done = true;
      let blocker: u32 = 0;
      let progress: u32 = 0;
      // Each round visits every limbo, so that one grace period serves them all.
      for (let index: u32 = 0, end = Header.slotsUsed.load(); index < end; index++) {
        const limbo = Limbo.of(Thread.at(index));
        if (!limbo.lists.load() && !limbo.lock.holder) continue;
        if (!began) began = Epoch.advance();
        if (!limbo.isFreedUpTo(began)) collect(limbo);
        if (limbo.isFreedUpTo(began)) continue;
        done = false;
        blocker = Self.blocker;
        if (limbo.lock.holder) progress += limbo.progress.load();
      }
      Self.blocker = blocker;
      if (done) return true;
      if (progress && lastProgress && progress !== lastProgress) deadline = now() + milliseconds;
      else if (now() >= deadline) return false;
      if (progress) lastProgress = progress;
      Self.sleep(sleepMs);
      sleepMs = min(2 * sleepMs, LONGEST_SLEEP_MS);
    }
  }

  /** Waits for the readers that have begun. False, with `Self.blocker` set, if time ran out. */
  static awaitReaders(milliseconds: f64): bool {
    const deadline = now() + milliseconds;
    const graceEpoch = Epoch.advance();
    for (let sleepMs = FIRST_SLEEP_MS; !readersHaveLeft(graceEpoch); sleepMs = min(2 * sleepMs, LONGEST_SLEEP_MS)) {
      if (now() >= deadline) return false;
      Self.sleep(sleepMs);
    }
    return true;
  }
}

/** Whether every reader that began in or before the grace epoch has left. If not, `Self.blocker` is such a reader. */
export function readersHaveLeft(graceEpoch: u64): bool {
  Self.blocker = Epoch.findReader(graceEpoch);
  if (helpBlocker()) Self.blocker = Epoch.findReader(graceEpoch);
  return Self.blocker === 0;
}
