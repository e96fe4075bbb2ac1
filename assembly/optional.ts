// The exports that are called only for caches, diagnostics, trimming and heaps that processes share. The core that the
// main entry embeds lacks them, and every function that only they reach; see scripts/split-core.js.

export { cacheReleaseClaim, cacheSweepClaims } from './cache/claims';
export { cacheKeepTime, cacheSetClock } from './cache/clock';
export { cacheBytes } from './cache/layout';
export { cacheBackOff, cacheClaim, cacheClaimName, cacheCurrentClaim, cacheNeedsRefresh } from './cache/loads';
export { cacheGet, cacheGetText, cacheList } from './cache/read';
export { cacheCheckFit, cacheLeastShare, cacheShed } from './cache/share';
export { cacheCount, cacheCounted, cachePurge, cacheStaleCount, cacheStats } from './cache/stats';
// The smaller core's exports also call `dropCache`, but only on a cache that their thread has open.
export { cacheClear, cacheDelete, cacheStore, dropCache } from './cache/write';
export { counterAdd, counterBytes, counterTotal } from './diagnostics/counter';
export { objectExtra, objectNext, threadActivity } from './diagnostics/inspect';
export { stopwatchAdvance, stopwatchBytes, stopwatchRecord, stopwatchReset } from './diagnostics/stopwatch';
export { stopwatchSummarise } from './diagnostics/summary';
export { trimClaim, trimRelease } from './map/memory/trim';
export { heapRejoin } from './membership/join';
export {
  heapAttachAs,
  heapLocate,
  heapRecoverAll,
  heapScratchAreas,
  heapShareWithProcesses,
  slotNextId,
  slotOwner,
  threadProcess,
} from './processes/slots';
export {
  waiterAdd,
  waiterBlock,
  waiterCount,
  waiterRelease,
  waitersSlots,
  waitersWake,
  waiterUnblock,
  waiterWithdraw,
} from './processes/waiters';
