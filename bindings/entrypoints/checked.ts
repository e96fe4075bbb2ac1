// The entry `shared-cuckoo/checked`: a slow build of the core that asserts its invariants, and a verifier for heaps.

import { Invariant } from '../../assembly/invariants.js';
import checkedWasm from '../core/wasm/checked-wasm.js';
import type { Exports } from '../core/wasm/exports.js';
import { probes } from '../core/wasm/host.js';
import { compile } from '../core/wasm/module.js';
import { HeapError } from '../errors/heap-error.js';
import type { SharedHeap } from '../heap/heap.js';
import { objectsOf } from '../heap/internals.js';

probes.invariants = Invariant;

/**
 * The checked build of the WebAssembly core. It throws when one of its invariants is broken, fills freed memory with
 * `0xdd`, and is several times slower. Pass it as the `module` option of `SharedHeap.create`; threads that attach get
 * it with the handle.
 */
export const checkedModule: WebAssembly.Module = compile(checkedWasm);

/**
 * Walks the whole heap and checks its invariants. No other thread may be inside a call on the heap meanwhile. The
 * result's `leakedBytes` is allocated memory that nothing points to, which a killed thread can leave behind.
 *
 * @throws `Error` that names the first broken invariant.
 * @throws `TypeError` if `heap` is not a `SharedHeap` from this copy of the package.
 * @throws `ERR_UNSUPPORTED` unless the heap was created with `checkedModule`, and `ERR_CLOSED` after `heap.detach`.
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
