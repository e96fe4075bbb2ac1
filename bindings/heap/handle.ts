// A heap's handle, which one thread sends to another so that it can attach, and the checks of a handle.

import { Layout } from '../../assembly/abi.js';
import type { Linker } from '../core/core.js';
import { show } from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';

interface HasBuffer {
  readonly buffer: ArrayBufferLike;
}

// Only TypeScript's `dom` and `webworker` libs declare these types, and every entry's declarations include this file.
// They are declared here so that users need neither lib. They have no members of their own, so they merge with the full
// declarations where those exist.
declare global {
  namespace WebAssembly {
    interface Memory extends HasBuffer {}
    interface Module {}
  }
  interface AbortSignal {}
}

/**
 * What another thread of the same process passes to `SharedHeap.attach`. Get one from `heap.handle`, and send it
 * unchanged by `postMessage` or `workerData`. It survives a structured clone, but not JSON.
 */
export interface HeapHandle {
  /** The version of the heap's memory layout. A copy of the package with another layout refuses the handle. */
  readonly version: number;
  /** Identifies the heap, so that a thread that attaches twice gets the same `SharedHeap`. */
  readonly id: string;
  /** The shared memory that holds the heap. */
  readonly memory: WebAssembly.Memory;
  /** The compiled WebAssembly core, which each attaching thread instantiates. */
  readonly module: WebAssembly.Module;
  /** @internal Present only for a heap that processes share. */
  readonly file?: FileHandle;
}

/**
 * @internal Describes the file behind a heap that processes share. `shared-cuckoo/processes` adds members of its own,
 * and the main entry reads only `importer`.
 */
export interface FileHandle {
  /** The path of a module from which `shared-cuckoo/processes` can be required. */
  readonly importer: string;
}

/**
 * @internal The key on `globalThis` under which `shared-cuckoo/processes` registers its `(file: FileHandle) => Linker`.
 */
export const LINKERS = Symbol.for(`shared-cuckoo:processes:${Layout.Version}`);

/**
 * @internal Returns the `Linker` for a heap that processes share. It loads `shared-cuckoo/processes` if need be,
 * because a worker that has only been given a handle may not have imported that entry.
 */
export function linkerFor(file: FileHandle): Linker {
  const registry = globalThis as { [LINKERS]?: (file: FileHandle) => Linker };
  let cause: unknown;
  try {
    if (!registry[LINKERS])
      process.getBuiltinModule('node:module').createRequire(file.importer)('shared-cuckoo/processes');
  } catch (error) {
    cause = error;
  }
  const makeLinker = registry[LINKERS];
  if (makeLinker) return makeLinker(file);
  const message = "The handle is for a heap that processes share. Import 'shared-cuckoo/processes' in this thread too.";
  throw new HeapError('ERR_UNSUPPORTED', message, { cause });
}

/** Whether `module` is a compiled WebAssembly module with this package's exports. */
export function isCore(module: unknown): module is WebAssembly.Module {
  try {
    return WebAssembly.Module.exports(module as WebAssembly.Module).some(({ name }) => name === 'heapAttach');
  } catch (error) {
    // A `TypeError` means that it is no module. Any other error, such as a stack overflow, is no answer.
    if ((error as Error).name !== 'TypeError') throw error;
    return false;
  }
}

function isSharedMemory(memory: unknown): boolean {
  // The test is by tag, because a page that is not cross-origin isolated has no `SharedArrayBuffer` global.
  const tagOf = (value: unknown): string => Object.prototype.toString.call(value);
  return (
    tagOf(memory) === '[object WebAssembly.Memory]' &&
    tagOf((memory as WebAssembly.Memory).buffer) === '[object SharedArrayBuffer]' &&
    (memory as WebAssembly.Memory).buffer.byteLength > 0
  );
}

/** Throws `ERR_BAD_HANDLE` unless `handle` is a heap's handle with this package's memory layout. */
export function checkHandle(handle: unknown): asserts handle is HeapHandle {
  const { version, id, memory, module } = Object(handle);
  if (typeof version === 'number' && version !== Layout.Version) {
    throw new HeapError(
      'ERR_BAD_HANDLE',
      `The handle is for heap layout ${version}, and this copy of shared-cuckoo has layout ${Layout.Version}. ` +
        'Use the same version of the package in every thread.',
    );
  }
  if (version !== Layout.Version || typeof id !== 'string' || !isSharedMemory(memory) || !isCore(module)) {
    throw new HeapError(
      'ERR_BAD_HANDLE',
      `SharedHeap.attach was given ${show(handle)}, which is not a heap's handle. Send heap.handle as it is, by ` +
        'postMessage or workerData: it does not survive JSON, and cannot leave its process. Processes share a heap through openHeap.',
    );
  }
}

/** Throws on a page that is not cross-origin isolated, which can use shared memory but cannot send it to a worker. */
export function checkCanShare(): void {
  if (typeof SharedArrayBuffer !== 'undefined') return;
  throw new HeapError(
    'ERR_UNSUPPORTED',
    'This page is not cross-origin isolated, so it cannot share the heap. Serve it over HTTPS or from ' +
      'localhost, with "Cross-Origin-Opener-Policy: same-origin" and ' +
      '"Cross-Origin-Embedder-Policy: require-corp".',
  );
}
