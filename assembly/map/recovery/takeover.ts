// Ending another thread's call: that of a thread that has died, or that a stack overflow has made
// abandon it. One thread at a time is a slot's rescuer. Its claim lapses if it dies or abandons a call
// itself, and since each step of the work can be repeated, the next rescuer simply starts again.

import { AllocationFence } from '../../heap/allocation-fence';
import { Header } from '../../heap/layout';
import { Limbo } from '../../heap/limbo';
import { Thread } from '../../heap/thread';
import { callStateOf, hasAbandonedCall, isMarkedDead } from '../../sync/call-state';
import { now } from '../../sync/host';
import { Self } from '../../sync/self';
import { ShardLock } from '../locks/shard-lock';
import { wakeAllWatchers } from '../write/watch';
import { repairWrite } from './repair';

export const RESCUE_SLEEP_MS: f64 = 0.05;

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
  ShardLock.releaseAllFrom(thread, id);
  if (thread.pin.peek()) wakeAllWatchers(true);
  AllocationFence.releaseFrom(id);
  thread.pin.store(0);
}

/** The thread that a claim names, if it is still at work; or 0. */
function claimant(claim: u64): u32 {
  const id = <u32>claim;
  return id && Thread.at(Thread.indexOf(id)).isRunning(id) && callStateOf(id).load() === <u32>(claim >> 32) ? id : 0;
}

/** Returns the slot's rescuer, which is this thread unless another is at work. */
export function becomeRescuer(thread: Thread): u32 {
  const ours = ((<u64>Thread.current.callState.load()) << 32) | Self.id;
  while (true) {
    const claim = thread.rescuer.load();
    const rescuer = claimant(claim);
    if (rescuer) return rescuer;
    if (thread.rescuer.replace(claim, ours)) return Self.id;
  }
}

/**
 * Ends the thread's call if it has abandoned it. The caller holds no lock but the compactor's. Returns 0,
 * or another thread that is already doing so.
 */
export function endAbandonedCall(id: u32): u32 {
  const thread = Thread.at(Thread.indexOf(id));
  const rescuer = becomeRescuer(thread);
  if (rescuer !== Self.id) return rescuer;
  // Pairs with `resume`: either this finds the call state even again, or that finds the claim.
  if (hasAbandonedCall(id)) releaseInternals(thread, thread.id);
  if (isMarkedDead(id)) thread.section.store(0);
  thread.rescuer.store(0);
  return 0;
}

/** For a thread that a pin or a limbo's lock has held up. True if looking again may help. */
export function helpBlocker(): bool {
  const blocker = Self.blocker;
  const helped = blocker !== 0 && hasAbandonedCall(blocker) && !endAbandonedCall(blocker);
  Self.blocker = blocker;
  return helped;
}

export function clearAbandoned(thread: Thread): void {
  const callState = thread.callState.load();
  thread.callState.store(callState + (callState & 1));
}

/** Takes the calling thread's slot back, and ends the call that it abandoned. */
export function resume(): bool {
  const thread = Thread.current;
  clearAbandoned(thread);
  const deadline = now() + Self.lockTimeout;
  for (Self.blocker = claimant(thread.rescuer.load()); Self.blocker; Self.blocker = claimant(thread.rescuer.load())) {
    if (now() >= deadline) return false;
    Self.sleep(RESCUE_SLEEP_MS);
  }
  releaseInternals(thread, Self.id);
  return true;
}
