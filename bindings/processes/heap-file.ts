// One opening of a heap's file, and its locks. They belong to the open file description, so each thread has its own,
// and the kernel drops them when the thread's descriptor is closed, at the latest when its process has ended. They
// name bytes, which need not exist:
//
//   byte 0           Shared by all who have the heap open. Exclusive while one makes, recovers or removes it.
//   a thread's id    Held by that thread for as long as it is attached.
//   from 2^32 on     Shared by the threads of one process that use one mapping of the file.
//
// Releases with other layouts look at the first two kinds, so those must stay as they are.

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
/** A signal undoes all of one `fallocate`, so each is short. */
const PREALLOCATED_AT_ONCE = 2 ** 24;

/** A `struct flock`. */
const flock = new Uint32Array(8);

const mebibytes = (bytes: number): string => `${(bytes / 2 ** 20).toFixed(1)} MiB`;

export class HeapFile {
  readonly path: string;
  readonly fd: number;

  private constructor(path: string, fd: number) {
    this.path = path;
    this.fd = fd;
  }

  /** Undefined if there is none, and it is not to be created. */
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

  /** False if another's lock is in the way. */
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

  /** Whether the path still leads to this file. It stays so for as long as the caller has a lock on the first byte. */
  get #isLinked(): boolean {
    const [own, named] = [fstatSync(this.fd), lstatSync(this.path, { throwIfNoEntry: false })];
    return own.ino === named?.ino && own.dev === named.dev;
  }

  /** True if nobody else has the heap open. Nobody can then open it until `share` or `close`. */
  tryToBeAlone(): boolean {
    return this.#lock(LockType.Exclusive, OPEN_BYTE) && this.#isLinked;
  }

  /** False while another is alone with the file, or if it has been removed. */
  share(): boolean {
    return this.#lock(LockType.Shared, OPEN_BYTE) && this.#isLinked;
  }

  lockThread(id: number): boolean {
    return this.#lock(LockType.Exclusive, id);
  }

  unlockThread(id: number): void {
    this.#lock(LockType.None, id);
  }

  /** For any thread but the one that has this opening. A stopped process's threads are alive. */
  isThreadAlive(id: number): boolean {
    return this.#isLockedByAnother(id, 1);
  }

  get hasThreads(): boolean {
    return this.#isLockedByAnother(1, THREAD_IDS);
  }

  /** False while the mapping's last user is undoing it. */
  useMapping(mapping: number): boolean {
    return this.#lock(LockType.Shared, FIRST_MAPPING_BYTE + mapping);
  }

  /** True if no other thread uses the mapping. None can then begin to until `close`. */
  leaveMapping(mapping: number): boolean {
    // Of two that leave at once, the later to unlock finds the other gone.
    this.#lock(LockType.None, FIRST_MAPPING_BYTE + mapping);
    return this.#lock(LockType.Exclusive, FIRST_MAPPING_BYTE + mapping);
  }

  /** Throws if the file is not a heap's. */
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
   * Has the file system set that range's pages aside, which changes none of their contents. Touching a page that it
   * cannot supply would end the process with SIGBUS. `needed` is what an error says that the heap needs.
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

  /** For a caller that is alone. The heap's file goes last, so that a kill leaves no pipes without it. */
  remove(): void {
    const [folder, name] = [dirname(this.path), basename(this.path)];
    for (const each of readdirSync(folder)) {
      if (each.startsWith(`${name}.`) && each.endsWith('.pipe')) rmSync(join(folder, each), { force: true });
    }
    rmSync(this.path, { force: true });
  }

  /** As `close`; and if the heap is not to be kept and nobody else has it open, removes it. */
  leave(keep: boolean): void {
    try {
      // Of two that leave at once, the later to unlock finds the other gone.
      this.#lock(LockType.None, OPEN_BYTE);
      if (!keep && this.tryToBeAlone()) this.remove();
    } finally {
      this.close();
    }
  }

  close(): void {
    // Closing is not enough while a child process that is being started has a copy of the descriptor.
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
        // What is wrong with another heap's file is for its own users to hear.
        if ((error as HeapError).code !== 'ERR_BAD_FILE') throw error;
      } finally {
        file?.close();
      }
    }
  }
}

/** `taken` is what the heap's file has already been given. */
export function noRoom(path: string, needed: number, taken = 0): HeapError {
  const { bsize, blocks, bavail } = statfsSync(dirname(path));
  return new HeapError(
    'ERR_HEAP_FULL',
    `The folder ${JSON.stringify(dirname(path))} has no room for ${basename(path)}${needed ? `, which needs ${mebibytes(needed)}` : ''}: ` +
      `${mebibytes(bsize * bavail + taken)} of its file system's ${mebibytes(bsize * blocks)} are free for it. Lower maxBytes, ` +
      'remove heaps that are kept, or make more room: in Docker, with --shm-size, whose default is 64 MB.',
  );
}
