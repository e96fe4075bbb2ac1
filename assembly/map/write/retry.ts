// What a call tries before it fails. If the heap is full, the thread frees retired blocks, and if that is not enough,
// it becomes the compactor. If a lock is held by an abandoned call, the thread ends that call. Use it as a loop,
// holding no lock:
//
//   while (Retry.shouldRepeat(attempt()));
//   return Retry.status;

import { Event, Status } from '../../abi';
import { AllocationFence } from '../../heap/allocation-fence';
import { arenaBytes, FailedAllocation } from '../../heap/allocator';
import { Epoch } from '../../heap/epoch';
import { Header, PAGE_SHIFT } from '../../heap/layout';
import { Limbo, retiredBytes } from '../../heap/limbo';
import { usedBytes } from '../../heap/survey';
import { Thread } from '../../heap/thread';
import { now } from '../../sync/host';
import { Self } from '../../sync/self';
import { Compaction } from '../memory/compact';
import { noteProgress } from '../memory/evacuate';
import { Reclaim } from '../memory/reclaim';
import { endAbandonedCall, RESCUE_SLEEP_MS } from '../recovery/takeover';

/** While other threads are freeing memory, a write tries at least this often before it reports a full heap. */
const MIN_ROUNDS: u32 = 8;
/** Long enough to outlast a reader that is only descheduled, without making each write to a full heap crawl. */
const MAX_WAIT_MS: f64 = 1000;

/** How many times the current call has tried to make room. */
let rounds: u32 = 0;
let isCompactor = false;
let hasCompacted = false;
let epochAfterRound: u64 = 0;
let giveUpAt: f64 = 0;

export class Retry {
  /** How the call ends, once `shouldRepeat` has returned false. */
  static status: Status = Status.Ok;
  /** After `Status.HeapFull`: the size that did not fit, and the id of the reader that was in the way, or 0. */
  static wantedBytes: f64 = 0;
  static reader: u32 = 0;

  /** Whether to make another attempt. A pinned caller is unpinned for a while if the heap was full. */
  @inline static shouldRepeat(status: Status): bool {
    Retry.status = status;
    return (status < Status.Ok || rounds !== 0) && prepareRetry();
  }

  /** Fails a request that could never fit. */
  static refuse(bytes: f64): Status {
    Retry.wantedBytes = bytes;
    Retry.reader = 0;
    return Status.HeapFull;
  }

  /** Forgets the state of the current call. It must also be called after a call was cut short. */
  static reset(): void {
    rounds = 0;
    isCompactor = hasCompacted = AllocationFence.isOpen = false;
  }
}

function prepareRetry(): bool {
  if (Retry.status === Status.HeapFull) {
    const wasPinned = Thread.current.pin.peek() !== 0;
    Epoch.unpin();
    Retry.status = makeRoom();
    if (wasPinned) Epoch.pin();
    if (Retry.status === Status.HeapFull) Self.count(Event.HeapFull);
    if (Retry.status === Status.Retry) return true;
  }
  if (Retry.status === Status.LockTimeout && Self.blockerHasAbandoned && endBlockersCall()) return true;
  if (isCompactor) AllocationFence.releaseFrom(Self.id);
  Retry.reset();
  return false;
}

function endBlockersCall(): bool {
  const holder = Self.blocker;
  const deadline = now() + Self.lockTimeout;
  for (Self.blocker = endAbandonedCall(holder); Self.blocker; Self.blocker = endAbandonedCall(holder)) {
    if (now() >= deadline) return false;
    Self.sleep(RESCUE_SLEEP_MS);
  }
  return true;
}

/**
 * One round of making room. The first round only frees retired blocks, and later rounds also compact. Returns
 * `Status.Retry` if the caller should try its allocation again.
 */
function makeRoom(): Status {
  const timeout = min(MAX_WAIT_MS, Self.lockTimeout);
  const pages = FailedAllocation.pages;
  const isFixed = FailedAllocation.isFixed;
  // A thread that is inside a read section must not wait for readers, because it would wait for itself.
  const isReading = Thread.current.section.peek() !== 0;
  Retry.wantedBytes = FailedAllocation.bytes;
  if (rounds++ === 0) {
    giveUpAt = now() + timeout;
  } else if (Retry.reader) {
    return Status.HeapFull;
  } else if (!hasCompacted && (Header.fence.load() !== 0 || isWorthMoving(pages, isFixed))) {
    if (isReading) {
      Retry.reader = Self.id;
    } else if (isCompactor) {
      const status = Compaction.run(pages, isFixed, timeout);
      if (status === Status.Busy) Retry.reader = Self.blocker;
      if (status !== Status.HeapFull) return status === Status.Busy ? Status.Retry : status;
      hasCompacted = true;
    } else if (!becomeCompactor()) {
      return Status.LockTimeout;
    }
  } else if (isHopeless()) {
    return Status.HeapFull;
  }
  const progress = Header.compactorProgress.load();
  const isFreed = Reclaim.all(isReading ? 0 : timeout);
  // In a large heap the compactor's pin can outlast the timeout, so a compactor that makes progress is no stall.
  const stalled = !isFreed && (isReading || Header.compactorProgress.load() === progress);
  if (stalled || rounds === 1) Retry.reader = stalled ? Self.blocker : 0;
  epochAfterRound = Header.epoch.load();
  return Status.Retry;
}

/** The bytes of the blocks that are allocated and not retired. */
export function liveBytes(): i64 {
  return <i64>usedBytes() - <i64>retiredBytes();
}

/**
 * Whether compacting could make room. If the heap is really full, this saves a write from taking the compactor's lock
 * and surveying. A fixed block needs no margin, since it only changes places with movable blocks.
 */
function isWorthMoving(pages: u32, isFixed: bool): bool {
  const live = liveBytes();
  return live + (isFixed ? 0 : live >> 4) + ((<i64>pages) << PAGE_SHIFT) <= <i64>arenaBytes();
}

/** Takes the compactor's lock, and waits for as long as the current compactor makes progress. */
function becomeCompactor(): bool {
  while (!isCompactor) {
    const progress = Header.compactorProgress.load();
    isCompactor = Header.compactorLock.acquire();
    if (!isCompactor && (Self.blockerHasAbandoned || Header.compactorProgress.load() === progress)) return false;
  }
  noteProgress();
  Compaction.begin();
  return true;
}

/** Whether to give up, after an attempt has failed although a round had just freed all that was retired before it. */
function isHopeless(): bool {
  // Every collection advances the epoch. So if the epoch is unchanged, the attempt saw all the room that there is.
  if (!anythingIsRetired() && Header.epoch.load() === epochAfterRound) return true;
  // Other writers take what a round frees, and can fill a roomy heap with retired blocks again and again.
  return rounds > MIN_ROUNDS && (liveBytes() > <i64>(arenaBytes() - (arenaBytes() >> 3)) || now() >= giveUpAt);
}

function anythingIsRetired(): bool {
  for (let index: u32 = 0, end = Header.slotsUsed.load(); index < end; index++) {
    if (Limbo.of(Thread.at(index)).lists.load()) return true;
  }
  return false;
}
