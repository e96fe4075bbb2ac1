/// <reference lib="esnext.disposable" preserve="true" />

// `shared-cuckoo/control`: this thread's commands on a local socket, for cuckooctl and ovs-appctl.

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

export interface ControlOptions {
  /** The socket's path. By default `RUNDIR/NAME.PID.ctl`. */
  path?: string;
  /** What `cuckooctl -t` finds the server by. By default the main script's name, unless there is a `path`. */
  name?: string;
  /** False to write no pidfile, for a program that has its own. */
  pidfile?: boolean;
  /** Milliseconds after which a client that neither finishes its request nor reads its reply is dropped. By default 5,000. */
  stallTimeout?: number;
}

export interface ControlServer extends AsyncDisposable {
  readonly path: string;
  readonly pidfile: string;
  /** Removes the socket and the pidfile, and ends every connection. A reply under way is still sent, if it comes within `stallTimeout`. */
  close(): Promise<void>;
}

/** With a request's size, this bounds what clients can make the process hold. */
const MAX_CLIENTS = 32;

/** Files that this server has made, and removes unless something else has taken their place. */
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
        // Gone, or out of reach since the process dropped its privileges. The next start replaces it.
      }
    }
    this.#inodes.clear();
    this.lock?.release();
  };
}

/** Refuses a name whose server is running, and clears away what a dead one has left. */
async function claimName(name: string): Promise<void> {
  makeRunDirectory();
  // Reading this process's own pidfile would drop its lock.
  const isOwn = await isLive(socketOf(name, process.pid));
  const pid = isOwn ? process.pid : existsSync(pidfileOf(name)) ? readPid(pidfileOf(name)) : undefined;
  if (pid === undefined) return;
  if (await isLive(socketOf(name, pid)))
    throw inUse(`Process ${pid} already serves the name "${name}". Pass another name.`);
  if (!IS_WINDOWS) await removeStale(socketOf(name, pid));
}

/** Serves this thread's commands on a socket that only this user can open. It does not keep the process alive. */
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
  // Half open, so that a client may end its side and still be answered.
  const server = createServer({ allowHalfOpen: true }, (socket) => {
    if (sessions.size >= MAX_CLIENTS) {
      // The longest idle, or else the longest busy: handlers that never end must not keep an operator out.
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
      // Whole and locked, as ovs-appctl wants it, or not at all; and never through a link that someone has planted.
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
