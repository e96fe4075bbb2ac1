// The mutex that the library offers its users. Unlike the internal lock it is held around user code, so it has to
// report a dead holder to the next holder. Its waiters sleep in the bindings, where they can wait asynchronously.

import { Status } from '../abi';
import { field, Word } from './atomic';
import { Self } from './self';

const SLEEPERS: u32 = 1;
/** The last holder never released the mutex. This flag is set only while the mutex is free. */
const OWNER_DIED: u32 = 2;

@unmanaged
export class Mutex {
  /** The holder's id, above the two flags. */
  @inline get word(): Word<u32> {
    return field<Word<u32>, Mutex>(this, 0);
  }
  /** Each new holder raises this count, so that a waiter can tell a busy mutex from a stuck one. */
  @inline get acquisitions(): Word<u32> {
    return field<Word<u32>, Mutex>(this, 4);
  }
  @inline get holder(): u32 {
    return this.word.load() >> 2;
  }

  /** `Status.Ok`, `Status.OwnerDied` (also acquired) or `Status.Busy`. */
  tryAcquire(): Status {
    while (true) {
      const seen = this.word.load();
      if (seen >> 2) return Status.Busy;
      if (!this.word.replace(seen, Self.id << 2)) continue;
      this.acquisitions.poke(this.acquisitions.peek() + 1);
      return seen & OWNER_DIED ? Status.OwnerDied : Status.Ok;
    }
  }

  /** Asks to be woken. Returns the value of the word to sleep on, or 0 if the mutex is free. */
  announceSleeper(): u32 {
    while (true) {
      const seen = this.word.load();
      if (seen >> 2 === 0) return 0;
      if (this.word.replace(seen, seen | SLEEPERS)) return seen | SLEEPERS;
    }
  }

  /** A destroyed mutex must not look free, and its waiters must not seem to be waiting for its last holder. */
  markDestroyed(): void {
    this.word.store(u32.MAX_VALUE);
  }

  /** Wakes every waiter. If it woke only one, that might be an asynchronous waiter on a thread that stays busy. */
  release(ownerDied: bool): void {
    if (this.word.exchange(ownerDied ? OWNER_DIED : 0) & SLEEPERS) this.word.notify(-1);
  }
}
