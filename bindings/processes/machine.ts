// What Linux says of this process and its machine.

import { readFileSync, statSync } from 'node:fs';
import process from 'node:process';
import { systemCode } from './directory.js';
import { libc } from './libc.js';

const CLOCK_MONOTONIC = 1;

/** Undefined where /proc is not mounted or not readable, or the kernel lacks that file. */
function fromProc<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (['ENOENT', 'EACCES', 'EPERM'].includes(systemCode(error) as string)) return undefined;
    throw error;
  }
}

/** Changes with each reboot. */
export const bootId = (): string =>
  fromProc(() => readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim()) ?? '';

/** The same in all threads of this process, and in no other live one, also among containers; or 0 if that is not known. */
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
