// Abandoned calls. A stack overflow can cut a call short with a lock or a pin held, and leave no stack with which to
// release them. Each thread slot therefore has a call state, a counter that moves through these states:
//
// - Normal (even). When a call overflows the stack, the bindings make the counter odd, without entering the core.
// - Abandoned (odd). The thread promises not to enter the core again except through `heapRepairSelf`. Any thread that
//   the call holds up may become its rescuer and end it (`endAbandonedCall`). The counter stays odd.
// - Resuming (even again). In `heapRepairSelf` the thread raises the counter, waits for any rescuer to finish, and ends
//   whatever is left of the call (`resume`). Its state is then normal.
//
// map/recovery/takeover.ts has the code that ends a call.

import { Layout, Life, Limit } from '../abi';
import { Word, word32, word64 } from './atomic';

function slotOf(id: u32): usize {
  return Layout.HeaderBytes + ((id - 1) & (Limit.Threads - 1)) * Layout.ThreadSlotBytes;
}

export function callStateOf(id: u32): Word<u32> {
  return word32(slotOf(id) + Layout.CallState);
}

/** Whether the thread with this id, and not another owner of its slot, is known to be dead and not yet recovered. */
export function isMarkedDead(id: u32): bool {
  return <u32>word64(slotOf(id) + Layout.Ownership).load() === ((id << 2) | Life.Dead);
}

/**
 * Whether the thread has abandoned its call. A dead thread counts as having done so, which lets a thread that it holds
 * up end the call without waiting for the rest of its recovery.
 */
export function hasAbandonedCall(id: u32): bool {
  return (callStateOf(id).load() & 1) !== 0 || isMarkedDead(id);
}
