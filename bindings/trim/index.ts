// The entry `shared-cuckoo/trim`: giving a heap's free memory back to the operating system.

import type { Core } from '../core/core.js';
import { discardFreeRun } from '../core/free-pages.js';
import { Pacer } from '../core/scheduling/pacer.js';
import { delay, realTime } from '../core/scheduling/timers.js';
import { requireOptionalPart } from '../core/wasm/optional.js';
import type { SharedHeap } from '../heap/heap.js';
import { objectsOf } from '../heap/internals.js';
import { cannotTrim, SystemPages } from './system-pages.js';

/** How much of the memory one system call asks about. */
const SURVEY_BYTES = 2 ** 25;
/** How often to look whether another thread's compaction has ended. */
const POLL_MS = 1;

/** Gives back the free pages between two offsets, and resolves to their size. */
async function trimRange(core: Core, pages: SystemPages, pacer: Pacer, [from, to]: [number, number]): Promise<number> {
  let total = 0;
  const discard = (offset: number, bytes: number): void => {
    pages.discard(offset, bytes);
    total += bytes;
  };
  let deadline: number | undefined;
  while (from < to) {
    const next = discardFreeRun(core, [from, to], pages.pageBytes, discard);
    if (next === undefined) {
      deadline ??= realTime() + core.lockTimeout;
      if (realTime() >= deadline) throw core.timeoutError('trimHeap', core.wasm.threadBlocker());
      await delay(POLL_MS);
    } else {
      [from, deadline] = [next, undefined];
      if (pacer.isDue) await pacer.yieldIfDue();
    }
  }
  return total;
}

/**
 * Gives the heap's free pages back to the operating system, and resolves to the number of resident bytes that it gave.
 * It first frees the retired memory that no reader can be using. It moves nothing, so a page with any data in it stays.
 * The heap's capacity does not change: a page takes RAM again when it is next used.
 *
 * Other threads may use the heap meanwhile, and this thread may be terminated at any point. It lets the event loop turn
 * every few milliseconds. It holds up to 256 KiB of the free memory at a time, for which a write that finds no other
 * room waits, unless that write is inside a read section.
 *
 * Rejects with `ERR_UNSUPPORTED` without 64-bit Linux and the optional package koffi, and for a heap that processes
 * share; with `ERR_LOCK_TIMEOUT` if another thread's heap compaction outlasts the heap's `lockTimeout`; with
 * `ERR_CLOSED` after `heap.detach`; and with a `TypeError` if `heap` is no `SharedHeap`.
 */
export async function trimHeap(heap: SharedHeap): Promise<number> {
  const { core } = objectsOf('trimHeap', heap);
  // Such a heap's file has all of its room reserved. Without that, a write to a full file system would raise SIGBUS.
  if (core.linker) throw cannotTrim('processes share this heap, and its file must keep its room');
  const pages = await SystemPages.of(core.buffer);
  requireOptionalPart(core);
  // This does not wait, and its status is ignored: what a reader still holds is left for a later call.
  core.wasm.rcuReclaim(0);
  const pacer = new Pacer();
  const size = core.buffer.byteLength;
  let total = 0;
  for (let offset = 0; offset < size; offset += SURVEY_BYTES) {
    for (const range of pages.resident(offset, Math.min(SURVEY_BYTES, size - offset)))
      total += await trimRange(core, pages, pacer, range);
  }
  return total;
}
