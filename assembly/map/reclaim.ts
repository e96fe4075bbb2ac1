// Freeing what has been retired. It lives above the heap's layer because a cleared map is retired
// as one block, its directory, and taken apart only once its last reader and writer have left.

import { Event } from '../abi';
import { arenaBytes, free, usedBytes } from '../heap/allocator';
import { Epoch, FIRST_NAP_MS, LONGEST_NAP_MS } from '../heap/epoch';
import { Header } from '../heap/layout';
import { collectionIsDue, Limbo, noteCollection, retiredBytes } from '../heap/limbo';
import { Thread } from '../heap/thread';
import { now } from '../sync/host';
import { Self } from '../sync/self';
import { Columns } from './bucket';
import { Directory } from './directory';

/** While other threads are freeing memory, a write tries at least this often before it reports a full heap. */
const MIN_ROUNDS: u32 = 8;
/** Outlasts a reader that is only descheduled, without making each write to a full heap crawl. */
const MAX_WAIT_MS: f64 = 1000;

let nextToHelp: u32 = 0;
/** Whether the last round before failing ran out of time. */
let stalled = false;
let epochAfterRound: u64 = 0;
let giveUpAt: f64 = 0;

/** Frees a directory's segments and records. If interrupted, it can be called again. */
export function dismantle(directory: Directory): void {
  const shape = directory.shape;
  for (let index = directory.dismantled.peek(); index < directory.length; ) {
    const segment = directory.segmentAt(index);
    if (!segment.address) return;
    for (let at: u32 = 0; Columns.holdRecords(shape) && at < segment.allBuckets; at++) {
      const bucket = segment.bucket(at);
      for (let slots = bucket.occupied; slots; slots &= slots - 1) {
        bucket.state.poke(slots & (slots - 1));
        free(<usize>bucket.peekValue(shape, ctz(slots)));
      }
    }
    index = directory.endOfRun(index, segment);
    directory.dismantled.poke(index);
    free(segment.address);
  }
}

/** Frees what it can without waiting. If it cannot empty the limbo, `Self.blocker` says why. */
function collect(limbo: Limbo): void {
  if (!limbo.lock.tryAcquire()) {
    Self.blocker = limbo.lock.holder;
    return;
  }
  for (let lists: u32 = 0; lists < 2 && limbo.ripenLocked(); lists++) {
    for (let block = limbo.first; block; block = limbo.first) {
      if (Limbo.ownsBlocks(block)) dismantle(changetype<Directory>(block));
      limbo.dropLocked(block);
      free(block);
    }
    limbo.noteFreedLocked();
  }
  limbo.lock.release();
}

/** Call when not pinned. */
export function collectIfDue(): void {
  if (collectionIsDue()) collectNow();
}

export function collectNow(): void {
  // The caller may be about to report a timeout, and must name the thread that caused it.
  const blocker = Self.blocker;
  noteCollection();
  collect(Limbo.of(Thread.current));
  // A thread that fell idle while a reader held up its list would otherwise keep it for ever.
  nextToHelp = (nextToHelp + 1) % Header.slotsUsed.load();
  const other = Limbo.of(Thread.at(nextToHelp));
  if (other.first) collect(other);
  Self.blocker = blocker;
}

export class Reclaim {
  /** Frees all that any thread had retired on entry. False, with `Self.blocker` set, if time ran out. */
  static all(milliseconds: f64): bool {
    const deadline = now() + milliseconds;
    let done = true;
    let blocker: u32 = 0;
    for (let index: u32 = 0, end = Header.slotsUsed.load(); index < end; index++) {
      if (drain(Limbo.of(Thread.at(index)), deadline)) continue;
      done = false;
      blocker = Self.blocker;
    }
    Self.blocker = blocker;
    return done;
  }

  /** After a failed allocation, and not pinned: frees what it can, and says whether to try again. */
  static beforeFailing(round: u32): bool {
    if (round === 0) {
      giveUpAt = now() + min(MAX_WAIT_MS, Self.patience);
    } else if (isHopeless(round)) {
      Self.count(Event.HeapFull);
      return false;
    }
    // Inside a read section of its own, this thread would be waiting for itself.
    stalled = !Reclaim.all(Thread.current.section.peek() ? 0 : min(MAX_WAIT_MS, Self.patience));
    epochAfterRound = Header.epoch.load();
    return true;
  }
}

/** After an attempt that has failed although a round had just freed all that was retired before it. */
function isHopeless(round: u32): bool {
  if (stalled) return true;
  // Every collection advances the epoch, so the attempt really saw all the room that there is.
  if (!anythingIsRetired() && Header.epoch.load() === epochAfterRound) return true;
  // Other writers take what a round frees, and can fill a roomy heap with retired blocks again and again.
  const liveBytes = <i64>usedBytes() - <i64>retiredBytes();
  return round >= MIN_ROUNDS && (liveBytes > <i64>(arenaBytes() - (arenaBytes() >> 3)) || now() >= giveUpAt);
}

function anythingIsRetired(): bool {
  for (let index: u32 = 0, end = Header.slotsUsed.load(); index < end; index++) {
    if (Limbo.of(Thread.at(index)).lists.load()) return true;
  }
  return false;
}

function drain(limbo: Limbo, deadline: f64): bool {
  if (!limbo.lists.load() && !limbo.lock.holder) return true;
  const began = Epoch.stamp();
  let nap = FIRST_NAP_MS;
  while (true) {
    collect(limbo);
    if (limbo.isFreedUpTo(began)) return true;
    if (now() >= deadline) return false;
    Self.nap(nap);
    nap = min(2 * nap, LONGEST_NAP_MS);
  }
}
