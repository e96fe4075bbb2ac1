// A stack overflow can cut a call short with a lock or a pin held, and leave no room to do anything
// about it. All that the bindings do then is make the thread's spell odd, which says that it will not
// enter the core again without asking. Until then, any thread may end the call for it; see map/takeover.ts.

import { Layout, Limit } from '../abi';
import { Word, word32 } from './atomic';

export function spellOf(id: u32): Word<u32> {
  return word32(Layout.HeaderBytes + ((id - 1) & (Limit.Threads - 1)) * Layout.ThreadSlotBytes + Layout.Spell);
}

export function hasAbandonedCall(id: u32): bool {
  return (spellOf(id).load() & 1) !== 0;
}
