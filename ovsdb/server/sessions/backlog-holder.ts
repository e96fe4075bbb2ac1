// Counts the changes that a database's slow monitors share in the memory budget.

import type { Monitors } from '../../monitors/monitor.js';
import type { MemoryHolder } from '../memory-budget.js';

const holders = new WeakMap<Monitors, MemoryHolder>();

/** Returns the one holder for this backlog. Evicting it drops the clients that are furthest behind. */
export function backlogHolder(monitors: Monitors): MemoryHolder {
  const { backlog } = monitors;
  const holder = holders.get(monitors) ?? {
    get heldBytes() {
      return backlog.bytes;
    },
    evict(error: Error) {
      for (const { recipient } of backlog.dropOldest()) recipient.fail(error);
    },
  };
  holders.set(monitors, holder);
  return holder;
}
