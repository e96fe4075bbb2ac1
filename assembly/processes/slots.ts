// Thread slots, in a heap that processes share. A thread holds a file lock on the byte whose number is its id, from
// before it takes its slot until it has given the slot up. So a running slot whose byte is not locked belongs to a dead
// thread.

import { Layout, Life, Status } from '../abi';
import { Header, Region } from '../heap/layout';
import { nextId, Ownership, Thread, tryClaimSlot, useSlot } from '../heap/thread';
import { clearAbandoned, releaseInternals } from '../map/recovery/takeover';
import { heapDetach, setLife } from '../membership/leave';
import { heapRecoverDead, threadMarkDead } from '../membership/recover';
import { Futex } from '../sync/atomic';
import { forgetWaiters } from './waiters';

/** Call after `heapFormat`, before another thread can have the memory. */
export function heapShareWithProcesses(): void {
  Header.settings.spansProcesses = true;
}

/**
 * Call before the functions below. Returns false unless the memory is a heap that processes share, with this layout and
 * these settings.
 */
export function heapLocate(maxBytes: f64, maxThreads: u32): bool {
  const settings = Header.settings;
  if (settings.version !== Layout.Version || !settings.spansProcesses) return false;
  if (settings.maxBytes !== maxBytes || settings.maxThreads !== maxThreads) return false;
  Region.locate();
  return true;
}

export function heapScratchAreas(): usize {
  return Region.scratchAreas;
}

/** The id of the slot's owner if the slot's state is `life`, or else 0. */
export function slotOwner(index: u32, life: Life): u32 {
  const ownership = Thread.at(index).ownership.load();
  return Ownership.life(ownership) === life ? Ownership.id(ownership) : 0;
}

/** The id that the slot's next owner gets, or 0 if it is not free. */
export function slotNextId(index: u32): u32 {
  const ownership = Thread.at(index).ownership.load();
  return Ownership.life(ownership) === Life.Free ? nextId(index, ownership) : 0;
}

/** Takes the slot of an id whose byte the caller has locked. False if another thread has had that id meanwhile. */
export function heapAttachAs(id: u32, hostId: u32, mayBlock: bool, process: u64): bool {
  const index = Thread.indexOf(id);
  const ownership = Thread.at(index).ownership.load();
  if (Ownership.life(ownership) !== Life.Free || nextId(index, ownership) !== id) return false;
  // The caller's file lock keeps every other thread from taking the slot.
  Thread.at(index).process.store(process);
  forgetWaiters(index);
  Futex.spanProcesses = true;
  return tryClaimSlot(index, ownership, hostId, mayBlock);
}

export function threadProcess(id: u32): u64 {
  return Thread.at(Thread.indexOf(id)).process.load();
}

/**
 * Recovers all threads of a heap that nobody has open, and leaves all slots free. There may be no free slot to work
 * from, so the caller borrows the slot of one dead thread, as if that thread had only abandoned its call.
 */
export function heapRecoverAll(): Status {
  let standIn: u32 = 0;
  for (let index: u32 = 0, end = Header.slotsUsed.load(); index < end; index++) {
    if (threadMarkDead(Thread.at(index).id)) standIn = Thread.at(index).id;
  }
  if (!standIn) return Status.Ok;
  useSlot(standIn, true);
  const thread = Thread.current;
  thread.rescuer.store(0);
  clearAbandoned(thread);
  setLife(thread, Life.Running);
  releaseInternals(thread, standIn);
  const status = heapRecoverDead();
  heapDetach();
  return status;
}
