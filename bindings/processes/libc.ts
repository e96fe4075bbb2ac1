// The system calls that Node lacks, made through the optional package koffi. All constants are Linux's.

import { createRequire } from 'node:module';
import { constants } from 'node:os';
import { resolve } from 'node:path';
import process from 'node:process';
import { HeapError } from '../errors/heap-error.js';
import type { Koffi } from '../native/koffi.js';
import { holdOffTermination } from '../native/loading.js';
import location from './location.js';

/** The number of the `futex` system call on each supported processor. */
const FUTEX_CALL: Record<string, number | undefined> = { x64: 202, arm64: 98 };

/** Node has no constant for this flag, and only some runtimes add it to every `open` by themselves. */
export const O_CLOEXEC = 0o2000000;

type Pointer = ArrayBufferView | number | null;

/** Functions of the C library. One that fails returns -1, and `errno` then says why. */
export interface Libc {
  errno(): number;
  open(path: string, flags: number): number;
  close(fd: number): number;
  mkfifo(path: string, mode: number): number;
  fcntl(fd: number, command: number, argument: Pointer): number;
  fallocate(fd: number, mode: number, offset: number, length: number): number;
  mmap(address: number, length: number, protection: number, flags: number, fd: number, offset: number): number;
  /** Returns the address of `to`. Moving 0 bytes is the only way that this package has to learn a buffer's address. */
  memmove(to: Pointer, from: Pointer, length: number): number;
  getpagesize(): number;
  clockGettime(clock: number, time: Pointer): number;
  futex(address: number, operation: number, value: number, timeout: Pointer): number;
}

/** The file from which koffi is resolved: this module or its bundle, or else the program's main script. */
export const importer = (): string => location() ?? resolve(process.argv[1] ?? 'index.js');

export function unsupported(reason: string, cause?: unknown): HeapError {
  return new HeapError(
    'ERR_UNSUPPORTED',
    `Processes cannot share a heap here: ${reason}. With the option fallback, each process gets a heap of its own.`,
    { cause },
  );
}

/** The name of the last call's error, such as `ENOSPC`. */
export function lastError(): string {
  const number = libc().errno();
  return Object.entries(constants.errno).find(([, value]) => value === number)?.[0] ?? `error ${number}`;
}

/** True in Deno without `--allow-all`. Deno has no query for that flag, so this asks for each permission it grants. */
export function lacksPermissions(): boolean {
  const { Deno } = globalThis as { Deno?: { permissions: { querySync(query: object): { state: string } } } };
  const names = ['read', 'write', 'net', 'env', 'sys', 'run', 'ffi'];
  return names.some((name) => Deno && Deno.permissions.querySync({ name }).state !== 'granted');
}

/** Throws `ERR_UNSUPPORTED` if processes cannot share a heap here. Otherwise returns the number of the `futex` call. */
function checkRuntime(): number {
  const futexCall = FUTEX_CALL[process.arch];
  if (process.platform !== 'linux' || !futexCall)
    throw unsupported(`that needs Linux on x64 or arm64, and this is ${process.platform} on ${process.arch}`);
  const [major, minor] = (process.versions.bun ?? '').split('.').map(Number);
  if (major === 1 && minor < 4) throw unsupported('Bun before 1.4 crashes when a thread that has used koffi ends');
  if (lacksPermissions()) throw unsupported('Deno lets a program into /dev and /proc only with --allow-all');
  return futexCall;
}

function load(): Libc {
  const futexCall = checkRuntime();
  const allowTermination = holdOffTermination();
  try {
    const koffi: Koffi = createRequire(importer())('koffi');
    const library = koffi.load(null);
    const syscall = library.func('long syscall(long, uintptr_t, int, uint32_t, void *)');
    return {
      errno: () => koffi.errno(),
      open: library.func('int open(const char *, int)'),
      close: library.func('int close(int)'),
      mkfifo: library.func('int mkfifo(const char *, uint32_t)'),
      fcntl: library.func('int fcntl(int, int, void *)'),
      fallocate: library.func('int fallocate(int, int, int64_t, int64_t)'),
      mmap: library.func('intptr_t mmap(uintptr_t, size_t, int, int, int, int64_t)'),
      memmove: library.func('uintptr_t memmove(void *, void *, size_t)'),
      getpagesize: library.func('int getpagesize()'),
      clockGettime: library.func('int clock_gettime(int, void *)'),
      futex: (address, operation, value, timeout) => syscall(futexCall, address, operation, value, timeout),
    };
  } catch (error) {
    const [reason] = String((error as Error).message).split('\n');
    throw unsupported(`the optional package koffi did not load (${reason})`, error);
  } finally {
    allowTermination();
  }
}

let loaded: Libc | undefined;

/** Returns the C library's functions, and loads koffi on first use. Throws `ERR_UNSUPPORTED` if it cannot. */
export function libc(): Libc {
  loaded ??= load();
  return loaded;
}
