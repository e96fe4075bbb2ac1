// Users' mutex. Unlike the internal lock it is held around their code, so it has to report a dead
// holder to the next one, and its waiters sleep in the bindings, where they can do so asynchronously.

import { Status } from '../abi';
import { field, Word } from './atomic';
import { Self } from './self';

const SLEEPERS: u32 = 1;
/** Only while the mutex is free. */
const OWNER_DIED: u32 = 2;

@unmanaged
export class Mutex {
  /** The holder's id, above the two flags. */
  @inline get word(): Word<u32> {
    return field<Word<u32>, Mutex>(this, 0);
  }
  /** Lets a waiter tell a busy mutex from a stuck one. Written by the holder. */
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

  /** Once destroyed, the mutex must not look free, nor make its waiters seem to wait for its last holder. */
  markDestroyed(): void {
    this.word.store(u32.MAX_VALUE);
  }

  /** Wakes all: a single one might be asynchronous, on a thread that is busy for a long time. */
  release(ownerDied: bool): void {
    if (this.word.exchange(ownerDied ? OWNER_DIED : 0) & SLEEPERS) this.word.notify(-1);
  }
}
