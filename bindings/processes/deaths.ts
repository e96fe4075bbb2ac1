// Finding out that threads of other processes have died. The kernel's word is the only evidence: a thread is dead if
// its slot is running and its file lock is gone. A process id or a silence proves nothing.

import { Life } from '../../assembly/abi.js';
import type { Core } from '../core/core.js';
import { inBackground } from '../core/scheduling/background.js';
import { realTime } from '../core/scheduling/timers.js';
import type { Exports } from '../core/wasm/exports.js';
import type { HeapFile } from './heap-file.js';

/** A look takes a system call for each thread, so waits that keep timing out look no more often than this. */
const LEAST_INTERVAL_MS = 1;

export class Deaths {
  readonly #core: Core;
  readonly #file: HeapFile;
  #lookedAt = Number.NEGATIVE_INFINITY;

  constructor(core: Core, file: HeapFile) {
    this.#core = core;
    this.#file = file;
  }

  /**
   * Marks the threads that have died, and says whether any is waiting to be recovered. It needs no slot and uses
   * no register, so it may run in the middle of a call into the core.
   */
  mark(): boolean {
    const wasm = this.#core.bare as Exports;
    let hasDead = false;
    for (let index = 0, slots = wasm.waitersSlots(); index < slots; index++) {
      // The id first: its thread had locked its byte before it was in the slot, and unlocks only after it has left.
      const id = wasm.slotOwner(index, Life.Running);
      if (id !== 0) this.markIfDead(id);
      hasDead ||= wasm.slotOwner(index, Life.Dead) !== 0;
    }
    this.#lookedAt = realTime();
    return hasDead;
  }

  /** For an id that has been seen in a slot. True if that thread has died, or has left since. */
  markIfDead(id: number): boolean {
    if (id === this.#core.threadId || this.#file.isThreadAlive(id)) return false;
    (this.#core.bare as Exports).threadMarkDead(id);
    return true;
  }

  /** It waits for nothing: if another thread is at work on one of the dead, that thread finishes the job. */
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
    return realTime() - this.#lookedAt >= LEAST_INTERVAL_MS;
  }

  markIfDue(): void {
    if (this.#isDue) this.mark();
  }

  recoverIfDue(): void {
    if (this.#isDue) this.recover();
  }
}
