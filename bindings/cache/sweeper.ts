// Writes clear away expired entries as they go, and keep to the caches' share of the heap. This does both for
// a cache that nobody writes to, and removes the claims of loads whose threads have gone.

import { Status } from '../../assembly/abi.js';
import type { CacheTable } from '../core/cache/cache.js';
import type { Core } from '../core/core.js';
import type { Handle } from '../core/objects/objects.js';
import { inBackground } from '../core/scheduling/background.js';
import { idleTimeout, realTime } from '../core/scheduling/timers.js';

const PERIOD_MS = 1000;
/** In each shard: a few milliseconds' work in all. If there is more, it goes on after the tasks that are waiting. */
const SLICES = 4;

/** One for each thread and cache, for as long as the thread has the cache open. */
const swept = new WeakMap<Handle, CacheTable>();

/** The heaps whose share has been looked at in this period: once serves all their caches. */
const lookedAt = new WeakMap<Core, number>();

function keepToShare(core: Core): void {
  const period = Math.floor(realTime() / PERIOD_MS);
  if (lookedAt.get(core) !== period) core.wasm.cacheShed(false);
  lookedAt.set(core, period);
}

/** True if there is more to do. */
function sweep(cache: CacheTable): boolean {
  const isBusy = cache.purge(SLICES) === Status.Busy;
  keepToShare(cache.core);
  cache.handle.check(cache.core.wasm.cacheSweepClaims(cache.handle.address));
  return isBusy;
}

function sweepLater(weak: WeakRef<CacheTable>, milliseconds: number): void {
  idleTimeout(milliseconds, () => {
    const cache = weak.deref();
    if (!cache) return;
    const { core, handle } = cache;
    const isBusy = inBackground(handle, `${handle.label}: clearing away expired entries`, () =>
      core.briefly(() => sweep(cache)),
    );
    if (!handle.isLetGo && !core.detached) sweepLater(weak, isBusy ? 0 : PERIOD_MS);
  });
}

export function startSweeping(cache: CacheTable): void {
  if (swept.has(cache.handle)) return;
  swept.set(cache.handle, cache);
  sweepLater(new WeakRef(cache), PERIOD_MS);
}
