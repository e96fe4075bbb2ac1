// The work of a heap's first opener, done while it has the file's exclusive lock: creating the heap, or recovering a
// heap that was kept.

import { fstatSync, ftruncateSync, statfsSync } from 'node:fs';
import { dirname } from 'node:path';
import { Layout, Scratch } from '../../assembly/abi.js';
import { Core } from '../core/core.js';
import { random64 } from '../core/wasm/host.js';
import { reserveMemory } from '../core/wasm/module.js';
import type { HeapOptions } from '../heap/options.js';
import { systemCode } from './directory.js';
import { fileBytesFor, type Header, isComplete, isWhole, MEMORY_OFFSET, writeEndMark, writeHeader } from './header.js';
import { HeapFile, noRoom } from './heap-file.js';
import { bootId } from './machine.js';
import { checkMapping, mapFile } from './mapping.js';

/** The type that `statfs` reports for a tmpfs. */
const TMPFS = 0x0102_1994;

/** Whether the module is the checked build of the core, which alone exports the verifier. */
export const isChecked = (module: WebAssembly.Module): boolean =>
  WebAssembly.Module.exports(module).some(({ name }) => name === 'heapVerify');

/**
 * Returns text that changes if the file is copied or the machine reboots: the inode and the boot id. On a tmpfs the
 * boot id is left out, since a tmpfs does not outlast a reboot and some containers have a boot id of their own.
 */
function originOf(file: HeapFile): string {
  return `${fstatSync(file.fd).ino} ${statfsSync(file.path).type === TMPFS ? '' : bootId()}`;
}

/**
 * Creates a heap in an empty file, and maps the file over a new memory. The header is marked ready last, so a heap
 * whose creator was killed is never used. If writing or mapping fails, the file is removed.
 */
export function createHeap(
  file: HeapFile,
  settings: Required<HeapOptions>,
  keep: boolean,
): [Header, WebAssembly.Memory] {
  const { maxBytes, maxThreads, lockTimeout, module } = settings;
  const memory = reserveMemory(maxBytes, maxThreads);
  const { wasm } = new Core(module, memory);
  const format = (): void => {
    wasm.heapFormat(maxBytes, maxThreads, lockTimeout);
    wasm.heapShareWithProcesses();
  };
  // Format once before the file is mapped, only to learn where the threads' scratch areas lie. All but the first of
  // those are left unallocated here, and each thread preallocates its own as it attaches.
  format();
  const scratchStart = MEMORY_OFFSET + (wasm.heapScratchAreas() >>> 0);
  const scratchEnd = scratchStart + maxThreads * Scratch.Bytes;
  const fileBytes = fileBytesFor(memory);
  const needed = fileBytes - (maxThreads - 1) * Scratch.Bytes;
  const header: Header = {
    layout: Layout.Version,
    isReady: false,
    id: random64().toString(36),
    keep: false,
    maxBytes,
    maxThreads,
    lockTimeout: String(lockTimeout),
    isChecked: isChecked(module),
    fileBytes,
    origin: originOf(file),
  };
  try {
    HeapFile.removeAbandoned(dirname(file.path));
    writeHeader(file.fd, header);
    ftruncateSync(file.fd, fileBytes);
    file.preallocate(0, scratchStart + Scratch.Bytes, needed);
    file.preallocate(scratchEnd, fileBytes, needed);
    mapFile(file.path, memory);
    format();
    checkMapping(file, memory);
    writeEndMark(file.fd, header);
    const ready = { ...header, isReady: true, keep };
    writeHeader(file.fd, ready);
    return [ready, memory];
  } catch (error) {
    const failure = ['ENOSPC', 'EDQUOT', 'EFBIG'].includes(systemCode(error) as string)
      ? noRoom(file.path, needed)
      : error;
    file.remove();
    throw failure;
  }
}

/** Returns why a kept heap cannot be used, or `undefined` if its header and its size show nothing wrong. */
export function flawOfKept(file: HeapFile, header: Partial<Header>): string | undefined {
  if (header.layout !== Layout.Version)
    return `it has layout ${header.layout}, and this release has layout ${Layout.Version}`;
  if (!isComplete(header)) return 'its header is damaged';
  if (!isWhole(file.fd, header)) return 'its file has been cut off or extended';
  return header.origin === originOf(file) ? undefined : 'its file is a copy, or is from before a reboot';
}

/**
 * Maps a kept heap, recovers the threads that were killed in it, and returns its memory. Returns `undefined` if the
 * file does not hold the heap that its header describes.
 */
export function recoverKeptHeap(
  file: HeapFile,
  header: Header,
  module: WebAssembly.Module,
): WebAssembly.Memory | undefined {
  const memory = reserveMemory(header.maxBytes, header.maxThreads);
  if (fileBytesFor(memory) !== header.fileBytes) return undefined;
  const { wasm } = new Core(module, memory);
  mapFile(file.path, memory);
  if (!wasm.heapLocate(header.maxBytes, header.maxThreads)) return undefined;
  wasm.heapRecoverAll();
  return memory;
}
