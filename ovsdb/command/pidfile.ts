// The pidfile. It stays locked while the server runs, which is how a live server's pidfile is told from a stale one.

import { rmSync, statSync } from 'node:fs';
import process from 'node:process';
import { lockFile } from '../../bindings/control/index.js';

/**
 * Writes and locks the pidfile. Rejects if a running server has it locked, unless `overwrites` is true. Returns a
 * function that removes the file, and that is also called when the process exits.
 */
export async function claimPidfile(path: string, overwrites: boolean): Promise<() => void> {
  if (overwrites) rmSync(path, { force: true });
  const lock = await lockFile(path, 0o644).catch((error) => {
    if (error.code !== 'EBUSY') throw error;
    throw new Error(`${path}: already running as pid ${error.pid}. Stop that server, or pass --overwrite-pidfile.`);
  });
  const { ino } = statSync(path);
  function remove(): void {
    process.off('exit', remove);
    // If another server has replaced the file with `--overwrite-pidfile`, the new file is that server's, and must stay.
    if (statSync(path, { throwIfNoEntry: false })?.ino === ino) rmSync(path, { force: true });
    lock.release();
  }
  process.on('exit', remove);
  return remove;
}
