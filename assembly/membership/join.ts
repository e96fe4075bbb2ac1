// Making a heap, joining it, and asking about it.

import { HeapStat, Layout, Status } from '../abi';
import { SizeClass } from '../heap/classes';
import { CLOSED_OBJECT, Header, Region } from '../heap/layout';
import { retiredBytes } from '../heap/limbo';
import { CLOSED_ROOT, Named } from '../heap/names';
import { Registers } from '../heap/scratch';
import { usedBytes } from '../heap/survey';
import { claimSlot, countThreads, Thread, useSlot } from '../heap/thread';
import { Directory } from '../map/layout/directory';
import { Retry } from '../map/write/retry';
import { skipEarlierTokens } from '../refmap/entry';
import { Self } from '../sync/self';

/** Call once on fresh memory, before another thread can have it. */
export function heapFormat(maxBytes: f64, maxThreads: u32, lockTimeout: f64): void {
  const settings = Header.settings;
  settings.version = Layout.Version;
  settings.maxBytes = maxBytes;
  settings.maxThreads = maxThreads;
  settings.lockTimeout = lockTimeout;
  Header.epoch.store(1);
  Region.locate();
  SizeClass.format();
  Directory.formatStatic();
  changetype<Named>(CLOSED_OBJECT).root.store(CLOSED_ROOT);
}

/**
 * Joins the heap by taking a thread slot. Returns `Status.TypeMismatch` if the memory is not a heap of this layout, or
 * is a heap that processes share.
 */
export function heapAttach(hostId: u32, mayBlock: bool): Status {
  if (Header.settings.version !== Layout.Version || Header.settings.spansProcesses) return Status.TypeMismatch;
  Region.locate();
  return claimSlot(hostId, mayBlock);
}

/** Lets a new instance of the core take over the thread slot with which thread `id` has already attached. */
export function heapRejoin(id: u32, mayBlock: bool): void {
  Region.locate();
  useSlot(id, mayBlock);
  skipEarlierTokens();
}

export function heapStats(): void {
  const settings = Header.settings;
  Registers.report(HeapStat.UsedBytes, <f64>usedBytes());
  Registers.report(HeapStat.RetiredBytes, <f64>retiredBytes());
  Registers.report(HeapStat.Threads, <f64>countThreads());
  Registers.report(HeapStat.MaxBytes, settings.maxBytes);
  Registers.report(HeapStat.WantedBytes, Retry.wantedBytes);
  Registers.report(HeapStat.Reader, <f64>Retry.reader);
  Registers.report(HeapStat.Interruptions, <f64>Header.interruptions.load());
}

export function heapMaxThreads(): u32 {
  return Header.settings.maxThreads;
}

export function threadId(): u32 {
  return Self.id;
}

export function threadScratch(): usize {
  return Region.scratch;
}

export function threadSlot(): Thread {
  return Thread.current;
}

/** The id of the thread for which this thread's last failed wait was waiting. */
export function threadBlocker(): u32 {
  return Self.blocker;
}
