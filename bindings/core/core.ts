// One thread's instance of the core, and its views of the shared memory.

import { HeapStat, Scratch, Status } from '../../assembly/abi.js';
import type { Plain } from '../codec/field.js';
import { HeapError } from '../errors/heap-error.js';
import type { Exports } from './exports.js';
import { instantiate } from './module.js';

/** A RefMap, as an observer sees it. */
export interface Referent {
  readonly label: string;
  count(entry: number): number;
  /** What the user's `format` makes of an entry, if there is one. */
  format(entry: number, key: Plain): string | undefined;
}

/** How the diagnostics, once a thread uses them, hear from the rest. */
export interface Observer {
  /** A reference has just been taken, or is about to be dropped. */
  reference(event: 'ref' | 'unref', map: Referent, entry: number, key: Plain): void;
  /** Called now and then by a thread that is waiting for readers, and so runs no timers. */
  tick(): void;
}

/** Up to here, compaction finds room for any value of up to 1% of the heap. */
const ASSURED_USE = 0.7;

/** Only JavaScript's wait tells the truth: Firefox lets WebAssembly's block the page. */
function mayBlock(memory: WebAssembly.Memory): boolean {
  try {
    Atomics.wait(new Int32Array(memory.buffer, 0, 1), 0, 1, 0);
    return true;
  } catch {
    return false;
  }
}

/** Exports that all call `before` first, and then whatever it returns. */
function intercept(exports: Exports, before: () => Exports): Exports {
  const entries = Object.keys(exports).map((name) => [
    name,
    (...args: unknown[]) => Reflect.apply(before()[name as keyof Exports], undefined, args),
  ]);
  return Object.fromEntries(entries);
}

export class Core {
  wasm: Exports;
  readonly memory: WebAssembly.Memory;
  readonly module: WebAssembly.Module;
  readonly mayBlock: boolean;
  /** The whole memory, for reading what the core points to. */
  readonly heapBytes: Uint8Array;
  readonly heapView: DataView;
  /** This thread's scratch area. */
  bytes!: Uint8Array;
  view!: DataView;
  /** Its parts for the key's and the value's bytes. */
  keyBytes!: Uint8Array;
  keyWords!: Int32Array;
  valueBytes!: Uint8Array;
  threadId!: number;
  lockTimeout!: number;
  detached = false;
  /** How many read sections the thread is inside. */
  readDepth = 0;
  observer: Observer | undefined = undefined;
  readonly #exports: Exports;
  readonly #repairing: Exports;

  constructor(module: WebAssembly.Module, memory: WebAssembly.Memory) {
    this.#exports = instantiate(module, memory);
    this.#repairing = intercept(this.#exports, () => this.#repair());
    this.wasm = this.#exports;
    this.memory = memory;
    this.module = module;
    this.mayBlock = mayBlock(memory);
    this.heapBytes = new Uint8Array(memory.buffer);
    this.heapView = new DataView(memory.buffer);
  }

  /** Takes a thread slot. `hostId` is how the runtime's notice of this thread's death will name it. */
  attach(hostId: number): Status {
    const status = this.wasm.heapAttach(hostId, this.mayBlock);
    if (status !== Status.Ok) return status;
    this.#useScratch(this.memory.buffer, this.wasm.threadScratch() >>> 0);
    this.threadId = this.wasm.threadId();
    this.lockTimeout = this.wasm.heapLockTimeout();
    return status;
  }

