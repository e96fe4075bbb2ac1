// The part of the core that only caches and diagnostics need. The main entry embeds the core without it, and does
// not import this file. Once another entry has, this thread's new heaps get the whole core.

import type { Core } from '../core.js';
import { bytesOf, defaultModule, usePatch } from './module.js';
import patch from './optional-wasm.js';

/** @internal The whole core's bytes, from those of the core that the main entry embeds. */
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
 * Call before using an export of assembly/optional.ts. A heap lacks those if it was created before this file was
 * imported, or by a thread that never imports it. This thread then goes on in an instance of the whole core.
 */
export function requireOptionalPart(core: Core): void {
  if (core.detached || 'heapRejoin' in core.bare) return;
  core.replaceInstance(defaultModule());
}
