// One thread's link to a heap that processes share: the thread's file locks, its mapping of the file, the pipe that
// wakes it, and the timer that checks for dead threads.

import { fstatSync } from 'node:fs';
import { Layout, Life, Scratch, Status } from '../../assembly/abi.js';
import type { Core } from '../core/core.js';
import { inBackground } from '../core/scheduling/background.js';
import { idleTimeout, realTime } from '../core/scheduling/timers.js';
import type { ProcessLink } from '../core/threads/link.js';
import type { Exports } from '../core/wasm/exports.js';
import { HeapError } from '../errors/heap-error.js';
import type { FileHandle } from '../heap/handle.js';
import { Deaths } from './deaths.js';
import { changedInUse } from './directory.js';
import { leaveAtExit } from './exit.js';
import { type Header, isWhole, MEMORY_OFFSET } from './header.js';
import { HeapFile } from './heap-file.js';
import { machineTime, processKey } from './machine.js';
import { checkMapping, mapFile, unmapFile } from './mapping.js';
import { Pipes } from './pipes.js';
import { pause, untilDone } from './retry.js';
import { ProcessWaits, slotAddress, slotIndexOf } from './waits.js';

/** How often the timer checks for dead threads. A thread that a dead one holds up checks sooner by itself. */
const CHECK_EVERY_MS = 500;
/** If no slot is free and dead threads have some, a new thread waits at least this long for their recovery. */
const WAIT_FOR_SLOT_MS = 3 * CHECK_EVERY_MS;

/** What a heap's handle says of its file. */
export interface SharedFile extends FileHandle {
  readonly path: string;
  readonly header: Header;
  /** A random id of the handle's memory, which tells it from the other memories that the file is mapped over. */
  readonly mapping: number;
}

/**
 * Marks the error of `onlyDeadError`. It is a global symbol, since the error may come from another copy of the package.
 */
export const ONLY_DEAD = Symbol.for('shared-cuckoo:only-dead-threads');

function onlyDeadError(): HeapError {
  const message = "Dead threads have all of the heap's thread slots. Call openHeap, which recovers them.";
  return Object.assign(new HeapError('ERR_THREAD_LIMIT', message), { [ONLY_DEAD]: true });
}

function closedError(path: string): HeapError {
  return new HeapError(
    'ERR_BAD_HANDLE',
    `The handle's heap is gone: all threads have left it, or ${JSON.stringify(path)} has been removed. Call openHeap instead.`,
  );
}

/** Opens the handle's file, and takes the shared locks that keep the file from being removed or unmapped. */
function openShared({ path, header, mapping }: SharedFile): HeapFile {
  return untilDone(path, Number(header.lockTimeout), () => {
    const file = HeapFile.open(path, false);
    if (!file) throw closedError(path);
    let isOpen = false;
    try {
      if (!file.share() || !file.useMapping(mapping)) return undefined;
      if (file.readHeader().id !== header.id) throw closedError(path);
      if (!isWhole(file.fd, header)) throw changedInUse(path, 'cut off or extended');
      isOpen = true;
      return file;
    } finally {
      if (!isOpen) file.close();
    }
  });
}

/**
 * The states of a link. The core makes the calls, in this order:
 *
 *   Mapped    After the constructor. The file is open and mapped, and the thread has no slot.
 *             -> Attached by `attach`. If that fails, -> Ended.
 *   Attached  The thread has a slot and the lock of its id, and listens on the slot's pipe.
 *             -> Running by `begin`.
 *   Running   A timer checks for dead threads, and the main thread detaches when the process exits.
 *             -> Ended by `end`, once the thread has given up its slot.
 *   Ended     The link holds nothing. The mapping's last user has unmapped the file, and the heap's last user has
 *             removed it unless it is kept.
 */
export class Link implements ProcessLink {
  readonly waits: ProcessWaits;
  readonly deaths: Deaths;
  readonly maxThreads: number;
  readonly machineTime = machineTime;
  readonly #core: Core;
  readonly #wasm: Exports;
  readonly #shared: SharedFile;
  readonly #file: HeapFile;
  readonly #base: number;
  readonly #pipes: Pipes;
  readonly #process = processKey();
  #cancelLeaving = (): void => {};

