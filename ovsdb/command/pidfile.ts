import { rmSync, statSync } from 'node:fs';
import process from 'node:process';
import { lockFile } from '../../bindings/control/index.js';

/** Writes and locks the pidfile, and returns what removes it, which also happens at exit. */
export async function claimPidfile(path: string, overwrites: boolean): Promise<() => void> {
  if (overwrites) rmSync(path, { force: true });
  const lock = await lockFile(path, 0o644).catch((error) => {
    if (error.code !== 'EBUSY') throw error;
    throw new Error(`${path}: already running as pid ${error.pid}. Stop that server, or pass --overwrite-pidfile.`);
  });
  const { ino } = statSync(path);
  function remove(): void {
    process.off('exit', remove);
    // Unless another server has overwritten it.
    if (statSync(path, { throwIfNoEntry: false })?.ino === ino) rmSync(path, { force: true });
    lock.release();
  }
  process.on('exit', remove);
  return remove;
}
