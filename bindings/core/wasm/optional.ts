// The optional part of the core, which only caches, processes, diagnostics and trimming need. The main entry embeds the
// core without that part, and does not import this file. Once another entry has imported it, this thread's new heaps
// get the whole core.

import type { Core } from '../core.js';
import { bytesOf, defaultModule, usePatch } from './module.js';
import patch from './optional-wasm.js';

/** @internal Patches the bytes of the core that the main entry embeds, and returns those of the whole core. */
export function withOptionalPart(base: Uint8Array): Uint8Array<ArrayBuffer> {
  const inserts = bytesOf(patch.inserted);
  const whole = new Uint8Array(base.length + inserts.length);
  let [inBase, inInserts, length] = [0, 0, 0];
  for (const [copied, skipped, inserted] of patch.steps) {
    whole.set(base.subarray(inBase, inBase + copied), length);
    whole.set(inserts.subarray(inInserts, inInserts + inserted), length + copied);
    inBase += copied + skipped;
    inInserts += inserted;
    length += copied + inserted;
  }
  return whole.subarray(0, length);
}

usePatch(withOptionalPart);

/**
 * Call this before using an export of assembly/optional.ts. A heap's core lacks those if the heap was created before
 * this file was imported, or by a thread that never imports it. This thread then switches to the whole core.
 */
export function requireOptionalPart(core: Core): void {
  if (core.detached || 'heapRejoin' in core.bare) return;
  core.replaceInstance(defaultModule());
}
