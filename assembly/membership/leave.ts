// Releasing all that a thread holds. A thread that detaches does this for itself, and recovery does it for a thread
// that has died. No step waits for another thread, and each can be repeated.

import { Kind, Life, Status } from '../abi';
import { Epoch } from '../heap/epoch';
import { Header } from '../heap/layout';
import { Named, nextNamed, pruneAllLocked } from '../heap/names';
import { Ownership, Thread } from '../heap/thread';
import { collectNow } from '../map/memory/reclaim';
import { Journal } from '../map/recovery/journal';
import { releaseInternals, resume } from '../map/recovery/takeover';
import { Retry } from '../map/write/retry';
import { releaseReferences } from '../refmap/sweeps';
import { Mutex } from '../sync/mutex';
import { Self } from '../sync/self';

/** The next object after `previous` that the thread has open. Both stay allocated without a pin, being open. */
function nextOpenIn(thread: Thread, previous: Named | null): Named | null {
  Epoch.pin();
  let object = nextNamed(previous);
  while (object && !object.isOpenIn(thread)) object = nextNamed(object);
  Epoch.unpin();
  return object;
}

/**
 * Releases what the thread holds between calls: its read section, references, mutexes and open objects. Returns false
 * if a full heap has prevented some of that.
 */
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
  thread.ownership.store(Ownership.withLife(thread.ownership.load(), life));
  Header.announceChange();
}

export function heapDetach(): void {
  const thread = Thread.current;
  releaseInternals(thread, Self.id);
  setLife(thread, releaseObjects(thread, Self.id) ? Life.Free : Life.Dead);
}

/**
 * After a call has been abandoned, this must be the thread's next call. Returns `Status.LockTimeout` if a rescuer that
 * is ending the abandoned call is stuck.
 */
export function heapRepairSelf(): Status {
  Retry.reset();
  Header.interruptions.add(1);
  return resume() ? Status.Ok : Status.LockTimeout;
}
