// Recovery from a thread's death. Whoever learns of the death marks the thread's slot as Dead. Then any one thread, the
// slot's rescuer, releases what the dead thread held. A rescuer takes over no lock and waits for nothing, and each of
// its steps can be repeated, so if it dies too, the next rescuer simply starts again.

import { Event, Life, Status } from '../abi';
import { Header } from '../heap/layout';
import { Ownership, Thread } from '../heap/thread';
import { becomeRescuer, clearAbandoned, releaseInternals } from '../map/recovery/takeover';
import { Self } from '../sync/self';
import { releaseObjects, setLife } from './leave';

/** Marks a thread, which must have stopped for good, as dead. False if it has already left or been recovered. */
export function threadMarkDead(id: u32): bool {
  if (Thread.indexOf(id) >= Header.slotsUsed.load()) return false;
  const ownership = Thread.at(Thread.indexOf(id)).ownership;
  while (true) {
    const seen = ownership.load();
    if (Ownership.id(seen) !== id || Ownership.life(seen) === Life.Free) return false;
    if (ownership.replace(seen, Ownership.withLife(seen, Life.Dead))) return true;
  }
}

/**
 * Recovers every dead thread. Returns `Status.Busy` if another rescuer, `Self.blocker`, is at work on one, and
 * `Status.HeapFull` if there was no room to finish.
 */
export function heapRecoverDead(): Status {
  let status = Status.Ok;
  let blocker: u32 = 0;
  // The first pass releases every dead thread's locks and pin, any of which could keep the second from freeing memory.
  for (let pass = 0; pass < 2; pass++) {
    for (let index: u32 = 0, end = Header.slotsUsed.load(); index < end; index++) {
      const thread = Thread.at(index);
      if (!isDead(thread)) continue;
      const rescuer = becomeRescuer(thread);
      if (rescuer !== Self.id) {
        if (pass === 1) status = Status.Busy;
        blocker = rescuer;
        continue;
      }
      // Another rescuer may have finished in the meantime, and the slot may have a new owner.
      if (isDead(thread) && !rescue(thread, pass === 1)) status = Status.HeapFull;
      thread.rescuer.store(0);
    }
  }
  Self.blocker = blocker;
  return status;
}

function isDead(thread: Thread): bool {
  return Ownership.life(thread.ownership.load()) === Life.Dead;
}

function rescue(thread: Thread, completely: bool): bool {
  const id = thread.id;
  releaseInternals(thread, id);
  if (!completely) return true;
  if (!releaseObjects(thread, id)) return false;
  Self.count(Event.Recovery);
  Header.interruptions.add(1);
  clearAbandoned(thread);
  setLife(thread, Life.Free);
  return true;
}
