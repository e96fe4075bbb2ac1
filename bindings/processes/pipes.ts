// Waking another thread's event loop. Each thread slot has a named pipe beside the heap's file, which the event loop of
// the slot's thread reads. A byte in the pipe means only "check your asynchronous waits". Nothing here needs an extra
// thread, or keeps a process alive.

import { closeSync, constants, fstatSync, lstatSync, openSync, writeSync } from 'node:fs';
import { Socket } from 'node:net';
import { Readable } from 'node:stream';
import { reportFailure } from '../core/scheduling/background.js';
import { badFile, checkFile, systemCode } from './directory.js';
import { noRoom } from './heap-file.js';
import { lastError, libc, O_CLOEXEC } from './libc.js';

/** Pipes are opened for both reading and writing, so that neither end ever finds the other closed. */
const FLAGS = constants.O_RDWR | constants.O_NONBLOCK | constants.O_NOFOLLOW | O_CLOEXEC;
const BYTE = new Uint8Array(1);

type Reader = Readable & { ref(): void; unref(): void };

interface BunFiles {
  file(fd: number): { stream(): Parameters<typeof Readable.fromWeb>[0] };
}

/** Calls `onData` whenever the pipe has data. Returns a function that stops reading and closes the descriptor. */
function read(fd: number, onData: () => void, onError: (error: unknown) => void): () => void {
  const { Bun } = globalThis as { Bun?: BunFiles };
  // Bun's sockets cannot read a pipe. Its stream of a file works on a copy of the descriptor.
  const reader = (
    Bun ? Readable.fromWeb(Bun.file(fd).stream()) : new Socket({ fd, readable: true, writable: false })
  ) as Reader;
  reader.on('data', onData).on('error', onError);
  // Bun's stream counts calls of `ref` and `unref`, and keeps the process alive from its first read. So start that read
  // between a pair of them.
  reader.ref();
  reader.read(0);
  reader.unref();
  return () => {
    reader.destroy();
    if (Bun) libc().close(fd);
  };
}

export class Pipes {
  readonly #pathOf: (index: number) => string;
  /**
   * The descriptors of the pipes that this thread has written to, by slot. They stay valid when a slot changes hands,
   * because a pipe lasts as long as its heap.
   */
  readonly #writers = new Map<number, number>();
  #stopReading: (() => void) | undefined;

  constructor(pathOf: (index: number) => string) {
    this.#pathOf = pathOf;
  }

  /**
   * Creates the slot's pipe if need be, and has the event loop call `onWake` when a byte arrives. It replaces any
   * earlier `listen`. Call it before taking the slot.
   */
  listen(index: number, onWake: () => void): void {
    const path = this.#pathOf(index);
    const failure = libc().mkfifo(path, 0o600) === 0 ? 'EEXIST' : lastError();
    if (failure === 'ENOSPC') throw noRoom(path, 0);
    // Open the pipe through libc. `fs` would track the descriptor, and close it a second time when a worker ends.
    const fd = failure === 'EEXIST' ? libc().open(path, FLAGS) : -1;
    if (fd < 0) throw badFile(path, `cannot be opened as a pipe (${lastError()})`, 'Give the heap another directory');
    try {
      // Check the path rather than the descriptor, since Deno's `fs` knows only the descriptors that it has opened.
      checkFile(path, lstatSync(path), 'pipe');
    } catch (error) {
      libc().close(fd);
      throw error;
    }
    this.#stopReading?.();
    this.#stopReading = read(fd, onWake, (error) => reportFailure(this, `reading ${JSON.stringify(path)}`, error));
  }

  /**
   * Wakes the event loop of the thread in that slot. A failure is reported as a warning and not thrown, since that
   * thread also checks its waits on a timer.
   */
  wake(index: number): void {
    try {
      writeSync(this.#writers.get(index) ?? this.#open(index), BYTE);
    } catch (error) {
      // A full pipe will wake its reader anyway.
      if (systemCode(error) !== 'EAGAIN') reportFailure(this, 'waking another thread through its pipe', error);
    }
  }

  #open(index: number): number {
    const path = this.#pathOf(index);
    const fd = openSync(path, FLAGS);
    try {
      checkFile(path, fstatSync(fd), 'pipe');
    } catch (error) {
      closeSync(fd);
      throw error;
    }
    this.#writers.set(index, fd);
    return fd;
  }

  close(): void {
    this.#stopReading?.();
    this.#stopReading = undefined;
    for (const fd of this.#writers.values()) closeSync(fd);
    this.#writers.clear();
  }
}
