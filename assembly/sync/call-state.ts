// A stack overflow can cut a call short with a lock or a pin held, and leave no room to do anything
// about it. All that the bindings do then is make the thread's call state odd, which says that it will not
// enter the core again without asking. Until then, any thread may end the call for it; see map/recovery/takeover.ts.

import { Layout, Life, Limit } from '../abi';
import { Word, word32, word64 } from './atomic';

function slotOf(id: u32): usize {
  return Layout.HeaderBytes + ((id - 1) & (Limit.Threads - 1)) * Layout.ThreadSlotBytes;
}

export function callStateOf(id: u32): Word<u32> {
  return word32(slotOf(id) + Layout.CallState);
}

/** Whether that very thread is known to have died, and has not been recovered yet. */
export function isMarkedDead(id: u32): bool {
  return <u32>word64(slotOf(id) + Layout.Ownership).load() === ((id << 2) | Life.Dead);
}

/** A dead thread has too. So whoever it holds up ends its call, and need not wait for the rest of its recovery. */
export function hasAbandonedCall(id: u32): bool {
  return (callStateOf(id).load() & 1) !== 0 || isMarkedDead(id);
}
