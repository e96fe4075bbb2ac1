// RCU by epochs. A thread pins its slot with the current epoch for one operation. To learn when the
// readers of something unlinked have left, advance the epoch, note it as the grace epoch, and wait until
// no pin is as old as the grace epoch. Epochs have 64 bits and never wrap.
//
// `pin` pairs with the scan in `findReader`. If the scan sees the pin, it waits. If it does not,
// the pin comes later in the one order of atomic accesses, and so do the reader's loads, which then
// see the unlinking that came before the epoch advanced.

import { Invariant } from '../invariants';
import { CHECKED, Check } from '../sync/check';
import { Header } from './layout';
import { Thread } from './thread';

// Whoever waits for readers sleeps, for longer and longer. Waking it would cost every reader a load.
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
