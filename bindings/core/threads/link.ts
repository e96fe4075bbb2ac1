// What a thread needs in a heap that processes share. `shared-cuckoo/processes` provides it, and the main entry has
// only the places where it is called.

import type { Status } from '../../../assembly/abi.js';

/** Waiting on a word of the heap. Its `notify` is only for ending this thread's own waits early. */
export interface Waits {
  wait(words: Int32Array, index: number, value: number, milliseconds: number): 'ok' | 'not-equal' | 'timed-out';
  waitAsync(words: Int32Array, index: number, value: number, milliseconds?: number): AsyncWait;
  notify(words: Int32Array, index: number): void;
}

export type AsyncWait =
  { async: false; value: 'not-equal' | 'timed-out' } | { async: true; value: Promise<'ok' | 'timed-out'> };

/** Looking for threads of other processes that have died. Waits do so by themselves; these are for calls that do not wait. */
export interface DeathChecks {
  /** Marks them as dead, and may be called anywhere. */
  mark(): unknown;
  /** The same, unless that has just been done. */
  markIfDue(): void;
  /** Recovers them too. Not in the middle of a call into the core. */
  recoverIfDue(): void;
}

export interface ProcessLink {
  readonly waits: Waits;
  readonly deaths: DeathChecks;
  /** Known also after attaching has failed, when the heap is no longer mapped. */
  readonly maxThreads: number;
  /** In place of `heapAttach`. If it fails, the link holds nothing. */
  attach(hostId: number): Status;
  /** Call once the core knows its slot. */
  begin(): void;
  /** Call once the slot has been given up. */
  end(): void;
  /** See assembly/sync/host.ts. */
  notifyFromCore(address: number, waiters: number): number;
  sleepInCore(address: number, expected: number, milliseconds: number): void;
  /** Whether the thread is in this process, and so whether this runtime's name for it means anything. */
  isInThisProcess(threadId: number): boolean;
  /** The id, in its own container, of the process of a thread that is alive in another process. Otherwise 0. */
  otherProcessOf(threadId: number): number;
  /** A monotonic time in milliseconds, which is the same in all of the machine's processes. */
  machineTime(): number;
}
