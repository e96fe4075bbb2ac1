// Listening on a Unix or TCP socket, naming a socket's peer, and the handling of Unix socket paths that are too long or
// left over.

import { once } from 'node:events';
import { chmodSync, closeSync, lstatSync, openSync, rmSync, statSync } from 'node:fs';
import { type AddressInfo, connect, createServer, isIPv6, type Server, type Socket } from 'node:net';
import { basename, dirname } from 'node:path';
import process from 'node:process';
import type { TLSSocket } from 'node:tls';
import { isOutOfDescriptors } from '../../bindings/native/shortage.js';
import type { Target } from './target.js';

/** The longest path that fits in a Unix socket's address. A longer one would be truncated without an error. */
const MAX_PATH_BYTES = process.platform === 'linux' ? 107 : 103;
/** The room that `/proc/self/fd/N/` needs in front of a socket's file name. */
const PROC_PREFIX_BYTES = 24;
/** How many connections the system may queue before they are accepted. */
const LISTEN_BACKLOG = 1024;

/**
 * Returns a path to the same place that fits in a Unix socket's address, and a function to call once that path is no
 * longer needed. On Linux, a long path is reached through a descriptor of its folder, under /proc/self/fd. Throws if
 * the path cannot be made to fit.
 */
export function shortSocketPath(path: string): [string, () => void] {
  if (Buffer.byteLength(path) <= MAX_PATH_BYTES) return [path, () => {}];
  if (process.platform !== 'linux' || Buffer.byteLength(basename(path)) > MAX_PATH_BYTES - PROC_PREFIX_BYTES) {
    throw new Error(`the path ${path} is too long for a socket`);
  }
  const folder = openSync(dirname(path), 'r');
  return [`/proc/self/fd/${folder}/${basename(path)}`, () => closeSync(folder)];
}

/**
 * Removes a socket file that a dead server has left at `path`. Throws, and removes nothing, if the file is not a socket
 * or a server may still be listening on it.
 */
async function removeStaleSocket(path: string): Promise<void> {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  if (!stats) return;
  if (!stats.isSocket()) throw new Error('the path exists, and is not a socket');
  const probe = connect(path);
  const error = await once(probe, 'connect').then(
    () => undefined,
    (error) => error,
  );
  probe.destroy();
  if (error && isOutOfDescriptors(error)) throw error;
  if (error?.code !== 'ECONNREFUSED' && error?.code !== 'ENOENT') throw new Error('another server is listening there');
  rmSync(path, { force: true });
}

/** Writes an IP address and a port as a target has them, such as `tcp:127.0.0.1:6640` or `ssl:[::1]:6640`. */
export const formatAddress = (transport: string, host: string, port: number | undefined): string =>
  `${transport}:${isIPv6(host) ? `[${host}]` : host}:${port}`;

const peerNames = new WeakMap<Socket, string>();
let namelessPeers = 0;

/**
 * Names the socket's peer for the log, such as `tcp:127.0.0.1:40112` or `ssl:[::1]:40112`. A peer that has no address,
 * as on a Unix socket, gets a number: `unix#7`. A socket keeps its first name, so call this while it is still open.
 *
 * `transport` is needed only for a TCP socket whose TLS handshake is yet to come, or whose peer may have gone already.
 */
export function peerName(socket: Socket, transport?: Target['transport']): string {
  let name = peerNames.get(socket);
  if (name) return name;
  const { remoteAddress, remotePort, encrypted } = socket as TLSSocket;
  const kind = transport ?? (encrypted ? 'ssl' : remoteAddress ? 'tcp' : 'unix');
  name = remoteAddress ? formatAddress(kind, remoteAddress, remotePort) : `${kind}#${++namelessPeers}`;
  peerNames.set(socket, name);
  return name;
}

export interface Listener {
  readonly server: Server;
  /** The port that a TCP socket is bound to, or `undefined` for a Unix socket. */
  readonly port: number | undefined;
  close(): void;
}

/** Listens at `target`, and calls `accept` with each new connection. TLS is left to the caller. */
export async function listen(target: Target, accept: (socket: Socket) => void): Promise<Listener> {
  // Half-open connections are allowed, so that a client may end its side and still get its replies.
  const server = createServer({ allowHalfOpen: true, noDelay: true }, accept);
  if (target.transport !== 'unix') {
    await once(server.listen({ port: target.port, host: target.host, backlog: LISTEN_BACKLOG }), 'listening');
    return { server, port: (server.address() as AddressInfo).port, close: () => void server.close() };
  }
  const [path, release] = shortSocketPath(target.path);
  const close = (): void => {
    server.close();
    release();
  };
  try {
    // This throws `ENOENT` for a missing folder, which Node's `listen` would report as `EACCES`.
    statSync(dirname(target.path));
    await removeStaleSocket(path);
    await once(server.listen({ path, backlog: LISTEN_BACKLOG }), 'listening');
    // As in Open vSwitch, only the owner and the group may connect, as far as the umask allows.
    chmodSync(path, lstatSync(path).mode & 0o770);
  } catch (error) {
    close();
    throw error;
  }
  return { server, port: undefined, close };
}
