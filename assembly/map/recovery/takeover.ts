// Ending the call of another thread, which has died or has abandoned the call after a stack overflow (see
// sync/call-state.ts). The thread that does so is the slot's rescuer, and a slot has one rescuer at a time. A rescuer's
// claim lapses if it dies or abandons a call itself. Each step of the work can be repeated, so the next rescuer simply
// starts again.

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

/** Ends whatever call the thread had under way: repairs its write, and releases its internal locks and its pin. */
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

/** The rescuer that a claim names, or 0 if that thread has since left, died or abandoned a call. */
function claimant(claim: u64): u32 {
  const id = <u32>claim;
  return id && Thread.at(Thread.indexOf(id)).isRunning(id) && callStateOf(id).load() === <u32>(claim >> 32) ? id : 0;
}

/** Tries to become the slot's rescuer. Returns the rescuer's id, which is another thread's if one is at work. */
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
 * Ends the call of thread `id`, if that thread has abandoned it. The caller holds no lock but the compactor's. Returns
 * 0, or the id of another rescuer that is already at work.
 */
export function endAbandonedCall(id: u32): u32 {
  const thread = Thread.at(Thread.indexOf(id));
  const rescuer = becomeRescuer(thread);
  if (rescuer !== Self.id) return rescuer;
  // Pairs with `resume`: either this load finds the call state even again, or `resume` finds the claim and waits.
  if (hasAbandonedCall(id)) releaseInternals(thread, thread.id);
  if (isMarkedDead(id)) thread.section.store(0);
  thread.rescuer.store(0);
  return 0;
}

/**
 * Ends the call of `Self.blocker` if it is abandoned, for a thread that its pin or a limbo's lock has held up. Returns
 * true if trying again may help.
 */
export function helpBlocker(): bool {
  const blocker = Self.blocker;
  const helped = blocker !== 0 && hasAbandonedCall(blocker) && !endAbandonedCall(blocker);
  Self.blocker = blocker;
  return helped;
}

/** Makes the thread's call state even, if it is odd. */
export function clearAbandoned(thread: Thread): void {
  const callState = thread.callState.load();
  thread.callState.store(callState + (callState & 1));
}

/** Takes the calling thread's slot back, and ends the call that it abandoned. False if a rescuer is stuck in it. */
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
