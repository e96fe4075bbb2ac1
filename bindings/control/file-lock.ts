/// <reference lib="esnext.disposable" preserve="true" />

// The write locks that Open vSwitch's programs put on their files and look for. Node has no `fcntl`, so the optional
// package koffi calls it.

import { closeSync, constants, fstatSync, ftruncateSync, openSync, readFileSync, statSync, writeSync } from 'node:fs';
import process from 'node:process';
import { holdOffTermination } from '../native/loading.js';

// Linux's numbers.
const [F_GETLK, F_SETLK, F_OFD_SETLK] = [5, 6, 37];
const [F_WRLCK, F_UNLCK] = [1, 2];
const BUSY = [11, 13];

/** The lock on a file, whose contents are the holder's process id. */
export interface FileLock extends Disposable {
  /** Why other programs cannot see the lock, if they cannot. Then it keeps out only other users of this package. */
  readonly weakness: string | undefined;
  /** Empties the file, and unlocks it. It stays, since removing it would let two processes lock two files. */
  release(): void;
}

interface Koffi {
  load(name: null): { func(declaration: string): (...args: unknown[]) => number };
  errno(): number;
}

/** Returns 0 or an errno, and what the lock's description has become. */
type Fcntl = (fd: number, command: number, start: number, length: number) => [errno: number, flock: Buffer];

let loading: Promise<Fcntl | string> | undefined;

async function loadFcntl(): Promise<Fcntl | string> {
  if (process.platform !== 'linux' || !/64|s390x/.test(process.arch)) return 'fcntl is called only on 64-bit Linux';
  const { Deno } = globalThis as { Deno?: { permissions: { querySync(query: object): { state: string } } } };
  if (Deno && Deno.permissions.querySync({ name: 'ffi' }).state !== 'granted') return 'Deno lacks --allow-ffi';
  const allowTermination = holdOffTermination();
  try {
    // Not a literal, so that bundlers leave it alone.
    const name = 'koffi';
    const module = await import(/* webpackIgnore: true */ /* @vite-ignore */ name);
    const koffi: Koffi = module.default ?? module;
    const call = koffi.load(null).func('int fcntl(int, int, ...)');
    return (fd, command, start, length) => {
      const flock = new ArrayBuffer(32);
      new Int16Array(flock)[0] = F_WRLCK;
      new BigInt64Array(flock).set([BigInt(start), BigInt(length)], 1);
      const bytes = Buffer.from(flock);
      return [call(fd, command, 'void *', bytes) === 0 ? 0 : koffi.errno(), bytes];
    };
  } catch (error) {
    return `the optional package koffi did not load (${String((error as Error).message).split('\n')[0]})`;
  } finally {
    allowTermination();
  }
}

/** The files that this thread has locked. */
const held = new Set<string>();
const identify = ({ dev, ino }: { dev: number; ino: number }): string => `${dev}:${ino}`;

function lockedError(path: string, pid: number): Error {
  const holder = pid === process.pid ? 'this process' : pid > 0 ? `process ${pid}` : 'another process';
  return Object.assign(new Error(`${path} is locked by ${holder}.`), { code: 'EBUSY', pid });
}

/**
 * The first byte has the process's lock, which shows its id. Closing any descriptor of the file drops that one, and it
 * does not keep out other threads, so the rest has a lock of this descriptor's own.
 */
function lockByFcntl(fcntl: Fcntl, fd: number, path: string): void {
  const errno = fcntl(fd, F_SETLK, 0, 1)[0] || fcntl(fd, F_OFD_SETLK, 1, 0)[0];
  if (errno === 0) return;
  if (!BUSY.includes(errno)) throw new Error(`${path} could not be locked (errno ${errno}).`);
  const flock = fcntl(fd, F_GETLK, 0, 1)[1].buffer;
  throw lockedError(path, new Int16Array(flock)[0] === F_UNLCK ? writtenPid(fd) : new Int32Array(flock)[6]);
}

const writtenPid = (fd: number): number => Number(/^\d{1,9}$/m.exec(readFileSync(fd, 'utf8'))?.[0] ?? 0);

function checkByPid(fd: number, path: string): void {
  const pid = writtenPid(fd);
  if (pid === 0 || pid === process.pid) return;
  try {
    process.kill(pid, 0);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ESRCH') return;
  }
  throw lockedError(path, pid);
}

/**
 * Creates the file if need be, locks it and writes this process's id in it. If another holds it, the error has the
 * code `EBUSY`, and the holder's `pid` or 0. The lock ends with the thread.
 */
export async function lockFile(path: string, mode = 0o600): Promise<FileLock> {
  loading ??= loadFcntl();
  const fcntl = await loading;
  const present = statSync(path, { throwIfNoEntry: false });
  if (present && held.has(identify(present))) throw lockedError(path, process.pid);
  const fd = openSync(path, constants.O_RDWR | constants.O_CREAT | (constants.O_NOFOLLOW ?? 0), mode);
  try {
    if (typeof fcntl === 'string') checkByPid(fd, path);
    else lockByFcntl(fcntl, fd, path);
  } catch (error) {
    closeSync(fd);
    throw error;
  }
  const identity = identify(fstatSync(fd));
  held.add(identity);
  let isHeld = true;
  function release(): void {
    if (!isHeld) return;
    isHeld = false;
    held.delete(identity);
    try {
      ftruncateSync(fd);
    } finally {
      closeSync(fd);
    }
  }
  try {
    ftruncateSync(fd, writeSync(fd, `${process.pid}\n`, 0));
  } catch (error) {
    // A real lock needs no room on a full disk.
    if (typeof fcntl === 'string' || (error as NodeJS.ErrnoException).code !== 'ENOSPC') {
      release();
      throw error;
    }
  }
  return { weakness: typeof fcntl === 'string' ? fcntl : undefined, release, [Symbol.dispose]: release };
}
