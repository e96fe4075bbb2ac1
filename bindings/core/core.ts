// `Core`: one thread's instance of the WebAssembly module ("the core"), and its views of the shared memory.
//
// Arguments and results that do not fit in a call's parameters pass through the thread's scratch area in that memory.
// Its fixed fields, which `Scratch` in assembly/abi.ts lists, are called registers. Any call into the core may
// overwrite them, so none of the user's code may run between writing a register and the call that reads it.

import { HeapStat, Layout, Scratch, Status } from '../../assembly/abi.js';
import type { Plain } from '../codec/field.js';
import type { HeapError } from '../errors/heap-error.js';
import { destroyedError, detachedError, fullError, timeoutError } from './failures.js';
import { inBackground } from './scheduling/background.js';
import type { ProcessLink, Waits } from './threads/link.js';
import { type GuardedCore, guarded, intercepted } from './wasm/calls.js';
import type { Exports } from './wasm/exports.js';
import { instantiate } from './wasm/module.js';

/** What an `Observer` may ask of a RefMap. `entry` is an entry's address. */
export interface ObservedRefMap {
  readonly label: string;
  count(entry: number): number;
  /** The user's description of an entry, or `undefined` if the map has no `format` callback. */
  format(entry: number, key: Plain): string | undefined;
}

/** The hooks that `shared-cuckoo/diagnostics` installs once a thread uses it. */
export interface Observer {
  /** A reference has just been taken, or is about to be dropped. */
  reference(event: 'ref' | 'unref', map: ObservedRefMap, entry: number, key: Plain): void;
  /** Called now and then by a thread that is waiting for readers, and so runs no timers. */
  tick(): void;
}

/** Makes a thread's link to a heap that processes share. */
export type Linker = (core: Core) => ProcessLink;

/**
 * Gives up the reference, or the duty to run `init` or `uninit`, that an abandoned RefMap call had gained. An undo
 * record is the entry's address with `Undo` flags in its low bits. `rollBack` runs none of the user's code.
 */
export interface Undoer {
  rollBack(undo: number): void;
}

/**
 * The lock timeout of background work. It is long enough for a running lock holder or reader to finish, and too short a
 * stall to matter to an event loop.
 */
const BRIEF_MS = 2;

/** The index of the undo record in `Core.words`. */
export const UNDO = Scratch.Undo / 4;

/**
 * Whether this thread may sleep, which a page's main thread may not. The test uses `Atomics.wait`, because Firefox lets
 * WebAssembly's own wait block a page.
 */
function mayBlock(memory: WebAssembly.Memory): boolean {
  try {
    Atomics.wait(new Int32Array(memory.buffer, 0, 1), 0, 1, 0);
    return true;
  } catch (error) {
    // A thread that may not block gets a `TypeError`. A stack overflow must not make a thread spin for good.
    if ((error as Error).name !== 'TypeError') throw error;
    return false;
  }
}

/**
 * A thread's instance is in one of these states, which decide what `wasm` is:
 *
 * - New: it has no thread slot and no scratch area. `attach` makes it attached.
 * - Attached: `wasm` is the instance's exports.
 * - Awaiting repair: an error, such as a stack overflow, has cut a call short, and a `catch` has set `wasm` to
 *   `repairing`; see wasm/calls.ts. The next call, or `repairSoon`, runs `#repair`, which makes it attached again.
 * - Detached: after `detach`, every function of `wasm` throws `ERR_CLOSED`. This state is final.
 */
