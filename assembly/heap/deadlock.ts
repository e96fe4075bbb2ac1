// Waits for another thread's user code (a mutex's holder, an `init`, an `uninit`), and deadlock
// detection among them.
//
// A blocked thread publishes an edge of the wait-for graph: the thread that it waits for, and a word with the value
// that the word keeps for as long as the wait is justified. A thread that is about to block follows the edges. If they
// lead back to it, it checks them again from the far end. The last thread of the cycle waits for the checking thread,
// which will release nothing, so the last thread is stuck; hence so is the one before it, and so on.

import { Sleep, Status } from '../abi';
import { Word, word32 } from '../sync/atomic';
import { Self } from '../sync/self';
import { Header } from './layout';
import { Registers } from './scratch';
import { Thread } from './thread';

/**
 * Tells the bindings to sleep while `word` holds `value`, waiting for the thread `owner`. A change in `progress`
 * between two reports shows that the awaited object is changing hands, and is not stuck.
 */
export function reportSleep(word: Word<u32>, value: u32, owner: u32, progress: u32): Status {
  Self.blocker = owner;
  Registers.report(Sleep.Address, <f64>word.address);
  Registers.report(Sleep.Value, <f64>(<i32>value));
  Registers.report(Sleep.Progress, <f64>progress);
  return Status.Busy;
}

/** Call before blocking on what `reportSleep` reported. Returns `Status.Deadlock` if the wait would never end. */
export function waitBegin(address: u32, value: u32): Status {
  const thread = Thread.current;
  thread.waitsOn.store(0);
  thread.waitsFor.store(Self.blocker);
  // Pairs with the loads in `isStuckOnSelf`: of two threads that close a cycle, the later sees both edges.
  thread.waitsOn.store(((<u64>address) << 32) | value);
  return isStuckOnSelf(thread, Header.slotsUsed.load()) ? Status.Deadlock : Status.Ok;
}

export function waitEnd(): void {
  Thread.current.waitsOn.store(0);
}

function isStuckOnSelf(thread: Thread, hops: u32): bool {
  const edge = thread.waitsOn.load();
  const owner = thread.waitsFor.load();
  if (!edge || !owner || !hops) return false;
  if (owner !== Self.id) {
    const next = Thread.at(Thread.indexOf(owner));
    if (!next.isRunning(owner) || !isStuckOnSelf(next, hops - 1)) return false;
  }
  const unchanged = thread.waitsOn.load() === edge && thread.waitsFor.load() === owner;
  return unchanged && word32(<usize>(edge >> 32)).load() === <u32>edge;
}
