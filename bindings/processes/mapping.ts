// Putting a heap's file in the place of a WebAssembly memory's pages. No runtime promises that this works, so what it
// rests on is checked each time: a wrong address would overwrite some other part of the process.

import { readSync } from 'node:fs';
import { badFile } from './directory.js';
import { MEMORY_OFFSET } from './header.js';
import { HeapFile } from './heap-file.js';
import { lastError, libc, unsupported } from './libc.js';

const READ_AND_WRITE = 3;
const [MAP_SHARED, MAP_PRIVATE, MAP_FIXED, MAP_ANONYMOUS, MAP_NORESERVE] = [0x1, 0x2, 0x10, 0x20, 0x4000];
/** In a formatted heap these bytes are its settings, which never change and are not all zero. */
const [PROBE_START, PROBE_BYTES] = [64, 24];

/** The address of the memory's first byte. */
function addressOf({ buffer }: WebAssembly.Memory): number {
  const { memmove, getpagesize } = libc();
  const addressAt = (offset: number): number => {
    const view = new Uint8Array(buffer, offset, 1);
    return memmove(view, view, 0);
  };
  const [first, last] = [addressAt(0), addressAt(buffer.byteLength - 1)];
  // A runtime that gave C a copy of each view would fail the second test, and one with pages of its own the third.
  const isInPlace = Number.isSafeInteger(first) && last - first === buffer.byteLength - 1;
  if (isInPlace && first > 0 && first % getpagesize() === 0 && MEMORY_OFFSET % getpagesize() === 0) return first;
  throw unsupported('this runtime does not keep a WebAssembly memory in whole pages that C can reach');
}

/** Returns the memory's address. It does no harm if the file is mapped there already, and other threads are using it. */
export function mapFile(path: string, memory: WebAssembly.Memory): number {
  const address = addressOf(memory);
  // An opening of its own: a mapping keeps its file description, and so its locks, for as long as it lasts.
  const file = HeapFile.open(path, false);
  if (!file) throw badFile(path, 'has been removed while it was in use', 'Open the heap again');
  try {
    const mapped = libc().mmap(
      address,
      memory.buffer.byteLength,
      READ_AND_WRITE,
      MAP_SHARED | MAP_FIXED,
      file.fd,
      MEMORY_OFFSET,
    );
    if (mapped !== address) throw unsupported(`${JSON.stringify(path)} cannot be mapped (${lastError()})`);
    return address;
  } finally {
    file.close();
  }
}

/** Call once the heap is formatted: the runtime's view of the memory must be the file's. */
export function checkMapping(file: HeapFile, { buffer }: WebAssembly.Memory): void {
  const inFile = Buffer.alloc(PROBE_BYTES);
  readSync(file.fd, inFile, 0, PROBE_BYTES, MEMORY_OFFSET + PROBE_START);
  if (!inFile.equals(new Uint8Array(buffer, PROBE_START, PROBE_BYTES)))
    throw unsupported('this runtime does not see a file that is mapped over a WebAssembly memory');
}

/** Gives the memory empty pages of its own again, so that a removed file is freed without waiting for the garbage collector. */
export function unmapFile(address: number, { buffer }: WebAssembly.Memory): void {
  libc().mmap(
    address,
    buffer.byteLength,
    READ_AND_WRITE,
    MAP_PRIVATE | MAP_FIXED | MAP_ANONYMOUS | MAP_NORESERVE,
    -1,
    0,
  );
}
