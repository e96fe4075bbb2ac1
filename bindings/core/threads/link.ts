// The interface of a thread's link to a heap that processes share. `shared-cuckoo/processes` implements it, and the
// main entry only calls it.

import type { Status } from '../../../assembly/abi.js';

/**
 * Waits on a word of the heap, like the `Atomics` methods. `notify` is only for ending this thread's own waits early.
 */
export interface Waits {
  wait(words: Int32Array, index: number, value: number, milliseconds: number): 'ok' | 'not-equal' | 'timed-out';
  waitAsync(words: Int32Array, index: number, value: number, milliseconds?: number): AsyncWait;
  notify(words: Int32Array, index: number): void;
}

export type AsyncWait =
  { async: false; value: 'not-equal' | 'timed-out' } | { async: true; value: Promise<'ok' | 'timed-out'> };

/** Looks for dead threads in other processes. A wait does so by itself; these are for calls that do not wait. */
export interface DeathChecks {
  /** Marks the dead threads as dead. It may be called anywhere. */
  mark(): unknown;
  /** As `mark`, unless a check has been made very recently. */
  markIfDue(): void;
  /** As `markIfDue`, and also recovers the dead threads. Do not call it in the middle of a call into the core. */
  recoverIfDue(): void;
}

export interface ProcessLink {
  readonly waits: Waits;
  readonly deaths: DeathChecks;
  /** The heap's `maxThreads`. It is known even after `attach` has failed and the heap is no longer mapped. */
  readonly maxThreads: number;
  /** Takes a thread slot, in place of the core's `heapAttach`. If it fails, the link holds nothing. */
  attach(hostId: number): Status;
  /** Call this once `attach` has succeeded and the `Core` has its scratch area. */
  begin(): void;
  /** Call once the slot has been given up. */
  end(): void;
  /** The core's imports for waking and sleeping across processes; see assembly/sync/host.ts. */
  notifyFromCore(address: number, waiters: number): number;
  sleepInCore(address: number, expected: number, milliseconds: number): void;
  /** Whether the thread is in this process. Only then does its host id mean anything to this runtime. */
  isInThisProcess(threadId: number): boolean;
  /** If the thread is alive in another process, that process's id as its own container sees it. Otherwise 0. */
  otherProcessOf(threadId: number): number;
  /** A monotonic time in milliseconds, which is the same in all of the machine's processes. */
  machineTime(): number;
}
