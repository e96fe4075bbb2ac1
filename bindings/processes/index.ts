// `shared-cuckoo/processes`: one heap for all of a user's processes on a machine.

import { dirname } from 'node:path';
// For the core, which a program that imports only this entry needs too.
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

Object.assign(globalThis, {
  [LINKERS]:
    (file: SharedFile): Linker =>
    (core) =>
      new Link(core, file),
});

/**
 * The heap that all of this user's processes on the machine get by that name, with this thread attached. Racers
 * create it once; no process is its owner, and any may start or end first. A worker takes its `handle`, or calls
 * this too. Calling it again in a thread returns the same object.
 *
 * It needs Linux and the optional package koffi, and otherwise throws `ERR_UNSUPPORTED`. If the folder has no room
 * for the whole heap, that is `ERR_HEAP_FULL`; if another user could write to it, `ERR_BAD_FILE`.
 */
export function openHeap(name: string, options: OpenHeapOptions = {}): SharedHeap {
  const settings = settingsOf('openHeap', options, ['keep', 'directory', 'fallback']);
  checkBooleans(options);
  // A module from the handle of a heap that was created before this entry was imported lacks the optional part.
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

/** Frees a heap that nobody has open. False if there is none; `ERR_IN_USE` if a thread of any process has it open. */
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
      // Throws for a file that is not a heap's.
      file.readHeader();
      file.remove();
      return true;
    } finally {
      file.close();
    }
  });
}
