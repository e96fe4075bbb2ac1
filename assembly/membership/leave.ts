// Giving up all that a thread holds. A thread that detaches does this for itself, and recovery does
// it for one that has stopped. No step waits for another thread, and each can be repeated.

import { Kind, Life } from '../abi';
import { Epoch } from '../heap/epoch';
import { Fence } from '../heap/fence';
import { Header } from '../heap/layout';
import { Limbo } from '../heap/limbo';
import { Named, nextNamed, pruneAllLocked } from '../heap/names';
import { Tenancy, Thread } from '../heap/thread';
import { Journal } from '../map/journal';
import { Obstacle } from '../map/obstacle';
import { collectNow } from '../map/reclaim';
import { repairWrite } from '../map/repair';
import { releaseReferences } from '../refmap/sweeps';
import { Mutex } from '../sync/mutex';
import { Self } from '../sync/self';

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
  Fence.releaseFrom(id);
  thread.pin.store(0);
}

/** The next object after `previous` that the thread has open. Being open keeps both allocated. */
function nextOpenIn(thread: Thread, previous: Named | null): Named | null {
  Epoch.pin();
  let object = nextNamed(previous);
  while (object && !object.isOpenIn(thread)) object = nextNamed(object);
  Epoch.unpin();
  return object;
}

/** Gives up what the thread holds between calls. False if a full heap has prevented some of that. */
export function releaseObjects(thread: Thread, id: u32): bool {
  thread.section.store(0);
  thread.waitsOn.store(0);
  for (let object = nextOpenIn(thread, null); object; ) {
    if (object.kind === Kind.RefMap && !releaseReferences(object, thread, id, true)) return false;
    const mutex = changetype<Mutex>(object.body);
    if (object.kind === Kind.Mutex && mutex.holder === id) mutex.release(true);
    const next = nextOpenIn(thread, object);
    object.close(thread);
    object = next;
  }
  Journal.of(thread).counting.poke(0);
  if (Header.namesLock.acquireBriefly()) {
    pruneAllLocked();
    Header.namesLock.release();
  }
  collectNow();
  return true;
}

export function setLife(thread: Thread, life: Life): void {
  thread.tenancy.store(Tenancy.withLife(thread.tenancy.load(), life));
  Header.announceChange();
}

export function heapDetach(): void {
  const thread = Thread.current;
  releaseInternals(thread, Self.id);
  setLife(thread, releaseObjects(thread, Self.id) ? Life.Free : Life.Dead);
}

/** Call after an exception, such as a stack overflow, has cut a call into the core short. */
export function heapRepairSelf(): void {
  releaseInternals(Thread.current, Self.id);
  Obstacle.reset();
  for (let index: u32 = 0, end = Header.slotsUsed.load(); index < end; index++)
    Thread.at(index).rescuer.replace(Self.id, 0);
}
