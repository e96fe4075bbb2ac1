// The core's compiled module and its memory, with errors that say what a host lacks.

import { Layout, Scratch } from '../../assembly/abi.js';
import { HeapError } from '../errors.js';
import releaseWasm from './release-wasm.js';

const WASM_PAGE_BYTES = 65536;
const MAX_WASM_PAGES = 65536;

let release: WebAssembly.Module | undefined;

export function compile(base64: string): WebAssembly.Module {
  try {
    const text = atob(base64);
    const bytes = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
    return new WebAssembly.Module(bytes);
  } catch (cause) {
    throw new HeapError(
      'ERR_UNSUPPORTED',
      `Cannot compile shared-cuckoo's core (${cause}). It needs WebAssembly with threads and SIMD: update the ` +
        "runtime, allow 'wasm-unsafe-eval' in the Content-Security-Policy, or, where compiling is forbidden, " +
        "import 'shared-cuckoo/core.wasm' and pass it as the `module` option.",
      { cause },
    );
  }
}

export function defaultModule(): WebAssembly.Module {
  release ??= compile(releaseWasm);
  return release;
}

/**
 * The whole heap is reserved at once: after a shared memory has grown, other threads trap in the
 * new pages. Pages take no RAM until they are touched.
 */
export function reserveMemory(maxBytes: number, maxThreads: number): WebAssembly.Memory {
  const tables = Layout.HeaderBytes + maxBytes / 2 ** Layout.AllocatorShift + Layout.SlackBytes;
  const bytes = maxBytes + tables + maxThreads * (Layout.ThreadSlotBytes + Scratch.Bytes);
  const pages = Math.min(Math.ceil(bytes / WASM_PAGE_BYTES), MAX_WASM_PAGES);
  try {
    return new WebAssembly.Memory({ initial: pages, maximum: pages, shared: true });
  } catch (cause) {
    throw new HeapError(
      'ERR_UNSUPPORTED',
      `This host refused to reserve ${pages / 16} MiB of shared memory (${cause}). Lower maxBytes or maxThreads, ` +
        'detach heaps that are no longer used, and check that the runtime has WebAssembly threads.',
      { cause },
    );
  }
}
