/// <reference lib="esnext.disposable" preserve="true" />

// The entry `shared-cuckoo/control`: serving this thread's commands on a local socket, for cuckooctl and ovs-appctl.

import { existsSync, lstatSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { createServer } from 'node:net';
import { resolve } from 'node:path';
import process from 'node:process';
import { commands } from '../diagnostics/index.js';
import { programName } from '../diagnostics/logging.js';
import { checkInteger, checkOptions, wrongType } from '../errors/arguments.js';
import { warn } from '../errors/warn.js';
import type { SharedHeap } from '../heap/heap.js';
import { type FileLock, lockFile } from './file-lock.js';
import { inUse, isLive, listenPrivately, removeStale } from './listen.js';
import { IS_WINDOWS, makeRunDirectory, pidfileOf, readPid, socketOf } from './rundir.js';
import { Session } from './session.js';

export { type FileLock, lockFile } from './file-lock.js';

/**
 * The options of `serveControl`. RUNDIR is `$OVS_RUNDIR`, or else `$XDG_RUNTIME_DIR/shared-cuckoo`, or else
 * `shared-cuckoo-UID` in the temporary folder.
 */
export interface ControlOptions {
  /**
   * The socket's path. By default `RUNDIR/NAME.PID.ctl`. If there is a `path` but no `name`, the pidfile is `PATH.pid`.
   */
  path?: string;
  /**
   * The name by which `cuckooctl -t` finds the server, through the pidfile `RUNDIR/NAME.pid`. It may have no slashes.
   * By default the main script's name, or none if there is a `path`.
   */
  name?: string;
  /** Whether to write and lock a pidfile. By default true; pass false if the program writes its own. */
  pidfile?: boolean;
  /**
   * Milliseconds that a client may take to send its first request, to finish a request that it has begun, or to read
   * more of a reply. After that it is disconnected. By default 5,000.
   */
  stallTimeout?: number;
}

/** A running control server, from `serveControl`. Disposing of it closes it. */
export interface ControlServer extends AsyncDisposable {
  /** The path of the socket. */
  readonly path: string;
  /** The path of the pidfile. With the option `pidfile: false`, the server has not written it. */
  readonly pidfile: string;
  /**
   * Removes the socket and the pidfile, and ends every connection. A reply that is under way is still sent, if it is
   * ready within `stallTimeout`. The promise does not wait for that, so a command's handler may await it.
   */
  close(): Promise<void>;
}

/** Together with the limit on a request's size, this bounds the memory that clients can make the process hold. */
const MAX_CLIENTS = 32;

/** The files that this server has made. `sweep` removes each, unless another file has taken its place. */
class Leftovers {
  lock: FileLock | undefined;
  readonly #inodes = new Map<string, number>();

  add(path: string): void {
    this.#inodes.set(path, lstatSync(path).ino);
  }

  readonly sweep = (): void => {
    for (const [path, inode] of this.#inodes) {
      try {
        if (lstatSync(path).ino === inode) rmSync(path);
      } catch {
        // Every error is ignored, since this runs at exit and after a failed start. The file may be gone, or out of
        // reach because the process has dropped its privileges. The next start replaces a file that is left.
      }
    }
    this.#inodes.clear();
    this.lock?.release();
  };
}

/** Throws `EADDRINUSE` if a running server has the name. Otherwise removes the socket that a dead server has left. */
async function claimName(name: string): Promise<void> {
  makeRunDirectory();
  // Test this process's own socket first, because reading its own pidfile would drop its lock on that file.
  const isOwn = await isLive(socketOf(name, process.pid));
  const pid = isOwn ? process.pid : existsSync(pidfileOf(name)) ? readPid(pidfileOf(name)) : undefined;
  if (pid === undefined) return;
  if (await isLive(socketOf(name, pid)))
    throw inUse(`Process ${pid} already serves the name "${name}". Pass another name.`);
  if (!IS_WINDOWS) await removeStale(socketOf(name, pid));
}

/**
 * Serves this thread's `commands(heap)` on a local socket, for `cuckooctl` and `ovs-appctl`, and resolves once it is
 * listening. Only this user can open the socket, and whoever does can read every map. On Windows it is a named pipe
 * with the system's default access rights.
 *
 * The server answers on this thread's event loop, and does not keep the process alive. Its files are removed by `close`
 * and at exit, and a socket left by a dead server is replaced.
 *
 * Rejects with the code `EADDRINUSE` if a running server has the name or the path, or another kind of file is at the
 * path. Rejects with a `RangeError` if the path is too long for a socket, and with `ERR_HEAP_FULL` if the heap lacks
 * the few kilobytes that the commands need.
 */
export async function serveControl(heap: SharedHeap, options: ControlOptions = {}): Promise<ControlServer> {
  checkOptions('serveControl', options, ['path', 'name', 'pidfile', 'stallTimeout']);
  const { name = options.path === undefined ? programName() : undefined, stallTimeout = 5000 } = options;
  if (name !== undefined && (typeof name !== 'string' || !/^[^\p{C}/\\]+$/u.test(name))) {
    throw wrongType('serveControl: the name', 'a file name, without slashes', name);
  }
  if (options.path !== undefined && (typeof options.path !== 'string' || !/^[^\0]+$/.test(options.path))) {
    throw wrongType('serveControl: the path', 'a path', options.path);
  }
  const { pidfile: hasPidfile = true } = options;
  if (typeof hasPidfile !== 'boolean') throw wrongType('serveControl: pidfile', 'a boolean', hasPidfile);
  checkInteger('serveControl: stallTimeout', stallTimeout, 1, 2 ** 31 - 1);
  const registry = commands(heap);
  const named = name === undefined ? undefined : socketOf(name, process.pid);
  const path = options.path === undefined ? (named as string) : resolve(options.path);
  const pidfile = name === undefined && !IS_WINDOWS ? `${path}.pid` : pidfileOf(name ?? programName());

  const sessions = new Set<Session>();
  // Allow half-open connections, so that a client may end its side and still get its reply.
  const server = createServer({ allowHalfOpen: true }, (socket) => {
    if (sessions.size >= MAX_CLIENTS) {
      // Drop the client that has been idle longest, or if all are busy, the one that has been busy longest. Handlers
      // that never end must not lock an operator out.
      const [evicted] = [...sessions].sort((a, b) => Number(a.isBusy) - Number(b.isBusy) || a.since - b.since);
      evicted.socket.destroy();
      sessions.delete(evicted);
    }
    const session = new Session(socket.unref(), registry, stallTimeout);
    sessions.add(session);
    session.run().then(() => sessions.delete(session));
  });

  const leftovers = new Leftovers();
  try {
    if (name !== undefined) await claimName(name);
    else if (IS_WINDOWS) makeRunDirectory();
    await listenPrivately(server, path);
    if (!IS_WINDOWS) leftovers.add(path);
    if (named && named !== path && !IS_WINDOWS) {
      await removeStale(named);
      symlinkSync(path, named);
      leftovers.add(named);
    }
    if (hasPidfile) {
      // ovs-appctl needs the pidfile to be complete and locked, so prepare it under another name and rename it. That
      // also never writes through a link that someone has planted at the pidfile's path.
      const draft = `${pidfile}.${process.pid}`;
      rmSync(draft, { force: true });
      leftovers.lock = await lockFile(draft, 0o644);
      renameSync(draft, pidfile);
      leftovers.add(pidfile);
    }
  } catch (error) {
    leftovers.sweep();
    server.close();
    throw error;
  }
  server.on('error', (error) => warn('the control server could not accept a client', error)).unref();
  process.on('exit', leftovers.sweep);

  async function close(): Promise<void> {
    leftovers.sweep();
    process.off('exit', leftovers.sweep);
    server.close();
    for (const session of sessions) session.end();
  }

  return { path, pidfile, close, [Symbol.asyncDispose]: close };
}
