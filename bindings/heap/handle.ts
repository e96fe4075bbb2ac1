import { Layout } from '../../assembly/abi.js';
import type { Linker } from '../core/core.js';
import { show } from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';

interface HasBuffer {
  readonly buffer: ArrayBufferLike;
}

// Only the `dom` and `webworker` libs declare these types, and every entry's declarations include this
// file. They have no members of their own, so they merge with anyone's fuller ones.
declare global {
  namespace WebAssembly {
    interface Memory extends HasBuffer {}
    interface Module {}
  }
  interface AbortSignal {}
}

/** Lets another thread of the same process attach to a heap. Survives a structured clone, but not JSON. */
export interface HeapHandle {
  /** The version of the heap's layout. A copy of the library with another refuses the handle. */
  readonly version: number;
  readonly id: string;
  readonly memory: WebAssembly.Memory;
  readonly module: WebAssembly.Module;
  /** @internal Of a heap that processes share. */
  readonly file?: FileHandle;
}

/** @internal All but `importer` is for `shared-cuckoo/processes`. */
export interface FileHandle {
  /** A file from which that entry can be required. */
  readonly importer: string;
}

/** @internal Where that entry leaves its `(file: FileHandle) => Linker`, on `globalThis`. */
export const LINKERS = Symbol.for(`shared-cuckoo:processes:${Layout.Version}`);

/** @internal A worker that has only been given a handle need not have imported that entry itself. */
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

export function isCore(module: unknown): module is WebAssembly.Module {
  try {
    return WebAssembly.Module.exports(module as WebAssembly.Module).some(({ name }) => name === 'heapAttach');
  } catch {
    return false;
  }
}

function isSharedMemory(memory: unknown): boolean {
  // By tag, because a page that is not isolated has no SharedArrayBuffer to test against.
  const tagOf = (value: unknown): string => Object.prototype.toString.call(value);
  return (
    tagOf(memory) === '[object WebAssembly.Memory]' &&
    tagOf((memory as WebAssembly.Memory).buffer) === '[object SharedArrayBuffer]' &&
    (memory as WebAssembly.Memory).buffer.byteLength > 0
  );
}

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

/** A page that is not cross-origin isolated can use shared memory on one thread, but cannot send it. */
export function checkCanShare(): void {
  if (typeof SharedArrayBuffer !== 'undefined') return;
  throw new HeapError(
    'ERR_UNSUPPORTED',
    'This page is not cross-origin isolated, so it cannot share the heap. Serve it over HTTPS or from ' +
      'localhost, with "Cross-Origin-Opener-Policy: same-origin" and ' +
      '"Cross-Origin-Embedder-Policy: require-corp".',
  );
}
