// One thread's instance of the core, and its views of the shared memory.

import { HeapStat, Layout, Scratch, Status } from '../../assembly/abi.js';
import type { Plain } from '../codec/field.js';
import type { HeapError } from '../errors/heap-error.js';
import { destroyedError, detachedError, fullError, timeoutError } from './failures.js';
import { inBackground } from './scheduling/background.js';
import type { ProcessLink, Waits } from './threads/link.js';
import { type GuardedCore, guarded, intercepted } from './wasm/calls.js';
import type { Exports } from './wasm/exports.js';
import { instantiate } from './wasm/module.js';

/** A RefMap, as an observer sees it. */
export interface ObservedRefMap {
  readonly label: string;
  count(entry: number): number;
  /** What the user's `format` makes of an entry, if there is one. */
  format(entry: number, key: Plain): string | undefined;
}

/** How the diagnostics, once a thread uses them, hear from the rest. */
export interface Observer {
  /** A reference has just been taken, or is about to be dropped. */
  reference(event: 'ref' | 'unref', map: ObservedRefMap, entry: number, key: Plain): void;
  /** Called now and then by a thread that is waiting for readers, and so runs no timers. */
  tick(): void;
}

/** Makes a thread's link to a heap that processes share. */
export type Linker = (core: Core) => ProcessLink;

/** Gives up an undo record that an abandoned call had in a RefMap's entry. Runs none of the user's code. */
export interface Undoer {
  rollBack(undo: number): void;
}

/** Outlasts a lock's holder or a reader that is running, and is too short a stall for an event loop to mind. */
const BRIEF_MS = 2;

/** The index of the undo record in `Core.words`. */
export const UNDO = Scratch.Undo / 4;

/** Only JavaScript's wait tells the truth: Firefox lets WebAssembly's block the page. */
function mayBlock(memory: WebAssembly.Memory): boolean {
  try {
    Atomics.wait(new Int32Array(memory.buffer, 0, 1), 0, 1, 0);
    return true;
  } catch {
    return false;
  }
}

export class Core implements GuardedCore {
  wasm: Exports;
  /** See calls.ts. */
  repairing: Exports;
  abandon: () => void = Number;
  /** Has the repair made when the task ends, if no call comes first. A bound built-in, too. */
  readonly repairSoon: () => void;
  /**
   * Has every watcher read its key again, after a write that was cut short, perhaps between its store and its
   * wake-up. A bound built-in, too. The repair does that, and in a shared heap membership-changes.ts does it sooner.
   */
  alertWatchers: () => void;
  /** Each undoer is followed by its undo record: a `catch` may lack the room to make an object. */
  readonly undoLog: (Undoer | number)[] = [];
  /** For giving up what needs no repair first, from a `finally` that may have no room for more. */
  bare: Pick<Exports, 'rcuEnter' | 'rcuLeave' | 'mutexUnlock' | 'waitEnd'>;
  readonly memory: WebAssembly.Memory;
  readonly module: WebAssembly.Module;
  readonly mayBlock: boolean;
  /** Only in a heap that processes share. */
  readonly linker: Linker | undefined;
  link: ProcessLink | undefined = undefined;
  waits: Waits = Atomics as Waits;
  /** The whole memory, for reading what the core points to. */
  readonly buffer: ArrayBufferLike;
  readonly heapBytes: Uint8Array;
  readonly heapWords: Int32Array;
  /** This thread's scratch area. */
  bytes!: Uint8Array;
  view!: DataView;
  words!: Int32Array;
  /** Its parts for the key's and the value's bytes. */
  keyBytes!: Uint8Array;
  keyWords!: Int32Array;
  valueBytes!: Uint8Array;
  valueWords!: Int32Array;
  threadId!: number;
  hostId!: number;
  detached = false;
  /** What ends each wait that only another thread's write would. */
  readonly sleepers = new Set<() => void>();
  /** How many read sections the thread is inside. */
  readDepth = 0;
  observer: Observer | undefined = undefined;
  #exports: Exports;
  /** As last measured. */
  #loss = { interruptions: 0, lostBytes: 0 };
  /** While the thread is attached, this is the word of its slot that the core reads. */
  #lockTimeout: Float64Array = new Float64Array(1);

