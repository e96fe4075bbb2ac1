// Compiles and instantiates the core, and reserves its memory. The errors here say what a host lacks.

import { instantiateSync } from '@assemblyscript/loader';
import { Layout, Scratch } from '../../../assembly/abi.js';
import { HeapError } from '../../errors/heap-error.js';
import type { ProcessLink } from '../threads/link.js';
import type { Exports } from './exports.js';
import { host } from './host.js';

type Patch = (base: Uint8Array) => Uint8Array<ArrayBuffer>;

const WASM_PAGE_BYTES = 65536;
const MAX_WASM_PAGES = 65536;

let release: WebAssembly.Module | string;
let compiled: WebAssembly.Module | undefined;
let patch: Patch | undefined;

/**
 * Sets the default core. Each main entry passes its own: a compiled module, or text that is compiled when first needed.
 * The text must not be wrapped in a function: webpack 5.114's minifier copies it into one, or makes it invalid.
 */
export function useCore(core: WebAssembly.Module | string): void {
  release = core;
}

/** From now on, an embedded core is compiled with its optional part; see optional.ts. */
export function usePatch(apply: Patch): void {
  patch = apply;
  compiled = undefined;
}

/** Decodes an embedded binary. `encodeAsText` in scripts/build.js describes the encoding. */
export function bytesOf(text: string): Uint8Array<ArrayBuffer> {
  const bytes = new Uint8Array(text.length);
  let [length, base] = [0, 0];
  for (let i = 0; i < text.length; i++) {
    const code = text.charCodeAt(i);
    if (code >= 40) bytes[length++] = base + code - (code > 92 ? 41 : 40);
    base = code < 40 ? 86 * (code - 34) : 0;
  }
  for (let i = 256; i < length; i++) bytes[i] = bytes[bytes[i]];
  return bytes.subarray(256, length);
}

export function compile(encoded: string, apply?: Patch): WebAssembly.Module {
  try {
    const bytes = bytesOf(encoded);
    return new WebAssembly.Module(apply ? apply(bytes) : bytes);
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
  compiled ??= typeof release === 'string' ? compile(release, patch) : release;
  return compiled;
}

/**
 * Calls `use` with a module that has this realm's prototype for the length of the call. The AssemblyScript loader
 * treats a module that fails `instanceof` as bytes, and under a test runner a handle arrives from another realm.
 */
function inThisRealm<T>(module: WebAssembly.Module, use: (module: WebAssembly.Module) => T): T {
  const prototype = Object.getPrototypeOf(module);
  if (prototype === WebAssembly.Module.prototype) return use(module);
  const adopted = Object.isExtensible(module) ? module : structuredClone(module);
  try {
    return use(Object.setPrototypeOf(adopted, WebAssembly.Module.prototype));
  } finally {
    Object.setPrototypeOf(adopted, prototype);
  }
}

export function instantiate(module: WebAssembly.Module, memory: WebAssembly.Memory, link: () => ProcessLink): Exports {
  const imports = {
    ...host,
    notifyAcrossProcesses: (address: number, waiters: number) => link().notifyFromCore(address, waiters),
    sleepAcrossProcesses: (address: number, expected: number, milliseconds: number) =>
      link().sleepInCore(address, expected, milliseconds),
  };
  // Only the raw instance is used, because the loader's wrappers would double the cost of a call.
  const { instance } = inThisRealm(module, (own) => instantiateSync(own, { env: { memory }, host: imports }));
  // Spreading makes an object with V8's fast properties, whose functions the optimiser can treat as constants.
  return { ...instance.exports } as unknown as Exports;
}

/**
 * Reserves the memory for a whole heap at once. It must never grow, because other threads can trap in newly grown
 * pages. A page takes no RAM until it is touched.
 */
export function reserveMemory(maxBytes: number, maxThreads: number): WebAssembly.Memory {
  const arena = maxBytes + Layout.SpareBytes + maxBytes / 2 ** Layout.SpareShift;
  const tables = Layout.HeaderBytes + arena / 2 ** Layout.AllocatorShift + Layout.SlackBytes;
  const bytes = arena + tables + maxThreads * (Layout.ThreadSlotBytes + Scratch.Bytes);
  const pages = Math.min(Math.ceil(bytes / WASM_PAGE_BYTES), MAX_WASM_PAGES);
  try {
    return new WebAssembly.Memory({ initial: pages, maximum: pages, shared: true });
  } catch (cause) {
    throw new HeapError(
      'ERR_UNSUPPORTED',
      `This host refused to reserve ${Math.ceil(pages / 16)} MiB of shared memory (${cause}). Under a limit on address ` +
        'space (ulimit -v), start Node with --disable-wasm-trap-handler: without it, even the smallest heap takes ' +
        'gigabytes. Otherwise lower maxBytes or maxThreads, detach unused heaps, and check for WebAssembly threads.',
      { cause },
    );
  }
}
