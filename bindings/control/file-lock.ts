/// <reference lib="esnext.disposable" preserve="true" />

// The `fcntl` write locks that Open vSwitch's programs put on their files, and test for. Node has no `fcntl`, so the
// optional package koffi calls it. Without koffi, the lock is only a process id written in the file.

import { closeSync, constants, fstatSync, ftruncateSync, openSync, readFileSync, statSync, writeSync } from 'node:fs';
import process from 'node:process';
import { isDiskFull } from '../native/errno.js';
import { loadLibc } from '../native/koffi.js';

// Linux's numbers.
const [F_GETLK, F_SETLK, F_OFD_SETLK] = [5, 6, 37];
const [F_WRLCK, F_UNLCK] = [1, 2];
/** `EAGAIN` and `EACCES`, either of which means that the lock is held elsewhere. */
const BUSY = [11, 13];

/** A lock that `lockFile` has taken. The file holds this process's id. Disposing of the lock releases it. */
export interface FileLock extends Disposable {
  /**
   * `undefined` for a real `fcntl` lock. Otherwise it says why none could be taken, and the lock is only the process id
   * in the file. That keeps out other processes that use this package, but not other programs or other threads.
   */
  readonly weakness: string | undefined;
  /**
   * Empties the file and unlocks it. A second call does nothing. The file is not removed, because two processes could
   * then each lock a different file of that name.
   */
  release(): void;
}

/** Calls `fcntl` for a write lock on a range. Returns 0 or an errno, and the `struct flock` as the call has left it. */
type Fcntl = (fd: number, command: number, start: number, length: number) => [errno: number, flock: Buffer];

const DECLARATIONS = { fcntl: 'int fcntl(int, int, ...)' };

/** Resolves to the function, or to the reason why `fcntl` cannot be called here. */
async function loadFcntl(): Promise<Fcntl | string> {
  const libc = await loadLibc(DECLARATIONS);
  if (typeof libc === 'string') return libc;
  return (fd, command, start, length) => {
    const flock = new ArrayBuffer(32);
    new Int16Array(flock)[0] = F_WRLCK;
    new BigInt64Array(flock).set([BigInt(start), BigInt(length)], 1);
    const bytes = Buffer.from(flock);
    return [libc.functions.fcntl(fd, command, 'void *', bytes) === 0 ? 0 : libc.errno(), bytes];
  };
}

/** The files that this thread has locked, by device and inode. */
const held = new Set<string>();
const identify = ({ dev, ino }: { dev: number; ino: number }): string => `${dev}:${ino}`;

function lockedError(path: string, pid: number): Error {
  const holder = pid === process.pid ? 'this process' : pid > 0 ? `process ${pid}` : 'another process';
  return Object.assign(new Error(`${path} is locked by ${holder}.`), { code: 'EBUSY', pid });
}

/**
 * Takes two locks. The first byte gets a process-wide lock, which lets other programs read the holder's pid. That lock
 * does not keep out other threads, and closing any descriptor of the file drops it. So the rest of the file gets an
 * open file description lock, which belongs to this descriptor alone.
 */
function lockByFcntl(fcntl: Fcntl, fd: number, path: string): void {
  const errno = fcntl(fd, F_SETLK, 0, 1)[0] || fcntl(fd, F_OFD_SETLK, 1, 0)[0];
  if (errno === 0) return;
  if (!BUSY.includes(errno)) throw new Error(`${path} could not be locked (errno ${errno}).`);
  const flock = fcntl(fd, F_GETLK, 0, 1)[1].buffer;
  const [lockType, holderPid] = [new Int16Array(flock)[0], new Int32Array(flock)[6]];
  // If the holder has lost its lock on the first byte, the kernel cannot name it, so use the pid in the file.
  throw lockedError(path, lockType === F_UNLCK ? writtenPid(fd) : holderPid);
}

const writtenPid = (fd: number): number => Number(/^\d{1,9}$/m.exec(readFileSync(fd, 'utf8'))?.[0] ?? 0);

/** The fallback without `fcntl`: throws `EBUSY` if the file holds the id of another process that still exists. */
function checkByPid(fd: number, path: string): void {
  const pid = writtenPid(fd);
  if (pid === 0 || pid === process.pid) return;
  try {
    process.kill(pid, 0);
  } catch (error) {
    // Only `ESRCH` proves that the process has gone. After any other error, such as `EPERM`, it counts as alive.
    if ((error as NodeJS.ErrnoException).code === 'ESRCH') return;
  }
  throw lockedError(path, pid);
}

/**
 * Takes the `fcntl` write lock that Open vSwitch's programs honour, and writes this process's id in the file. A missing
 * file is created with the permissions `mode`, by default 0o600. The lock lasts until `release` or the thread's end. A
 * real lock needs 64-bit Linux and the optional package koffi; otherwise the result's `weakness` says why it is weaker.
 *
 * It never waits for the lock. If the file is already locked, it rejects with an error whose `code` is `EBUSY`, and
 * whose `pid` is the holder's, or 0 if that is unknown. The file system's own errors are passed on.
 */
export async function lockFile(path: string, mode = 0o600): Promise<FileLock> {
  const fcntl = await loadFcntl();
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
    // A real lock holds without the id in the file, so a full disk or quota is no reason to fail.
    if (typeof fcntl === 'string' || !isDiskFull(error)) {
      release();
      throw error;
    }
  }
  return { weakness: typeof fcntl === 'string' ? fcntl : undefined, release, [Symbol.dispose]: release };
}
