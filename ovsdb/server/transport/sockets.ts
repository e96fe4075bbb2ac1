// Listening on a Unix or TCP socket.

import { once } from 'node:events';
import { chmodSync, closeSync, lstatSync, openSync, rmSync, statSync } from 'node:fs';
import { type AddressInfo, connect, createServer, type Server, type Socket } from 'node:net';
import { basename, dirname } from 'node:path';
import process from 'node:process';
import type { Target } from './target.js';

/** A longer path would be cut short without a word. */
const MAX_PATH_BYTES = process.platform === 'linux' ? 107 : 103;
const BACKLOG = 1024;

/** A path that is short enough for a socket, and what to call once it is no longer needed. */
export function shorten(path: string): [string, () => void] {
  if (Buffer.byteLength(path) <= MAX_PATH_BYTES) return [path, () => {}];
  if (process.platform !== 'linux' || Buffer.byteLength(basename(path)) > MAX_PATH_BYTES - 24) {
    throw new Error(`the path ${path} is too long for a socket`);
  }
  const folder = openSync(dirname(path), 'r');
  return [`/proc/self/fd/${folder}/${basename(path)}`, () => closeSync(folder)];
}

/** Removes what a dead server has left, and nothing else. */
async function clearPath(path: string): Promise<void> {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  if (!stats) return;
  if (!stats.isSocket()) throw new Error('the path exists, and is not a socket');
  const probe = connect(path);
  const refusal = await once(probe, 'connect').then(
    () => undefined,
    (error) => error.code,
  );
  probe.destroy();
  if (refusal !== 'ECONNREFUSED' && refusal !== 'ENOENT') throw new Error('another server is listening there');
  rmSync(path, { force: true });
}

export interface Listener {
  readonly server: Server;
  /** Of a TCP socket. */
  readonly port: number | undefined;
  close(): void;
}

export async function listen(target: Target, accept: (socket: Socket) => void): Promise<Listener> {
  // Half open, so that a client may end its side and still be answered.
  const server = createServer({ allowHalfOpen: true, noDelay: true }, accept);
  if (target.transport !== 'unix') {
    await once(server.listen({ port: target.port, host: target.host, backlog: BACKLOG }), 'listening');
    return { server, port: (server.address() as AddressInfo).port, close: () => void server.close() };
  }
  const [path, release] = shorten(target.path);
  const close = (): void => {
    server.close();
    release();
  };
  try {
    // Node would call a missing folder `EACCES`.
    statSync(dirname(target.path));
    await clearPath(path);
    await once(server.listen({ path, backlog: BACKLOG }), 'listening');
    // As Open vSwitch's: for the owner and the group, as far as the umask allows.
    chmodSync(path, lstatSync(path).mode & 0o770);
  } catch (error) {
    close();
    throw error;
  }
  return { server, port: undefined, close };
}
