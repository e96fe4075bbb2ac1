// A cache's background timer. Writes remove expired entries as they go, and keep the caches within their share of the
// heap. The timer does both jobs for a cache that nobody writes to. It also removes the claims of loads whose threads
// have left or died.

import { Status } from '../../assembly/abi.js';
import type { CacheTable } from '../core/cache/cache.js';
import type { Core } from '../core/core.js';
import type { Handle } from '../core/objects/objects.js';
import { inBackground } from '../core/scheduling/background.js';
import { idleTimeout, realTime } from '../core/scheduling/timers.js';

const PERIOD_MS = 1000;
/**
 * How many batches of expired entries one sweep removes from each shard, which is a few milliseconds' work in all. If
 * more remain, the next sweep runs as soon as the event loop's waiting tasks have.
 */
const SLICES = 4;

/**
 * The table that is swept for each cache that this thread has open. The timer holds the table weakly, so this map keeps
 * it alive for as long as the handle lives.
 */
const swept = new WeakMap<Handle, CacheTable>();

/** The period in which each heap's share for caches was last checked. One check a period serves all its caches. */
const shareCheckedIn = new WeakMap<Core, number>();

function keepToShare(core: Core): void {
  const period = Math.floor(realTime() / PERIOD_MS);
  if (shareCheckedIn.get(core) !== period) core.wasm.cacheShed(false);
  shareCheckedIn.set(core, period);
}

/** Does one bounded sweep, and returns true if expired entries remain. */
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
