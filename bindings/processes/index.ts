// The entry `shared-cuckoo/processes`: one heap for all of a user's processes on a machine.

import { dirname } from 'node:path';
// These two imports load the WebAssembly core, so that a program may import this entry alone.
import '../entrypoints/index.js';
import '../core/wasm/optional.js';
import type { Linker } from '../core/core.js';
import { defaultModule } from '../core/wasm/module.js';
import { checkOptions, show } from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';
import { LINKERS } from '../heap/handle.js';
import type { SharedHeap } from '../heap/heap.js';
import { settingsOf } from '../heap/options.js';
import { checkFolder, heapPath } from './directory.js';
import { openOwnHeap, removeOwnHeap } from './fallback.js';
import { HeapFile } from './heap-file.js';
import { lacksPermissions } from './libc.js';
import { Link, type SharedFile } from './link.js';
import { openSharedHeap } from './open.js';
import { checkBooleans, type DirectoryOption, type OpenHeapOptions } from './options.js';
import { untilDone } from './retry.js';

export type { DirectoryOption, OpenHeapOptions } from './options.js';

// `SharedHeap.attach` finds this global when it gets the handle of a heap that lives in a file.
Object.assign(globalThis, {
  [LINKERS]:
    (file: SharedFile): Linker =>
    (core) =>
      new Link(core, file),
});

/**
 * Opens the heap that all of this user's processes on the machine share by that name, or creates it, and attaches this
 * thread. Processes that race create it once. No process owns it, and any may start or end first. A worker can attach
 * to its `handle`, or call this too. Calling it again in a thread returns the same object.
 *
 * The name is any text but the empty string, and is never a path. It may have 200 characters, where all but ASCII
 * letters, digits, `_` and `-` count as 5.
 *
 * It blocks while another process creates or removes the heap, for up to `lockTimeout` or 5 seconds, whichever is
 * longer, and then throws `ERR_LOCK_TIMEOUT`. It also throws:
 *
 * - `ERR_UNSUPPORTED` without Linux or the optional package koffi, unless `fallback` is set.
 * - `ERR_HEAP_FULL` if the folder has no room for the whole heap.
 * - `ERR_BAD_FILE` if another user could write the folder or open the file, or the file is not a heap's.
 * - `ERR_TYPE_MISMATCH` if the heap exists with other options.
 * - `ERR_BAD_HANDLE` if a running process has it open with a release of this package that has another layout.
 * - `ERR_THREAD_LIMIT` if all `maxThreads` slots are taken. If dead threads have some, it first blocks for their
 *   recovery, for up to `lockTimeout` or 1.5 seconds, whichever is longer.
 */
export function openHeap(name: string, options: OpenHeapOptions = {}): SharedHeap {
  const settings = settingsOf('openHeap', options, ['keep', 'directory', 'fallback']);
  checkBooleans(options);
  // The caller may pass the module of a heap that was created before this entry was imported. That module is the
  // smaller core, without the functions for processes, so use the whole core in its place.
  if (!WebAssembly.Module.exports(settings.module).some((each) => each.name === 'heapAttachAs'))
    settings.module = defaultModule();
  const request = { name, path: heapPath('openHeap', name, options.directory), options, settings };
  try {
    return openSharedHeap(request);
  } catch (error) {
    if (options.fallback && error instanceof HeapError && error.code === 'ERR_UNSUPPORTED')
      return openOwnHeap(request, error);
    throw error;
  }
}

/**
 * Removes a heap that nobody has open, and frees its memory. Returns false if there is no such heap. Pass the
 * `directory` that `openHeap` was given.
 *
 * Throws `ERR_IN_USE` if a thread of any process has the heap open, and `ERR_BAD_FILE` if the folder or file cannot be
 * trusted, or the file is not a heap's. It blocks for up to 5 seconds while another process is opening or removing the
 * heap, and then throws `ERR_LOCK_TIMEOUT`.
 */
export function removeHeap(name: string, options: DirectoryOption = {}): boolean {
  checkOptions('removeHeap', options, ['directory']);
  const path = heapPath('removeHeap', name, options.directory);
  const inUse = (): HeapError =>
    new HeapError(
      'ERR_IN_USE',
      `The heap ${show(name)} is open. End its processes, or have each thread call heap.detach().`,
    );
  const own = removeOwnHeap(path);
  if (own === 'in use') throw inUse();
  if (own) return true;
  if (lacksPermissions() || !checkFolder(dirname(path))) return false;
  return untilDone(path, 0, () => {
    const file = HeapFile.open(path, false);
    if (!file) return false;
    try {
      if (!file.tryToBeAlone()) {
        if (file.hasThreads) throw inUse();
        return undefined;
      }
      // This throws if the file is not a heap's, so that such a file is never removed.
      file.readHeader();
      file.remove();
      return true;
    } finally {
      file.close();
    }
  });
}
