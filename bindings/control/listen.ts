// Listening on a socket's path: detecting a live server there, removing a dead one's socket, and binding privately.

import { once } from 'node:events';
import { chmodSync, linkSync, lstatSync, mkdtempSync, rmSync, statSync, unlinkSync } from 'node:fs';
import { connect, type Server } from 'node:net';
import { dirname, join } from 'node:path';
import process from 'node:process';
import { IS_WINDOWS } from './rundir.js';

/** The longest path of a socket. Some systems silently cut a longer one short. */
const MAX_PATH_BYTES = process.platform === 'linux' ? 107 : 103;

export function inUse(message: string): Error {
  return Object.assign(new Error(message), { code: 'EADDRINUSE' });
}

/** Whether a server may be listening at the path. Only a refused connection or a missing file proves that none is. */
export async function isLive(path: string): Promise<boolean> {
  const socket = connect(path);
  try {
    await once(socket, 'connect');
    return true;
  } catch (error) {
    return !['ECONNREFUSED', 'ENOENT'].includes((error as NodeJS.ErrnoException).code as string);
  } finally {
    socket.destroy();
  }
}

/** Removes a socket that nobody listens on. Throws `EADDRINUSE` for a live socket, or any other kind of file. */
export async function removeStale(path: string): Promise<void> {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  if (!stats) return;
  // A dangling symbolic link passes this test and is removed. A dead server that had a name and a path leaves one.
  if (statSync(path, { throwIfNoEntry: false })?.isSocket() === false)
    throw inUse(`${path} exists and is not a socket. Choose another path.`);
  if (await isLive(path))
    throw inUse(`Another server is listening on ${path}. Stop it, or choose another path or name.`);
  // Remove the file only if another server has not replaced it meanwhile.
  const now = lstatSync(path, { throwIfNoEntry: false });
  if (now?.ino === stats.ino && now.ctimeMs === stats.ctimeMs) unlinkSync(path);
}

/**
 * Listens on a socket that only this user can open, from its first instant. A socket is created with the process's
 * umask, which a worker cannot change. So the socket is bound inside a folder that only its owner can enter, given its
 * mode there, and only then hard-linked to its path. A link, unlike a rename, fails if another server has got there
 * first.
 */
export async function listenPrivately(server: Server, path: string): Promise<void> {
  if (IS_WINDOWS) return void (await once(server.listen(path), 'listening'));
  if (Math.max(Buffer.byteLength(path), Buffer.byteLength(join(dirname(path), '.123456/s'))) > MAX_PATH_BYTES) {
    throw new RangeError(
      `The socket's path ${path} is too long: the system allows ${MAX_PATH_BYTES} bytes. Choose a shorter one.`,
    );
  }
  await removeStale(path);
  const folder = mkdtempSync(`${dirname(path)}/.`);
  try {
    const hidden = join(folder, 's');
    await once(server.listen(hidden), 'listening');
    chmodSync(hidden, 0o600);
    linkSync(hidden, path);
  } catch (error) {
    throw (error as NodeJS.ErrnoException).code === 'EEXIST' ? inUse(`Another server is listening on ${path}.`) : error;
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
