// The exports for users' atomics, reference counts, mutexes and RCU. Whether an object is destroyed is checked before
// it is used, and not after, because a thread's last decrement may well be what makes another thread destroy it.

import { AtomicOp, Status } from '../abi';
import { reportSleep } from '../heap/deadlock';
import { Epoch } from '../heap/epoch';
import { Header } from '../heap/layout';
import { Named } from '../heap/names';
import { Thread } from '../heap/thread';
import { Reclaim, readersHaveLeft } from '../map/memory/reclaim';
import { word32 } from '../sync/atomic';
import { Mutex } from '../sync/mutex';
import { applyFloat, applyInteger } from '../sync/operations';
import { adjustCount } from '../sync/refcount';
import { Self } from '../sync/self';

/** How often a thread checks a held mutex before it goes to sleep. */
const MUTEX_SPINS: u32 = 2000;

/** An operation on up to 32 bits. Returns the previous value's bits as an unsigned number, or `Status.Closed`. */
export function atomicNarrow(owner: Named, address: usize, bytes: u32, op: AtomicOp, operand: u32, expected: u32): f64 {
  if (owner.isClosed) return <f64>Status.Closed;
  if (bytes === 4) return <f64>applyInteger<u32>(address, op, operand, expected);
  if (bytes === 2) return <f64>applyInteger<u16>(address, op, <u16>operand, <u16>expected);
  return <f64>applyInteger<u8>(address, op, <u8>operand, <u8>expected);
}

/** A fast path for the commonest operation. Returns the previous bits as `atomicNarrow` does. */
export function atomicAdd32(owner: Named, address: usize, delta: u32): f64 {
  return owner.isClosed ? <f64>Status.Closed : <f64>word32(address).add(delta);
}

/** Loads a word that is never destroyed, and so has no owner to check. */
export function atomicLoad32(address: usize): u32 {
  return word32(address).load();
}

/** An operation on 64 bits. Here and in the next two functions, the caller has checked that the owner still exists. */
export function atomicWide(address: usize, op: AtomicOp, operand: u64, expected: u64): u64 {
  return applyInteger<u64>(address, op, operand, expected);
}

export function atomicFloat(address: usize, op: AtomicOp, operand: f64, expected: f64): f64 {
  return applyFloat(address, op, operand, expected);
}

/**
 * Wakes up to `count` waiters, and returns how many it woke. A waiter can be between two sleeps: some waiters poll, and
 * those of a named atomic wake now and then to see whether it has been destroyed. So that such a waiter loses no
 * notification, the word at `missed` counts the calls that could have woken one more.
 */
export function atomicNotify(address: usize, count: u32, missed: usize): u32 {
  const woken = <u32>word32(address).notify(count);
  if (woken < count) word32(missed).add(1);
  return woken;
}

/** Returns the previous count, or `Status.Closed`. */
export function refCountAdjust(object: Named, delta: i32, floor: u32): f64 {
  return object.isClosed ? <f64>Status.Closed : <f64>adjustCount(word32(object.body), delta, floor);
}

export function mutexTryLock(object: Named): Status {
  return object.isClosed ? Status.Closed : changetype<Mutex>(object.body).tryAcquire();
}

/** As `mutexTryLock`, but with `Status.Busy` it reports what to sleep on. */
export function mutexLock(object: Named, spin: bool): Status {
  const mutex = changetype<Mutex>(object.body);
  let spins: u32 = spin ? MUTEX_SPINS : 0;
  while (true) {
    const status = mutexTryLock(object);
    if (status !== Status.Busy) return status;
    while (spins > 0 && mutex.holder) spins--;
    const word = mutex.announceSleeper();
    if (word) return reportSleep(mutex.word, word, word >> 2, mutex.acquisitions.load());
  }
}

/**
 * Unlocks the mutex if this thread holds it. After a stack overflow in the wake-up the call may be repeated, and by
 * then another thread can have the mutex.
 */
export function mutexUnlock(object: Named): void {
  const mutex = changetype<Mutex>(object.body);
  if (!object.isClosed && mutex.holder === Self.id) mutex.release(false);
}

/** Begins a read section. The store pairs with the scan in `Epoch.findReader`, as a pin does. */
export function rcuEnter(): void {
  Thread.current.section.store(Header.epoch.load());
}

export function rcuLeave(): void {
  Thread.current.section.store(0);
}

export function rcuAdvanceEpoch(): f64 {
  return <f64>Epoch.advance();
}

/** Whether every reader that began in or before the grace epoch has left. If not, `Self.blocker` is such a reader. */
export function rcuHasPassed(graceEpoch: f64): bool {
  return readersHaveLeft(<u64>graceEpoch);
}

export function rcuReclaim(milliseconds: f64): Status {
  return Reclaim.all(milliseconds) ? Status.Ok : Status.LockTimeout;
}
