// Opening a heap by its name. No process owns the heap: an opener that finds nobody else there creates or recovers it.
// heap-file.ts describes the locks that decide which opener that is.

import { fstatSync } from 'node:fs';
import { dirname } from 'node:path';
import { Layout } from '../../assembly/abi.js';
import { random64 } from '../core/wasm/host.js';
import { reserveMemory } from '../core/wasm/module.js';
import { show } from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';
import { warn } from '../errors/warn.js';
import { SharedHeap, shared } from '../heap/heap.js';
import type { HeapOptions } from '../heap/options.js';
import { createHeap, flawOfKept, isChecked, recoverKeptHeap } from './create.js';
import { changedInUse, makeFolder } from './directory.js';
import { type Header, isComplete } from './header.js';
import { HeapFile } from './heap-file.js';
import { importer, libc } from './libc.js';
import { ONLY_DEAD, type SharedFile } from './link.js';
import { checkAgreement, mismatch, type OpenHeapOptions } from './options.js';
import { untilDone } from './retry.js';

/** The checked arguments of one call of `openHeap`. */
export interface Request {
  name: string;
  path: string;
  options: OpenHeapOptions;
  /** The heap's options with the defaults filled in, where `options` has only what the caller gave. */
  settings: Required<HeapOptions>;
}

/** The header of a heap that is ready, and the memory that its file is mapped over if this opener has mapped it. */
type Found = [Header, WebAssembly.Memory?];

function checkHeader({ name, options, settings }: Request, header: Header): void {
  checkAgreement(name, options, { ...header, lockTimeout: Number(header.lockTimeout) });
  if (header.isChecked !== isChecked(settings.module))
    throw mismatch(
      name,
      `the ${header.isChecked ? 'checked' : 'release'} build as its module, which every process must pass`,
    );
}

/**
 * For an opener with the exclusive lock: creates the heap in an empty file, or recovers a kept heap. Any other heap is
 * removed, and the result is `undefined`, so that the next try creates a new file. The old file is not reused, because
 * it may still be mapped somewhere.
 */
function openAlone(request: Request, file: HeapFile): Found | undefined {
  const { name, options, settings } = request;
  if (fstatSync(file.fd).size === 0) return createHeap(file, settings, options.keep ?? false);
  const header = file.readHeader();
  if (header.keep) {
    const flaw = flawOfKept(file, header);
    if (!flaw) checkHeader(request, header as Header);
    const memory = flaw ? undefined : recoverKeptHeap(file, header as Header, settings.module);
    if (memory) return [header as Header, memory];
    warn(`the kept heap ${show(name)} starts empty, because ${flaw ?? 'its file is damaged'}.`);
  }
  file.remove();
  return undefined;
}

/** For an opener that finds the heap in use: checks that this process can share it with the options given. */
function openBesideOthers(request: Request, file: HeapFile): Found {
  const header = file.readHeader();
  if (typeof header.layout === 'number' && header.layout !== Layout.Version) {
    throw new HeapError(
      'ERR_BAD_HANDLE',
      `A running process has the heap ${show(request.name)} open with layout ${header.layout}, and this copy of ` +
        `shared-cuckoo has layout ${Layout.Version}. During a rolling upgrade, put the release in the heap's name.`,
    );
  }
  if (!isComplete(header)) throw changedInUse(file.path, 'overwritten');
  checkHeader(request, header);
  return [header];
}

function attach({ path, settings }: Request, [header, mapped]: Found): SharedHeap {
  const known = shared.get(header.id);
  if (known) return known;
  const file: SharedFile = { importer: importer(), path, header, mapping: Number(random64() >> 16n) };
  const memory = mapped ?? reserveMemory(header.maxBytes, header.maxThreads);
  return SharedHeap.attach({ version: Layout.Version, id: header.id, memory, module: settings.module, file });
}

/** Returns `undefined` if the caller should try again, as when another process is opening or removing the heap. */
function tryToOpen(request: Request): SharedHeap | undefined {
  const file = HeapFile.open(request.path, true) as HeapFile;
  let found: Found | undefined;
  try {
    if (file.tryToBeAlone()) found = openAlone(request, file);
    // If no thread is attached, the other lock belongs to another opener, which may yet fail. So try again later.
    else if (file.share() && file.hasThreads) found = openBesideOthers(request, file);
    return found && file.share() ? attach(request, found) : undefined;
  } catch (error) {
    // The last live thread has died meanwhile, and dead threads have all the slots. The next try may get the exclusive
    // lock, and then recovers or replaces the heap.
    if (ONLY_DEAD in Object(error)) return undefined;
    throw error;
  } finally {
    // An attached thread has a descriptor of its own. If attaching has failed, this one may be the heap's last user,
    // and must then remove it.
    if (found) file.leave(found[0].keep);
    else file.close();
  }
}

export function openSharedHeap(request: Request): SharedHeap {
  libc();
  makeFolder(dirname(request.path));
  return untilDone(request.path, request.settings.lockTimeout, () => tryToOpen(request));
}
