// `shared-cuckoo/checked`: a slow core that asserts its invariants and poisons what it frees.

import { Invariant } from '../../assembly/invariants.js';
import checkedWasm from '../core/wasm/checked-wasm.js';
import type { Exports } from '../core/wasm/exports.js';
import { probes } from '../core/wasm/host.js';
import { compile } from '../core/wasm/module.js';
import { HeapError } from '../errors/heap-error.js';
import type { SharedHeap } from '../heap/heap.js';
import { objectsOf } from '../heap/internals.js';

probes.invariants = Invariant;

/** Pass it as the `module` option of `SharedHeap.create`. Threads that attach get it with the handle. */
export const checkedModule: WebAssembly.Module = compile(checkedWasm);

/**
 * Checks the whole heap, and throws if an invariant is broken. No other thread may be inside a call
 * on it. `leakedBytes` is allocated memory that nothing points to, which only a killed thread leaves.
 */
export function verify(heap: SharedHeap): { leakedBytes: number } {
  const { core } = objectsOf('verify', heap);
  const { heapVerify } = core.wasm as Exports & { heapVerify?(): number };
  if (!heapVerify) {
    throw new HeapError('ERR_UNSUPPORTED', 'verify needs a heap that was created with { module: checkedModule }.');
  }
  try {
    return { leakedBytes: heapVerify() };
  } finally {
    probes.reached.clear();
  }
}
