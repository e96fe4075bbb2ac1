// The internal lock: one word that holds its owner's id, so that a timeout can name the holder and
// recovery can tell a dead thread's locks. It is held for microseconds and never around user code.
//
// The lock order is: the compactor's lock; then the table of names, or a cache's shards in ascending order; then a
// map's segments and buckets, which have their own kinds of lock; then that map's directory. A limbo's lock is only
// ever tried, never waited for.

import { Event } from '../abi';
import { Invariant } from '../invariants';
import { Futex, Word } from './atomic';
import { hasAbandonedCall } from './call-state';
import { CHECKED, Check } from './check';
import { now } from './host';
import { Self } from './self';

const SLEEPERS: u32 = 1;
/** How often a waiter checks a held lock before it sleeps. With the pauses, that lasts about a segment's rebuild. */
export const SPINS: u32 = CHECKED ? 2 : 24;
/** The longest pause between two checks, in loads. Each check takes the lock's cache line away from the holder. */
const MAX_PAUSE: u32 = CHECKED ? 1 : 4096;
/** A thread can be killed between unlocking and notifying, so no sleep lasts longer than this. */
const SLEEP_MS: f64 = 5;

/** Pauses before a waiter checks a held lock again. The pause doubles with each `attempt`, up to `MAX_PAUSE`. */
export function backOff(attempt: u32): void {
  const loads = min<u32>(128 << min<u32>(attempt, 8), MAX_PAUSE);
  // WebAssembly has no pause instruction, and a loop of atomic loads is one that no compiler removes.
  for (let i: u32 = 0; i < loads; i++) changetype<Word<u32>>(Self.zeroWord).load();
}

@unmanaged
export class Lock {
  @inline private get word(): Word<u32> {
    return changetype<Word<u32>>(this);
  }

  /** The holder's id, or 0. */
  @inline get holder(): u32 {
    return this.word.load() >> 1;
  }

  @inline tryAcquire(): bool {
    return this.word.replace(0, Self.id << 1);
  }

  /**
   * Waits for the lock. Returns false after the lock timeout, or at once if the holder has abandoned its call.
   * `Self.blocker` is then the holder.
   */
  @inline acquire(): bool {
    return this.tryAcquire() || this.acquireContended();
  }

  /** For work that can be left undone: spins, but does not sleep. */
  acquireBriefly(): bool {
    return this.tryAcquire() || this.spin(0);
  }

  /** Pairs with the next holder's compare-and-swap, so the next holder sees every plain store made under the lock. */
  @inline release(): void {
    const held = this.word.exchange(0);
    Check.that(held >> 1 === Self.id, Invariant.UnlockedByItsHolder, this.word.address);
    if (held & SLEEPERS) this.word.notify(1);
  }

  /** Releases the lock if the given thread, which has stopped, holds it. */
  releaseFrom(thread: u32): void {
    if (this.holder !== thread) return;
    this.word.store(0);
    this.word.notify(-1);
  }

  private acquireContended(): bool {
    Self.count(Event.LockWait);
    if (this.spin(0)) return true;
    const deadline = now() + Self.lockTimeout;
    while (true) {
      const held = this.word.load();
      if (held === 0) {
        // A release wakes only one sleeper, which cannot know whether others remain, and so keeps the flag set.
        if (this.word.replace(0, (Self.id << 1) | SLEEPERS)) return true;
        continue;
      }
      Self.blocker = held >> 1;
      Self.blockerHasAbandoned = hasAbandonedCall(held >> 1);
      if (Self.blockerHasAbandoned || now() >= deadline) return false;
      if (!Self.mayBlock) {
        if (this.spin(SLEEPERS)) return true;
      } else if (this.word.replace(held, held | SLEEPERS)) {
        Futex.sleep(this.word, held | SLEEPERS, min(SLEEP_MS, Self.lockTimeout));
      }
    }
  }

  private spin(flags: u32): bool {
    for (let attempt: u32 = 0; attempt < SPINS; attempt++) {
      backOff(attempt);
      if (this.word.load() === 0 && this.word.replace(0, (Self.id << 1) | flags)) return true;
    }
    return false;
  }
}
