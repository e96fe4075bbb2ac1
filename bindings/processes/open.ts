// Opening a heap by its name. No process owns it: whoever finds nobody else there makes it or recovers it.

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
import { createHeap, flawOfKept, isChecked, reviveHeap } from './create.js';
import { badFile, makeFolder } from './directory.js';
import { type Header, isComplete } from './header.js';
import { HeapFile } from './heap-file.js';
import { importer, libc } from './libc.js';
import { ONLY_DEAD, type SharedFile } from './link.js';
import { checkAgreement, mismatch, type OpenHeapOptions } from './options.js';
import { untilDone } from './retry.js';

export interface Request {
  name: string;
  path: string;
  options: OpenHeapOptions;
  /** The options, with their defaults. */
  settings: Required<HeapOptions>;
}

/** A heap that is ready; with a memory that it is mapped over, if there is one yet. */
type Found = [Header, WebAssembly.Memory?];

function checkHeader({ name, options, settings }: Request, header: Header): void {
  checkAgreement(name, options, { ...header, lockTimeout: Number(header.lockTimeout) });
  if (header.isChecked !== isChecked(settings.module))
    throw mismatch(
      name,
      `the ${header.isChecked ? 'checked' : 'release'} build as its module, which every process must pass`,
    );
}

/** Undefined if it has removed what was there. A new file, since an old one may still be mapped somewhere. */
function openAlone(request: Request, file: HeapFile): Found | undefined {
  const { name, options, settings } = request;
  if (fstatSync(file.fd).size === 0) return createHeap(file, settings, options.keep ?? false);
  const header = file.readHeader();
  if (header.keep) {
    const flaw = flawOfKept(file, header);
    if (!flaw) checkHeader(request, header as Header);
    const memory = flaw ? undefined : reviveHeap(file, header as Header, settings.module);
    if (memory) return [header as Header, memory];
    warn(`the kept heap ${show(name)} starts empty, because ${flaw ?? 'its file is damaged'}.`);
  }
  file.remove();
  return undefined;
}

function openBesideOthers(request: Request, file: HeapFile): Found {
  const header = file.readHeader();
  if (typeof header.layout === 'number' && header.layout !== Layout.Version) {
    throw new HeapError(
      'ERR_BAD_HANDLE',
      `A running process has the heap ${show(request.name)} open with layout ${header.layout}, and this copy of ` +
        `shared-cuckoo has layout ${Layout.Version}. During a rolling upgrade, put the release in the heap's name.`,
    );
  }
  if (!isComplete(header))
    throw badFile(file.path, 'has been overwritten while it was in use', 'End the processes that have it open');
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

/** Undefined if another process is in the middle of opening or removing the heap. */
function tryToOpen(request: Request): SharedHeap | undefined {
  const file = HeapFile.open(request.path, true) as HeapFile;
  let found: Found | undefined;
  try {
    if (file.tryToBeAlone()) found = openAlone(request, file);
    // Without a thread, whoever was in the way is another opener, which may yet fail.
    else if (file.share() && file.hasThreads) found = openBesideOthers(request, file);
    return found && file.share() ? attach(request, found) : undefined;
  } catch (error) {
    // The last live thread has died meanwhile, and the dead have all the slots. The next try may be alone with them.
    if (ONLY_DEAD in Object(error)) return undefined;
    throw error;
  } finally {
    // If attaching has failed, this may be the heap's last user.
    if (found) file.leave(found[0].keep);
    else file.close();
  }
}

export function openSharedHeap(request: Request): SharedHeap {
  libc();
  makeFolder(dirname(request.path));
  return untilDone(request.path, request.settings.lockTimeout, () => tryToOpen(request));
}
