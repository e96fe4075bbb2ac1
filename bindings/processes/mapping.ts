// Mapping a heap's file over the pages of a WebAssembly memory. No runtime promises that this works, so its assumptions
// are checked each time: a wrong address would overwrite some other part of the process.

import { readSync } from 'node:fs';
import { addressOfMemory, UNREACHABLE_MEMORY } from '../native/address.js';
import { badFile } from './directory.js';
import { MEMORY_OFFSET } from './header.js';
import { HeapFile } from './heap-file.js';
import { lastError, libc, unsupported } from './libc.js';

const READ_AND_WRITE = 3;
const [MAP_SHARED, MAP_PRIVATE, MAP_FIXED, MAP_ANONYMOUS, MAP_NORESERVE] = [0x1, 0x2, 0x10, 0x20, 0x4000];
/**
 * The bytes that `checkMapping` compares. In a formatted heap they are its settings, which never change and are not all
 * zero.
 */
const [PROBE_START, PROBE_BYTES] = [64, 24];

/** Returns the address of the memory's first byte. Throws `ERR_UNSUPPORTED` if no file can be mapped there. */
function addressOf({ buffer }: WebAssembly.Memory): number {
  const { memmove, getpagesize } = libc();
  const address = addressOfMemory(buffer, memmove, getpagesize());
  if (address !== undefined && MEMORY_OFFSET % getpagesize() === 0) return address;
  throw unsupported(UNREACHABLE_MEMORY);
}

/**
 * Maps the file over the memory, and returns the memory's address. It does no harm if the file is already mapped there,
 * even while other threads use it.
 */
export function mapFile(path: string, memory: WebAssembly.Memory): number {
  const address = addressOf(memory);
  // Use a separate descriptor, with no locks. A mapping keeps its open file description alive, and with it any locks,
  // for as long as the mapping lasts.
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

/** Throws `ERR_UNSUPPORTED` unless JavaScript sees the file's bytes in the memory. The heap must be formatted. */
export function checkMapping(file: HeapFile, { buffer }: WebAssembly.Memory): void {
  const inFile = Buffer.alloc(PROBE_BYTES);
  readSync(file.fd, inFile, 0, PROBE_BYTES, MEMORY_OFFSET + PROBE_START);
  if (!inFile.equals(new Uint8Array(buffer, PROBE_START, PROBE_BYTES)))
    throw unsupported('this runtime does not see a file that is mapped over a WebAssembly memory');
}

/**
 * Replaces the file's mapping with empty private pages, so that a removed file is freed without waiting for the garbage
 * collector.
 */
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