  detach(): void {
    this.wasm.heapDetach();
    this.detached = true;
    // The slot's next tenant gets its scratch area, and arguments are written before a call can refuse them.
    this.#useScratch(new ArrayBuffer(Scratch.Private), 0);
    this.wasm = intercept(this.#exports, () => {
      throw detachedError();
    });
  }

  #useScratch(buffer: ArrayBufferLike, address: number): void {
    this.bytes = new Uint8Array(buffer, address, Scratch.Private);
    this.view = new DataView(buffer, address, Scratch.Private);
    this.keyBytes = this.bytes.subarray(Scratch.KeyBytes, Scratch.ValueBytes);
    this.keyWords = new Int32Array(buffer, this.keyBytes.byteOffset, this.keyBytes.length / 4);
    this.valueBytes = this.bytes.subarray(Scratch.ValueBytes);
  }

  /**
   * Call when a write has thrown. The stack can overflow inside the core, with a lock held, and
   * there may be no room to repair that now: so it is done before the next call, or soon.
   */
  interrupted(): void {
    if (this.detached) return;
    this.wasm = this.#repairing;
    Promise.resolve().then(() => this.wasm === this.#repairing && this.#repair());
  }

  /** Makes a call that may take an internal lock. Hot paths spell this out, to save the closure. */
  guard<T>(call: () => T): T {
    try {
      return call();
    } catch (error) {
      this.interrupted();
      throw error;
    }
  }

  #repair(): Exports {
    this.#exports.heapRepairSelf();
    this.wasm = this.#exports;
    return this.wasm;
  }

  /** Runs `action` as a read section: no memory is freed during it. */
  read<R>(action: () => R): R {
    if (this.readDepth === 0) this.wasm.rcuEnter();
    this.readDepth++;
    try {
      return action();
    } finally {
      if (--this.readDepth === 0 && !this.detached) this.wasm.rcuLeave();
    }
  }

  /** One of the numbers that the last call reported. */
  report(index: number): number {
    return this.view.getFloat64(Scratch.Report + 8 * index, true);
  }

  /** Why the last call found no room, and what to do about it. */
  #shortage(): string {
    this.wasm.heapStats();
    const [used, retired, max, wanted, reader] = [
      HeapStat.UsedBytes,
      HeapStat.RetiredBytes,
      HeapStat.MaxBytes,
      HeapStat.WantedBytes,
      HeapStat.Reader,
    ].map((index) => this.report(index));
    const live = used - retired;
    let advice = 'Delete entries';
    if (wanted > 0.9 * max) {
      advice = 'Ask for less';
    } else if (reader && live + wanted < 0.9 * max) {
      const who = reader === this.threadId ? 'This thread' : `Thread ${reader}`;
      advice = `${who} is in a read section, or has died in a call, so no memory can be freed or moved. Keep sections short`;
    } else if (live + wanted < ASSURED_USE * max) {
      advice = 'Its free space lies between blocks that cannot move. Release RefMap entries, store smaller values';
    } else if (live > ASSURED_USE * max) {
      advice = `Delete entries (below ${100 * ASSURED_USE}% use, a value of up to 1% of the heap fits)`;
    }
    return `the heap has no room for ${wanted} bytes (${used} of ${max} in use). ${advice}, or create the heap with a larger maxBytes.`;
  }

  /** The error for a failed call on the object that `label` names. */
  error(status: Status, label: string): HeapError {
    if (status === Status.Closed) {
      return new HeapError('ERR_CLOSED', `${label} has been destroyed. Open the name again to get a new one.`);
    }
    if (status === Status.HeapFull) return new HeapError('ERR_HEAP_FULL', `${label}: ${this.#shortage()}`);
    const holder = this.wasm.threadBlocker();
    if (holder === this.threadId) {
      const message = `${label}: timed out waiting for another task of this thread. If that is only slow, raise the timeout.`;
      return Object.assign(new HeapError('ERR_LOCK_TIMEOUT', message), { holder });
    }
    const error = new HeapError(
      'ERR_LOCK_TIMEOUT',
      `${label}: timed out waiting for thread ${holder}. If that thread has stopped for good, call ` +
        `heap.recover(${holder}); if it is only slow, raise the timeout.`,
    );
    return Object.assign(error, { holder });
  }
}

export function detachedError(): HeapError {
  return new HeapError(
    'ERR_CLOSED',
    'This thread has detached from the heap. Attach again, and open its objects anew.',
  );
}
