// What a thread knows about itself. Every thread has its own instance of the core, so these fields are not shared.

import { Event } from '../abi';
import { Futex, word32, word64 } from './atomic';

export class Self {
  /** Never 0, and below 2^30, so that it fits in a lock word beside two flags. */
  static id: u32 = 0;
  /** One more than the index of this thread's slot. It is how a bucket's lock names its holder. */
  static slotNumber: u32 = 0;
  static mayBlock: bool = false;
  /** The address of this thread's `lockTimeout`, in its thread slot. */
  static lockTimeoutAddress: usize = 0;
  /** The thread that the last failed wait was waiting for. */
  static blocker: u32 = 0;
  /** Whether the last failed wait ended early, because `blocker` has abandoned its call. */
  static blockerHasAbandoned: bool = false;
  /** The address of this thread's event counters. */
  static events: usize = 0;
  /** The address of a word that never changes. */
  static zeroWord: usize = 0;

  /** How long to wait for an internal lock, in milliseconds. */
  @inline static get lockTimeout(): f64 {
    return load<f64>(Self.lockTimeoutAddress);
  }

  @inline static count(event: Event): void {
    const counter = word64(Self.events + ((<usize>event) << 3));
    counter.poke(counter.peek() + 1);
  }

  /** Sleeps, if this thread may block. Otherwise it returns at once, and the caller's loop spins. */
  static sleep(milliseconds: f64): void {
    if (Self.mayBlock) Futex.sleep(word32(Self.zeroWord), 0, milliseconds);
  }
}
