// The internal lock: one word that holds its owner's id, so that a timeout can name the holder and
// recovery can tell a dead thread's locks. It is held for microseconds and never around user code.
//
// Order: the compactor's, then the table of names, or a cache's shards from the first, then a map's segments
// and buckets, which have locks of their own kind, then that map's directory. A limbo list is only ever tried.

import { Event } from '../abi';
import { Invariant } from '../invariants';
import { Futex, Word } from './atomic';
import { hasAbandonedCall } from './call-state';
import { CHECKED, Check } from './check';
import { now } from './host';
import { Self } from './self';

const SLEEPERS: u32 = 1;
/** Looks at a held lock before sleeping. With the pauses, about as long as a segment's rebuild. */
export const SPINS: u32 = CHECKED ? 2 : 24;
/** The longest pause between looks, in loads. Each look takes the holder's cache line from it. */
const MAX_PAUSE: u32 = CHECKED ? 1 : 4096;
/** A thread can be killed between unlocking and notifying, so no sleep lasts longer than this. */
const SLEEP_MS: f64 = 5;

/** Spins before the look with that number at a held lock, for twice as long as before the last. */
export function backOff(look: u32): void {
  const loads = min<u32>(128 << min<u32>(look, 8), MAX_PAUSE);
  // WebAssembly has no pause instruction; atomic loads are the loop that no compiler removes.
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

  /** False after the heap's lock timeout, or if the holder has abandoned its call. It is then `Self.blocker`. */
  @inline acquire(): bool {
    return this.tryAcquire() || this.acquireContended();
  }

  /** For work that can be left undone: spins, but does not sleep. */
  acquireBriefly(): bool {
    return this.tryAcquire() || this.spin(0);
  }

  /** Pairs with the next holder's compare-and-swap, which therefore sees every plain store. */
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
        // A release wakes one sleeper, which cannot know whether it was the last.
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
    for (let look: u32 = 0; look < SPINS; look++) {
      backOff(look);
      if (this.word.load() === 0 && this.word.replace(0, (Self.id << 1) | flags)) return true;
    }
    return false;
  }
}