  constructor(module: WebAssembly.Module, memory: WebAssembly.Memory, linker?: Linker) {
    const exports = instantiate(module, memory, () => this.link as ProcessLink);
    this.linker = linker;
    this.bare = exports;
    this.#exports = guarded(exports, this);
    this.repairing = intercepted(() => this.#repair());
    this.repairSoon = Promise.prototype.then.bind(Promise.resolve(), () => this.#repairUnasked());
    this.alertWatchers = this.repairSoon;
    this.wasm = this.#exports;
    this.memory = memory;
    this.module = module;
    this.mayBlock = mayBlock(memory);
    this.buffer = memory.buffer;
    this.heapBytes = new Uint8Array(memory.buffer);
    this.heapWords = new Int32Array(memory.buffer);
  }

  /** Takes a thread slot. `hostId` is how the runtime's notice of this thread's death will name it. */
  attach(hostId: number): Status {
    this.link = this.linker?.(this);
    this.waits = this.link?.waits ?? this.waits;
    const status = this.link ? this.link.attach(hostId) : this.wasm.heapAttach(hostId, this.mayBlock);
    if (status !== Status.Ok) return status;
    this.#useScratch(this.memory.buffer, this.wasm.threadScratch() >>> 0);
    const slot = this.wasm.threadSlot();
    const callState = new Int32Array(this.memory.buffer, slot + Layout.CallState, 1);
    this.abandon = (Atomics.or as (word: Int32Array, index: number, mask: number) => void).bind(
      Atomics,
      callState,
      0,
      1,
    );
    this.threadId = this.wasm.threadId();
    this.hostId = hostId;
    this.#lockTimeout = new Float64Array(this.memory.buffer, slot + Layout.LockTimeout, 1);
    this.link?.begin();
    return status;
  }

  /** Goes on, as the same thread, in an instance of a core that has the optional part. */
  replaceInstance(module: WebAssembly.Module): void {
    const exports = instantiate(module, this.memory, () => this.link as ProcessLink);
    exports.heapRejoin(this.threadId, this.mayBlock);
    this.#exports = guarded(exports, this);
    if (this.wasm !== this.repairing) this.wasm = this.#exports;
    this.bare = exports;
  }

  detach(): void {
    this.wasm.heapDetach();
    this.detached = true;
    this.link?.end();
    this.wakeSleepers();
    // The slot's next owner gets its scratch area, and arguments are written before a call can refuse them.
    this.#useScratch(new ArrayBuffer(Scratch.Private), 0);
    this.#lockTimeout = new Float64Array(1);
    this.abandon = Number;
    this.wasm = this.repairing = intercepted(() => {
      throw detachedError();
    });
  }

  wakeSleepers(): void {
    for (const wake of this.sleepers) wake();
  }

  #useScratch(buffer: ArrayBufferLike, address: number): void {
    this.bytes = new Uint8Array(buffer, address, Scratch.Private);
    this.view = new DataView(buffer, address, Scratch.Private);
    this.words = new Int32Array(buffer, address, Scratch.Private / 4);
    this.keyBytes = this.bytes.subarray(Scratch.KeyBytes, Scratch.ValueBytes);
    this.keyWords = new Int32Array(buffer, this.keyBytes.byteOffset, this.keyBytes.length / 4);
    this.valueBytes = this.bytes.subarray(Scratch.ValueBytes);
    this.valueWords = this.words.subarray(Scratch.ValueBytes / 4);
  }

  #repair(): Exports {
    const { undoLog, words } = this;
    const undo = words[UNDO];
    try {
      const status = this.#exports.heapRepairSelf();
      this.wasm = this.#exports;
      if (status < 0) throw this.error(status, 'After a stack overflow, this thread');
      // The call that is about to be made has its arguments there.
      const registers = undoLog.some((undo) => typeof undo === 'number' && undo !== 0) && this.bytes.slice();
      for (; undoLog.length > 0; undoLog.length -= 2) {
        const last = undoLog.length - 1;
        words[UNDO] = undoLog[last] as number;
        try {
          (undoLog[last - 1] as Undoer).rollBack(words[UNDO]);
        } finally {
          undoLog[last] = words[UNDO];
        }
      }
      if (registers) this.bytes.set(registers);
      return this.wasm;
    } catch (error) {
      words[UNDO] = undo;
      this.wasm = this.repairing;
      this.abandon();
      throw error;
    }
  }

  #repairUnasked(): void {
    // After a failure, the next call tries again, and any thread that is held up ends the abandoned call itself.
    if (this.wasm === this.repairing && !this.detached)
      inBackground(this, 'tidying up after a stack overflow', () => this.briefly(() => this.#repair()));
  }

  /** The milliseconds for which this thread waits for another: the heap's setting, unless `withLockTimeout` is running. */
  get lockTimeout(): number {
    return this.#lockTimeout[0];
  }

  withLockTimeout<R>(milliseconds: number, action: () => R): R {
    const outer = this.#lockTimeout[0];
    this.#lockTimeout[0] = milliseconds;
    try {
      return action();
    } finally {
      // No call, for which a stack overflow may have left no room.
      this.#lockTimeout[0] = outer;
    }
  }

  /** Runs `action` with the lock timeout of work that nobody has asked for; see background.ts. */
  briefly<R>(action: () => R): R {
    return this.withLockTimeout(Math.min(BRIEF_MS, this.lockTimeout), action);
  }

  /** Runs `action` as a read section: no memory is freed during it. */
  read<R>(action: () => R): R {
    if (this.detached) throw detachedError();
    if (this.readDepth === 0) this.bare.rcuEnter();
    this.readDepth++;
    try {
      return action();
    } finally {
      if (--this.readDepth === 0 && !this.detached) this.bare.rcuLeave();
    }
  }

  /** One of the numbers that the last call reported. */
  report(index: number): number {
    return this.view.getFloat64(Scratch.Report + 8 * index, true);
  }

  /** The error for a failed call on the object that `label` names. */
  error(status: Status, label: string): HeapError {
    if (status === Status.Closed) return destroyedError(label);
    // For a caller whose timeout is too short to sleep. Its next try ends a dead thread's call.
    this.link?.deaths.markIfDue();
    if (status !== Status.HeapFull) return this.timeoutError(label, this.wasm.threadBlocker());
    this.wasm.heapStats();
    const shortage = {
      maxBytes: this.report(HeapStat.MaxBytes),
      usedBytes: this.report(HeapStat.UsedBytes),
      retiredBytes: this.report(HeapStat.RetiredBytes),
      wantedBytes: this.report(HeapStat.WantedBytes),
      reader: this.report(HeapStat.Reader),
    };
    // Measuring takes a pass over the heap, and behind a reader a cleared map would pass for lost.
    const interruptions = this.report(HeapStat.Interruptions);
    if (interruptions !== this.#loss.interruptions && !shortage.reader)
      this.#loss = { interruptions, lostBytes: this.wasm.heapLostBytes() };
    return fullError(label, { ...shortage, ...this.#loss }, this.threadId);
  }

  timeoutError(label: string, holder: number): HeapError {
    return timeoutError(label, holder, this.threadId, this.link?.otherProcessOf(holder));
  }
}
