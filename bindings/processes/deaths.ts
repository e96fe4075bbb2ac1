// Detecting that threads of other processes have died. The only evidence is the kernel's: a thread is dead if its slot
// says that it is running and its file lock is gone. A process id or a long silence proves nothing.

import { Life } from '../../assembly/abi.js';
import type { Core } from '../core/core.js';
import { inBackground } from '../core/scheduling/background.js';
import { realTime } from '../core/scheduling/timers.js';
import type { Exports } from '../core/wasm/exports.js';
import type { HeapFile } from './heap-file.js';

/** A check takes a system call for each thread, so waits that keep timing out check no more often than this. */
const LEAST_INTERVAL_MS = 1;

export class Deaths {
  readonly #core: Core;
  readonly #file: HeapFile;
  #checkedAt = Number.NEGATIVE_INFINITY;

  constructor(core: Core, file: HeapFile) {
    this.#core = core;
    this.#file = file;
  }

  /**
   * Marks the threads that have died, and returns whether any dead thread awaits recovery. It needs no thread slot and
   * uses none of the core's registers, so it may run in the middle of a call into the core.
   */
  mark(): boolean {
    const wasm = this.#core.bare as Exports;
    let hasDead = false;
    for (let index = 0, slots = wasm.waitersSlots(); index < slots; index++) {
      // Read the id before testing its lock. A thread locks its byte before it takes the slot and unlocks only after it
      // has left, so a lock that is missing after this read means that the thread has died or left.
      const id = wasm.slotOwner(index, Life.Running);
      if (id !== 0) this.markIfDead(id);
      hasDead ||= wasm.slotOwner(index, Life.Dead) !== 0;
    }
    this.#checkedAt = realTime();
    return hasDead;
  }

  /**
   * Marks the thread as dead if its lock is gone. `id` must have been read from a slot. Returns true if the thread has
   * died, or has left since that read.
   */
  markIfDead(id: number): boolean {
    if (id === this.#core.threadId || this.#file.isThreadAlive(id)) return false;
    (this.#core.bare as Exports).threadMarkDead(id);
    return true;
  }

  /** Marks and recovers dead threads. It does not wait for another thread that is already recovering one of them. */
  recover(): void {
    const core = this.#core;
    if (!core.detached)
      inBackground(
        this,
        'recovering a dead process',
        () => this.mark() && core.briefly(() => core.wasm.heapRecoverDead()),
      );
  }

  get #isDue(): boolean {
    return realTime() - this.#checkedAt >= LEAST_INTERVAL_MS;
  }

  markIfDue(): void {
    if (this.#isDue) this.mark();
  }

  recoverIfDue(): void {
    if (this.#isDue) this.recover();
  }
}
