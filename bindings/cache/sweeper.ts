// Writes clear away expired entries as they go, and keep to the caches' share of the heap. This does both for
// a cache that nobody writes to.

import { Status } from '../../assembly/abi.js';
import type { CacheTable } from '../core/cache.js';
import type { Core } from '../core/core.js';
import type { Handle } from '../core/objects.js';
import { idleTimeout } from '../core/waiting.js';
import { HeapError } from '../errors/heap-error.js';

const PERIOD_MS = 1000;
/** A few milliseconds' work. If there is more, it goes on after the tasks that are waiting. */
const SLICES = 16;

/** One for each thread and cache, for as long as the thread has the cache open. */
const swept = new WeakMap<Handle, CacheTable>();

/** The heaps whose share has been looked at in this period: once serves all their caches. */
const lookedAt = new WeakMap<Core, number>();

function keepToShare(core: Core): void {
  const period = Math.floor(performance.now() / PERIOD_MS);
  if (lookedAt.get(core) !== period) core.wasm.cacheShed(false);
  lookedAt.set(core, period);
}

function sweepLater(weak: WeakRef<CacheTable>, milliseconds: number): void {
  idleTimeout(milliseconds, () => {
    const cache = weak.deref();
    try {
      if (!cache) return;
      const isBusy = cache.purge(cache.limits.staleTtl, SLICES) === Status.Busy;
      keepToShare(cache.core);
      sweepLater(weak, isBusy ? 0 : PERIOD_MS);
    } catch (error) {
      if (!(error instanceof HeapError)) throw error;
      if (error.code !== 'ERR_CLOSED') sweepLater(weak, PERIOD_MS);
    }
  });
}

export function startSweeping(cache: CacheTable): void {
  if (swept.has(cache.handle)) return;
  swept.set(cache.handle, cache);
  sweepLater(new WeakRef(cache), PERIOD_MS);
}
