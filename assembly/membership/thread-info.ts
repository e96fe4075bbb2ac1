// What other threads can learn about a thread.

import { Limit, ThreadStat } from '../abi';
import { Header } from '../heap/layout';
import { Registers } from '../heap/scratch';
import { Ownership, Thread } from '../heap/thread';
import { Self } from '../sync/self';

/**
 * Records that the runtime will give notice of this thread's death. `Registers.valueBytes` holds the host ids of the
 * thread's ancestors, with any of which it dies too.
 */
export function threadSetTracked(): void {
  const thread = Thread.current;
  for (let index: u32 = 0; index < <u32>Limit.Ancestors; index++) {
    thread.ancestor(index).store(load<u32>(Registers.valueBytes + (index << 2)));
  }
  // This store comes last, because until now the ancestors could be those of the slot's previous owner.
  thread.trackedId.store(Self.id);
  Header.announceChange();
}

/** Reports on a thread slot, with its ancestors in `Registers.valueBytes`. False beyond the last slot ever used. */
export function threadDescribe(index: u32): bool {
  if (index >= Header.slotsUsed.load()) return false;
  const thread = Thread.at(index);
  const ownership = thread.ownership.load();
  const isTracked = thread.trackedId.load() === Ownership.id(ownership);
  // If the slot changes hands meanwhile, the ancestors may be wrong, but they come with an id that is out of use.
  for (let at: u32 = 0; at < <u32>Limit.Ancestors; at++) {
    store<u32>(Registers.valueBytes + (at << 2), isTracked ? thread.ancestor(at).load() : 0);
  }
  Registers.report(ThreadStat.Id, <f64>Ownership.id(ownership));
  Registers.report(ThreadStat.Life, <f64>Ownership.life(ownership));
  Registers.report(ThreadStat.HostId, <f64>Ownership.hostId(ownership));
  Registers.report(ThreadStat.IsTracked, <f64>u32(isTracked));
  return true;
}