export class Core implements GuardedCore {
  /** The core's functions. Read this anew for each call, since it changes with the state. */
  wasm: Exports;
  /** Stands in for the exports after an abandoned call: each function first repairs, and then makes its own call. */
  repairing: Exports;
  /**
   * Marks this thread's call as abandoned, so that any thread that it holds up may end it. It is a bound built-in,
   * which needs almost no stack. While there is no thread slot it is `Number`, a built-in that has no effect.
   */
  abandon: () => void = Number;
  /** Schedules the repair as a microtask, in case no call comes first. It is a bound built-in, like `abandon`. */
  readonly repairSoon: () => void;
  /**
   * Makes every watcher read its key again, after a write that was cut short, perhaps between its store and its
   * wake-up. It is a bound built-in, like `abandon`. At first it is `repairSoon`, since the repair wakes all watchers;
   * in a shared heap, threads/membership-changes.ts installs one that acts sooner.
   */
  alertWatchers: () => void;
  /**
   * What the next repair must roll back: an `Undoer`, then its undo record, and so on. The list is flat because a
   * `catch` may lack the stack to make an object.
   */
  readonly undoLog: (Undoer | number)[] = [];
  /** Exports that are called without a repair first, for a `finally` that may have no stack for one. */
  bare: Pick<Exports, 'rcuEnter' | 'rcuLeave' | 'mutexUnlock' | 'waitEnd'>;
  readonly memory: WebAssembly.Memory;
  readonly module: WebAssembly.Module;
  readonly mayBlock: boolean;
  /** `linker` and `link` are set only in a heap that processes share. */
  readonly linker: Linker | undefined;
  link: ProcessLink | undefined = undefined;
  /** How to sleep on a word of the heap: by `Atomics`, or by the link if processes share the heap. */
  waits: Waits = Atomics as Waits;
  /** The whole memory, for reading what the core points to. */
  readonly buffer: ArrayBufferLike;
  readonly heapBytes: Uint8Array;
  readonly heapWords: Int32Array;
  /** Three views of this thread's scratch area. */
  bytes!: Uint8Array;
  view!: DataView;
  words!: Int32Array;
  /** Views of the parts of the scratch area that hold a key's and a value's bytes. */
  keyBytes!: Uint8Array;
  keyWords!: Int32Array;
  valueBytes!: Uint8Array;
  valueWords!: Int32Array;
  threadId!: number;
  hostId!: number;
  detached = false;
  /** For each of this thread's pending waits for a write to a key, the function that ends it early. */
  readonly sleepers = new Set<() => void>();
  /** How many read sections the thread is inside. */
  readDepth = 0;
  observer: Observer | undefined = undefined;
  #exports: Exports;
  /** The bytes lost to kills and stack overflows when that was last measured, and how many of those there had been. */
  #loss = { interruptions: 0, lostBytes: 0 };
  /** This thread's lock timeout in milliseconds. While attached, it is a view of the word that the core reads. */
  #lockTimeout: Float64Array = new Float64Array(1);

  constructor(module: WebAssembly.Module, memory: WebAssembly.Memory, linker?: Linker) {
    const exports = instantiate(module, memory, () => this.link as ProcessLink);
    this.linker = linker;
    this.bare = exports;
    this.#exports = guarded(exports, this);
    this.repairing = intercepted(() => this.#repair());
    this.repairSoon = Promise.prototype.then.bind(Promise.resolve(), () => this.#repairInBackground());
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

  /** Switches to an instance of `module`, the core with its optional part, and keeps the thread slot. */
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
    // Switch to a private scratch area. The shared one passes to the slot's next owner, and a call on a detached heap
    // still writes its arguments before it throws.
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

  /** Ends the abandoned call and rolls back `undoLog`, and returns the exports. If it fails, the repair stays due. */
  #repair(): Exports {
    const { undoLog, words } = this;
    const undo = words[UNDO];
    try {
      const status = this.#exports.heapRepairSelf();
      this.wasm = this.#exports;
      if (status < 0) throw this.error(status, 'After a stack overflow, this thread');
      // A rollback overwrites the scratch area, which holds the arguments of the call that set off this repair.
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

  #repairInBackground(): void {
    // If this fails, the next call tries again, and any thread that is held up ends the abandoned call itself.
    if (this.wasm === this.repairing && !this.detached)
      inBackground(this, 'tidying up after a stack overflow', () => this.briefly(() => this.#repair()));
  }

  /** The milliseconds for which this thread waits for another: the heap's setting, or that of `withLockTimeout`. */
  get lockTimeout(): number {
    return this.#lockTimeout[0];
  }

  withLockTimeout<R>(milliseconds: number, action: () => R): R {
    const outer = this.#lockTimeout[0];
    this.#lockTimeout[0] = milliseconds;
    try {
      return action();
    } finally {
      // This is a plain store, because a stack overflow may have left no room for a call.
      this.#lockTimeout[0] = outer;
    }
  }

  /** Runs `action` with the short lock timeout of background work; see scheduling/background.ts. */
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

  /** Reads one of the numbers that the last call into the core left in the `Scratch.Report` registers. */
  report(index: number): number {
    return this.view.getFloat64(Scratch.Report + 8 * index, true);
  }

  /** The error for a failed call on the object that `label` names. */
  error(status: Status, label: string): HeapError {
    if (status === Status.Closed) return destroyedError(label);
    // Look for dead processes here too, since a caller whose timeout is too short to sleep never would. Once a dead
    // holder is marked, the caller's next attempt ends that holder's call.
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
    // Measuring lost bytes takes a pass over the heap, so it is repeated only after a new kill or stack overflow. It is
    // skipped while a reader delays freeing, because a cleared map would then be counted as lost.
    const interruptions = this.report(HeapStat.Interruptions);
    if (interruptions !== this.#loss.interruptions && !shortage.reader)
      this.#loss = { interruptions, lostBytes: this.wasm.heapLostBytes() };
    return fullError(label, { ...shortage, ...this.#loss }, this.threadId);
  }

  timeoutError(label: string, holder: number): HeapError {
    return timeoutError(label, holder, this.threadId, this.link?.otherProcessOf(holder));
  }
}