  constructor(core: Core, shared: SharedFile) {
    this.#core = core;
    this.#wasm = core.bare as Exports;
    this.#shared = shared;
    this.maxThreads = shared.header.maxThreads;
    this.#file = openShared(shared);
    try {
      this.#base = mapFile(shared.path, core.memory);
    } catch (error) {
      this.#file.close();
      throw error;
    }
    this.#pipes = new Pipes((index) => this.#file.pipePath(shared.header.id, index));
    this.deaths = new Deaths(core, this.#file);
    this.waits = new ProcessWaits(core, this.#base, this.#pipes, this.deaths);
  }

  attach(hostId: number): Status {
    let isAttached = false;
    try {
      const { path, header } = this.#shared;
      checkMapping(this.#file, this.#core.memory);
      if (!this.#wasm.heapLocate(header.maxBytes, header.maxThreads)) throw changedInUse(path, 'overwritten');
      const deadline = realTime() + Math.max(WAIT_FOR_SLOT_MS, Number(header.lockTimeout));
      for (; ; pause(10)) {
        // Check for the dead before trying for a slot. In the other order, a recovery between the two would free a slot
        // that this thread had missed, and it would give up.
        const hasDead = this.deaths.mark();
        isAttached = this.#takeSlot(hostId);
        if (isAttached) return Status.Ok;
        if (!hasDead) return Status.ThreadLimit;
        if (!this.#file.hasThreads) throw onlyDeadError();
        if (realTime() >= deadline) {
          throw new HeapError(
            'ERR_THREAD_LIMIT',
            `All ${this.maxThreads} of the heap's thread slots are taken, some by dead threads. The live ones are too busy to ` +
              'recover those: have one return to its event loop, or create the heap with a larger maxThreads.',
          );
        }
      }
    } finally {
      if (!isAttached) this.end();
    }
  }

  #takeSlot(hostId: number): boolean {
    const [wasm, file] = [this.#wasm, this.#file];
    const scratchAreas = MEMORY_OFFSET + (wasm.heapScratchAreas() >>> 0);
    for (let index = 0; index < this.maxThreads; index++) {
      const id = wasm.slotNextId(index);
      if (id === 0 || !file.lockThread(id)) continue;
      // Preallocate the scratch areas of earlier slots too. Notifiers read all areas up to the last slot in use, and a
      // thread that is racing for an earlier slot may not have allocated its area yet.
      const end = scratchAreas + (index + 1) * Scratch.Bytes;
      const start = scratchAreas + Math.min(index, wasm.waitersSlots()) * Scratch.Bytes;
      file.preallocate(start, end, fstatSync(file.fd).blocks * 512 + end - start);
      if (wasm.slotNextId(index) === id) {
        this.#pipes.listen(index, () => this.waits.asyncWaits.finishNotified());
        if (wasm.heapAttachAs(id, hostId, this.#core.mayBlock, this.#process)) return true;
      }
      file.unlockThread(id);
    }
    return false;
  }

  begin(): void {
    const core = this.#core;
    this.#cancelLeaving = leaveAtExit(() =>
      inBackground(this, 'leaving the heap', () => core.briefly(() => core.detach())),
    );
    this.deaths.recover();
    this.#checkLater();
  }

  #checkLater(): void {
    idleTimeout(CHECK_EVERY_MS, () => {
      if (this.#core.detached) return;
      this.deaths.recover();
      // A notifier may have been killed between ending a wait and writing to the pipe.
      this.waits.asyncWaits.finishNotified();
      if (this.#core.sleepers.size > 0 && this.#hasAbandonedCall()) this.#core.wakeSleepers();
      this.#checkLater();
    });
  }

  /**
   * Whether a stack overflow has cut short a call of any running thread, which leaves that thread's call state odd. The
   * call may have been a write that has not woken its watchers.
   */
  #hasAbandonedCall(): boolean {
    for (let index = 0, slots = this.#wasm.waitersSlots(); index < slots; index++) {
      const isAbandoned = Atomics.load(this.#core.heapWords, (slotAddress(index) + Layout.CallState) / 4) & 1;
      if (isAbandoned && this.#wasm.slotOwner(index, Life.Running) !== 0) return true;
    }
    return false;
  }

  end(): void {
    const { mapping, header } = this.#shared;
    this.#cancelLeaving();
    this.waits.asyncWaits.close();
    this.#pipes.close();
    if (this.#file.leaveMapping(mapping)) unmapFile(this.#base, this.#core.memory);
    this.#file.leave(header.keep);
  }

  notifyFromCore(address: number, waiters: number): number {
    return this.waits.notifyAll(address >>> 0, waiters >>> 0);
  }

  sleepInCore(address: number, expected: number, milliseconds: number): void {
    this.waits.waitInCore(address >>> 0, expected, milliseconds);
  }

  otherProcessOf(threadId: number): number {
    if (threadId === 0 || slotIndexOf(threadId) >= this.#wasm.waitersSlots()) return 0;
    if (this.isInThisProcess(threadId) || !this.#file.isThreadAlive(threadId)) return 0;
    return Number(BigInt.asUintN(32, this.#wasm.threadProcess(threadId)));
  }

  isInThisProcess(threadId: number): boolean {
    return this.#process !== 0n && this.#wasm.threadProcess(threadId) === this.#process;
  }
}
