// Lends out runs of a heap's free pages, so that they can be given back to the operating system. The protocol is in
// assembly/map/memory/trim.ts.

import { Status } from '../../assembly/abi.js';
import type { Core } from './core.js';

/**
 * Calls `discard` with the first run of free memory between the offsets `from` and `to` that consists of whole system
 * pages of `pageBytes`. No thread uses the run meanwhile, so `discard` may zero it, but must not call into the core.
 * The core must have its optional part.
 *
 * Returns the offset from which to continue, or `undefined` if the thread `threadBlocker()` is compacting or trimming.
 */
export function discardFreeRun(
  core: Core,
  [from, to]: readonly [number, number],
  pageBytes: number,
  discard: (offset: number, bytes: number) => void,
): number | undefined {
  const status = core.wasm.trimClaim(from, to, pageBytes);
  if (status !== Status.Present) return status === Status.Busy ? undefined : to;
  try {
    const [offset, bytes] = [core.report(0), core.report(1)];
    discard(offset, bytes);
    return offset + bytes;
  } finally {
    core.wasm.trimRelease();
  }
}
