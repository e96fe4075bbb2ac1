// Epoch-based reclamation, which also serves as RCU. For the length of one operation, a thread pins itself: it stores
// the current epoch in its thread slot. To learn when the readers of an unlinked block have left, a thread advances the
// epoch, keeps the previous value as the grace epoch, and waits until no pin is as old as that. Epochs have 64 bits and
// never wrap.
//
// `pin` pairs with the scan in `findReader`. If the scan sees the pin, the scanning thread waits. If it does not, the
// pin comes later in the total order of atomic accesses, and so do the reader's loads, which therefore see that the
// block was unlinked.

import { Invariant } from '../invariants';
import { CHECKED, Check } from '../sync/check';
import { Header } from './layout';
import { Thread } from './thread';

// A thread that waits for readers polls, with longer and longer sleeps. Waking it would cost every reader a load.
export const FIRST_SLEEP_MS: f64 = 0.02;
export const LONGEST_SLEEP_MS: f64 = 4;

export class Epoch {
  /** Pins do not nest: each lasts for one call from the bindings. */
  @inline static pin(): void {
    Thread.current.pin.store(Header.epoch.load());
  }

  @inline static unpin(): void {
    Thread.current.pin.store(0);
  }

  @inline static assertPinned(): void {
    if (CHECKED)
      Check.that((Thread.current.pin.peek() | Thread.current.section.peek()) !== 0, Invariant.PinnedWhileReading, 0);
  }

  /** Begins a new epoch. Returns the one that has ended, which is the grace epoch for all that is unlinked by now. */
  @inline static advance(): u64 {
    return Header.epoch.add(1);
  }

  /** The id of a thread that has been reading since the grace epoch or earlier, or 0. */
  static findReader(graceEpoch: u64): u32 {
    for (let index: u32 = 0, end = Header.slotsUsed.load(); index < end; index++) {
      const slot = Thread.at(index);
      // Subtracting 1 turns "not pinned" into the largest epoch.
      if (slot.pin.load() - 1 < graceEpoch || slot.section.load() - 1 < graceEpoch) return slot.id;
    }
    return 0;
  }
}
