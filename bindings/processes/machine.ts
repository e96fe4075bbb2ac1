// Facts about this process and its machine that Linux provides: the boot id, the process's identity, and the clock.

import { readFileSync, statSync } from 'node:fs';
import process from 'node:process';
import { systemCode } from './directory.js';
import { libc } from './libc.js';

const CLOCK_MONOTONIC = 1;

/** Returns what `read` does, or `undefined` if /proc is not mounted or not readable, or the kernel lacks the file. */
function fromProc<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (['ENOENT', 'EACCES', 'EPERM'].includes(systemCode(error) as string)) return undefined;
    throw error;
  }
}

/** An id that changes with each reboot, or the empty string if it cannot be read. */
export const bootId = (): string =>
  fromProc(() => readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim()) ?? '';

/**
 * Returns the process's pid namespace and pid as one number, or 0 if the namespace is not known. The number is the same
 * in all threads of this process, and differs in every other live process, even in another container.
 */
export function processKey(): bigint {
  const namespace = fromProc(() => statSync('/proc/self/ns/pid').ino);
  return namespace ? BigInt.asIntN(64, (BigInt(namespace) << 32n) | BigInt(process.pid)) : 0n;
}

let clockOffset: number | undefined;

/** The machine's monotonic clock in milliseconds, without what a container's time namespace adds to it. */
export function machineTime(): number {
  if (clockOffset === undefined) {
    const offsets = fromProc(() => readFileSync('/proc/self/timens_offsets', 'utf8')) ?? '';
    const [, seconds = 0, nanoseconds = 0] = /^monotonic +(-?\d+) +(\d+)/m.exec(offsets) ?? [];
    clockOffset = Number(seconds) * 1000 + Number(nanoseconds) / 1e6;
  }
  const time = new BigInt64Array(2);
  libc().clockGettime(CLOCK_MONOTONIC, time);
  return Number(time[0]) * 1000 + Number(time[1]) / 1e6 - clockOffset;
}
