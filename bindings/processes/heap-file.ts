// One open descriptor of a heap's file, and its locks. They are open file description (OFD) locks, so each thread has
// its own. The kernel drops them when the thread's descriptor is closed, at the latest when its process ends. Each lock
// is on one byte, which need not exist in the file:
//
//   byte 0           Shared by all who have the heap open. Exclusive while one of them creates, recovers or removes it.
//   a thread's id    Held by that thread for as long as it is attached.
//   from 2^32 on     Shared by the threads of one process that use one mapping of the file.
//
// Releases with other layouts test the first two kinds of lock, so those must stay as they are.

import { closeSync, constants, fstatSync, lstatSync, openSync, readdirSync, rmSync, statfsSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { HeapError } from '../errors/heap-error.js';
import { badFile, checkFile, HEAP_SUFFIX, systemCode } from './directory.js';
import { type Header, readHeader } from './header.js';
import { lastError, libc, O_CLOEXEC, unsupported } from './libc.js';

const [F_OFD_GETLK, F_OFD_SETLK] = [36, 37];

const enum LockType {
  Shared = 0,
  Exclusive = 1,
  None = 2,
}

const OPEN_BYTE = 0;
const THREAD_IDS = 2 ** 30;
const FIRST_MAPPING_BYTE = 2 ** 32;
/** The most bytes for one `fallocate`. A signal undoes the whole call, so a long call might never finish. */
const PREALLOCATED_AT_ONCE = 2 ** 24;

/** A `struct flock`, as 32-bit words: type and whence, padding, start (two words), length (two words), pid, padding. */
const flock = new Uint32Array(8);

const mebibytes = (bytes: number): string => `${(bytes / 2 ** 20).toFixed(1)} MiB`;

/**
 * The states of a `HeapFile`, which are those of its lock on byte 0. The kernel holds the state, and no field copies
 * it.
 *
 *   Unlocked  After `open`. Others may create or remove the heap at any moment.
 *             -> Alone by `tryToBeAlone`, if nobody else has a lock on the byte.
 *             -> Shared by `share`, if nobody else is Alone.
 *   Alone     The lock is exclusive. Only in this state may the heap be created, recovered as a whole, or removed.
 *             -> Shared by `share`.
 *   Shared    The heap is open, and cannot be removed. A thread attaches in this state.
 *   Closed    After `close` or `leave`, from any state. All locks are gone. `leave` first tries to become Alone, and
 *             then removes a heap that is not kept.
 *
 * If the file was removed before the lock was taken, `tryToBeAlone` and `share` return false. The caller must then
 * close this object and open the path again.
 */
export class HeapFile {
  readonly path: string;
  readonly fd: number;

  private constructor(path: string, fd: number) {
    this.path = path;
    this.fd = fd;
  }

  /**
   * Opens the file, and takes no lock. Returns `undefined` if the file is missing and `create` is false. Throws
   * `ERR_BAD_FILE` unless it is a regular file that only this user can open.
   */
  static open(path: string, create: boolean): HeapFile | undefined {
    const { O_RDWR, O_NOFOLLOW, O_NONBLOCK, O_CREAT } = constants;
    let fd: number;
    try {
      fd = openSync(path, O_RDWR | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC | (create ? O_CREAT : 0), 0o600);
    } catch (error) {
      const code = systemCode(error);
      if (code === 'ENOENT' && !create) return undefined;
      if (code === 'ENOSPC') throw noRoom(path, 0);
      if (!['ELOOP', 'EISDIR', 'EACCES', 'EROFS', 'ENXIO'].includes(code as string)) throw error;
      const problem = code === 'ELOOP' ? 'is a symbolic link' : `cannot be opened as a file (${code})`;
      throw badFile(path, problem, 'Remove it, or give the heap another name or directory');
    }
    try {
      checkFile(path, fstatSync(fd), 'file');
    } catch (error) {
      closeSync(fd);
      throw error;
    }
    return new HeapFile(path, fd);
  }

  /** Sets or tests a lock without waiting. Returns false if another descriptor's lock conflicts. */
  #fcntl(command: number, type: LockType, start: number, length: number): boolean {
    flock.set([type, 0, start % 2 ** 32, start / 2 ** 32, length, 0, 0, 0]);
    if (libc().fcntl(this.fd, command, flock) === 0) return true;
    const error = lastError();
    if (error === 'EAGAIN' || error === 'EACCES') return false;
    throw unsupported(`${JSON.stringify(this.path)} cannot be locked (${error})`);
  }

  #lock(type: LockType, byte: number): boolean {
    return this.#fcntl(F_OFD_SETLK, type, byte, 1);
  }

  #isLockedByAnother(start: number, length: number): boolean {
    this.#fcntl(F_OFD_GETLK, LockType.Exclusive, start, length);
    return (flock[0] & 0xffff) !== LockType.None;
  }

  /**
   * Whether the path still leads to this file. If so, that stays true for as long as the caller has a lock on byte 0.
   */
  get #isLinked(): boolean {
    const [own, named] = [fstatSync(this.fd), lstatSync(this.path, { throwIfNoEntry: false })];
    return own.ino === named?.ino && own.dev === named.dev;
  }

  /**
   * Tries to lock byte 0 exclusively. Returns true if nobody else has the heap open and the file has not been removed.
   * Nobody can then open the heap until `share` or `close`.
   */
  tryToBeAlone(): boolean {
    return this.#lock(LockType.Exclusive, OPEN_BYTE) && this.#isLinked;
  }

  /**
   * Tries to take the shared lock on byte 0. Returns false if another opener is Alone, or the file has been removed.
   */
  share(): boolean {
    return this.#lock(LockType.Shared, OPEN_BYTE) && this.#isLinked;
  }

  /** Tries to take the lock that shows the thread with this id to be alive. Returns false if another thread has it. */
  lockThread(id: number): boolean {
    return this.#lock(LockType.Exclusive, id);
  }

  unlockThread(id: number): void {
    this.#lock(LockType.None, id);
  }

  /**
   * Whether another descriptor holds that thread's lock, so it is false for the thread that owns this one. The threads
   * of a stopped process count as alive.
   */
  isThreadAlive(id: number): boolean {
    return this.#isLockedByAnother(id, 1);
  }

  /** Whether any other thread, in any process, holds the lock of a thread id. */
  get hasThreads(): boolean {
    return this.#isLockedByAnother(1, THREAD_IDS);
  }

  /** Registers this thread as a user of the mapping. Returns false while the mapping's last user is unmapping it. */
  useMapping(mapping: number): boolean {
    return this.#lock(LockType.Shared, FIRST_MAPPING_BYTE + mapping);
  }

  /**
   * Ends this thread's use of the mapping, and returns true if no other thread uses it. No thread can then begin to use
   * it until `close`, so the caller may unmap it.
   */
  leaveMapping(mapping: number): boolean {
    // Unlock before trying for the exclusive lock: if two threads leave at once, the later one then gets it.
    this.#lock(LockType.None, FIRST_MAPPING_BYTE + mapping);
    return this.#lock(LockType.Exclusive, FIRST_MAPPING_BYTE + mapping);
  }

  /** Returns the header's fields, unchecked. Throws `ERR_BAD_FILE` if the file is not a heap's. */
  readHeader(): Partial<Header> {
    const header = readHeader(this.fd);
    if (header !== 'foreign') return header;
    throw badFile(
      this.path,
      "is not a heap's file, and has been left as it is",
      'Remove it, or give the heap another name',
    );
  }

  /**
   * Has the file system allocate the pages of that byte range, without changing their contents. Touching a mapped page
   * that the file system cannot supply would end the process with SIGBUS. If there is no room, it throws
   * `ERR_HEAP_FULL`, whose message gives `needed` as the bytes that the heap needs.
   */
  preallocate(start: number, end: number, needed: number): void {
    for (let at = start; at < end; ) {
      const length = Math.min(PREALLOCATED_AT_ONCE, end - at);
      const error = libc().fallocate(this.fd, 0, at, length) === 0 ? undefined : lastError();
      if (error === 'ENOSPC' || error === 'EDQUOT' || error === 'ENOMEM' || error === 'EFBIG')
        throw noRoom(this.path, needed, fstatSync(this.fd).blocks * 512);
      if (error && error !== 'EINTR')
        throw unsupported(`${JSON.stringify(dirname(this.path))} cannot set room aside (${error})`);
      if (!error) at += length;
    }
  }

  /** The path of the pipe that wakes the thread in that slot. */
  pipePath(heapId: string, index: number): string {
    return `${this.path}.${heapId}.${index}.pipe`;
  }

  /**
   * Removes the heap's pipes and file. The caller must be Alone. The file goes last, so that a kill never leaves pipes
   * without their file.
   */
  remove(): void {
    const [folder, name] = [dirname(this.path), basename(this.path)];
    for (const each of readdirSync(folder)) {
      if (each.startsWith(`${name}.`) && each.endsWith('.pipe')) rmSync(join(folder, each), { force: true });
    }
    rmSync(this.path, { force: true });
  }

  /** Closes the file, and first removes the heap if `keep` is false and nobody else has the heap open. */
  leave(keep: boolean): void {
    try {
      // Unlock before trying for the exclusive lock: if two threads leave at once, the later one then gets it.
      this.#lock(LockType.None, OPEN_BYTE);
      if (!keep && this.tryToBeAlone()) this.remove();
    } finally {
      this.close();
    }
  }

  close(): void {
    // Drop all locks explicitly. Closing would not drop them while a child process that is being started has a copy of
    // the descriptor.
    this.#fcntl(F_OFD_SETLK, LockType.None, 0, 0);
    closeSync(this.fd);
  }

  /** Removes the folder's heaps that are not kept, and that killed processes have left behind. */
  static removeAbandoned(folder: string): void {
    for (const name of readdirSync(folder).filter((each) => each.endsWith(HEAP_SUFFIX))) {
      let file: HeapFile | undefined;
      try {
        file = HeapFile.open(join(folder, name), false);
        if (file?.tryToBeAlone() && file.readHeader().keep === false) file.remove();
      } catch (error) {
        // A fault in another heap's file must not stop this heap from being created. That heap's users get the error.
        if ((error as HeapError).code !== 'ERR_BAD_FILE') throw error;
      } finally {
        file?.close();
      }
    }
  }
}

/**
 * Returns the `ERR_HEAP_FULL` for a folder without room. `needed` is the bytes that the heap needs, or 0 if unknown.
 * `taken` is the bytes that the heap's file already occupies, which count as free for it.
 */
export function noRoom(path: string, needed: number, taken = 0): HeapError {
  const { bsize, blocks, bavail } = statfsSync(dirname(path));
  return new HeapError(
    'ERR_HEAP_FULL',
    `The folder ${JSON.stringify(dirname(path))} has no room for ${basename(path)}${needed ? `, which needs ${mebibytes(needed)}` : ''}: ` +
      `${mebibytes(bsize * bavail + taken)} of its file system's ${mebibytes(bsize * blocks)} are free for it. Lower maxBytes, ` +
      'remove heaps that are kept, or make more room: in Docker, with --shm-size, whose default is 64 MB.',
  );
}
