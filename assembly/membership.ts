// Making a heap, joining it and leaving it.

import { HeapStat, Layout, Status } from './abi';
import { usedBytes } from './heap/allocator';
import { Epoch } from './heap/epoch';
import { CLOSED_OBJECT, Header, Region } from './heap/layout';
import { Limbo, retiredBytes } from './heap/limbo';
import { CLOSED_ROOT, Named, nextNamed, pruneAllLocked } from './heap/names';
import { Registers } from './heap/scratch';
import { claimSlot, countThreads, Life, Tenancy, Thread } from './heap/thread';
import { Directory } from './map/directory';
import { collectNow } from './map/reclaim';
import { repairWrite } from './map/repair';
import { Self } from './sync/self';

/** Call once on fresh memory, before another thread can have it. */
export function heapFormat(maxBytes: f64, maxThreads: u32, lockTimeout: f64): void {
  const settings = Header.settings;
  settings.version = Layout.Version;
  settings.maxBytes = maxBytes;
  settings.maxThreads = maxThreads;
  settings.lockTimeout = lockTimeout;
  Header.epoch.store(1);
  Directory.formatStatic();
  changetype<Named>(CLOSED_OBJECT).root.store(CLOSED_ROOT);
}

/** `Status.TypeMismatch` if the memory is not a heap of this layout. */
export function heapAttach(hostId: u32, mayBlock: bool): Status {
  if (Header.settings.version !== Layout.Version) return Status.TypeMismatch;
  Region.locate();
  return claimSlot(hostId, mayBlock);
}

export function heapDetach(): void {
  const thread = Thread.current;
  releaseInternals(thread, Self.id);
  releaseObjects(thread);
  collectNow();
  thread.tenancy.store(Tenancy.withLife(thread.tenancy.load(), Life.Free));
}

/** Call after an exception, such as a stack overflow, has cut a call into the core short. */
export function heapRepairSelf(): void {
  releaseInternals(Thread.current, Self.id);
}

/** Ends whatever call the thread had under way. */
export function releaseInternals(thread: Thread, id: u32): void {
  Header.namesLock.releaseFrom(id);
  for (let index: u32 = 0, end = Header.slotsUsed.load(); index < end; index++) {
    const limbo = Limbo.of(Thread.at(index));
    if (limbo.lock.holder !== id) continue;
    limbo.recountLocked();
    limbo.lock.releaseFrom(id);
  }
  repairWrite(thread, id);
  thread.pin.store(0);
}

/** Gives up all that the thread holds between calls. */
export function releaseObjects(thread: Thread): void {
  thread.section.store(0);
  Epoch.pin();
  for (let object = nextNamed(null); object; object = nextNamed(object)) {
    if (object.isOpenIn(thread)) object.close(thread);
  }
  Epoch.unpin();
  if (!Header.namesLock.acquireBriefly()) return;
  pruneAllLocked();
  Header.namesLock.release();
}

export function heapStats(): void {
  const settings = Header.settings;
  Registers.report(HeapStat.UsedBytes, <f64>usedBytes());
  Registers.report(HeapStat.RetiredBytes, <f64>retiredBytes());
  Registers.report(HeapStat.Threads, <f64>countThreads());
  Registers.report(HeapStat.MaxBytes, settings.maxBytes);
}

export function heapMaxThreads(): u32 {
  return Header.settings.maxThreads;
}

export function heapLockTimeout(): f64 {
  return Header.settings.lockTimeout;
}

export function threadId(): u32 {
  return Self.id;
}

export function threadScratch(): usize {
  return Region.scratch;
}

/** The thread that this one's last failed wait was waiting for. */
export function threadBlocker(): u32 {
  return Self.blocker;
}
