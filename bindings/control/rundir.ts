// The run directory, where servers put their sockets and pidfiles, and where clients find them by name.

import { lstatSync, mkdirSync, readFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import process from 'node:process';

export const IS_WINDOWS = process.platform === 'win32';

export function runDirectory(): string {
  const { OVS_RUNDIR, XDG_RUNTIME_DIR } = process.env;
  if (OVS_RUNDIR) return resolve(OVS_RUNDIR);
  return XDG_RUNTIME_DIR
    ? join(XDG_RUNTIME_DIR, 'shared-cuckoo')
    : join(tmpdir(), `shared-cuckoo-${process.getuid?.() ?? 'run'}`);
}

/**
 * Throws if another user could write to the run directory. The default one is in the shared temporary folder, where
 * anyone could have made it first in order to pose as a server. A folder named by `OVS_RUNDIR` is trusted.
 */
export function checkRunDirectory(): void {
  const stats = lstatSync(runDirectory(), { throwIfNoEntry: false });
  if (!stats || process.env.OVS_RUNDIR || IS_WINDOWS) return;
  if (stats.isDirectory() && stats.uid === process.getuid?.() && (stats.mode & 0o022) === 0) return;
  throw new Error(`${runDirectory()} is not a folder that only this user can write to. Remove it, or set OVS_RUNDIR.`);
}

export function makeRunDirectory(): void {
  mkdirSync(runDirectory(), { recursive: true, mode: 0o700 });
  checkRunDirectory();
}

export const pidfileOf = (name: string): string => join(runDirectory(), `${name}.pid`);

export function socketOf(name: string, pid: number): string {
  return IS_WINDOWS ? `\\\\.\\pipe\\${name}.${pid}.ctl` : join(runDirectory(), `${name}.${pid}.ctl`);
}

/** Returns the process id in the file, or `undefined` if it holds none. Throws if the file cannot be read. */
export function readPid(pidfile: string): number | undefined {
  const text = readFileSync(pidfile, 'utf8').trim();
  return /^[1-9]\d{0,9}$/.test(text) ? Number(text) : undefined;
}
