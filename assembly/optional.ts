// The exports that only caches, diagnostics and heaps that processes share call. The core that the main entry embeds lacks these, and all
// functions that only they reach; see scripts/split-core.js.

export { cacheReleaseClaim, cacheSweepClaims } from './cache/claims';
export { cacheKeepTime, cacheSetClock } from './cache/clock';
export { cacheBytes } from './cache/layout';
export { cacheBackOff, cacheClaim, cacheClaimName, cacheCurrentClaim, cacheNeedsRefresh } from './cache/loads';
export { cacheGet, cacheGetText, cacheList } from './cache/read';
export { cacheCheckFit, cacheLeastShare, cacheShed } from './cache/share';
export { cacheCount, cacheCounted, cachePurge, cacheStaleCount, cacheStats } from './cache/stats';
// The other exports call `dropCache`, but only on a cache that their thread has open.
export { cacheClear, cacheDelete, cacheStore, dropCache } from './cache/write';
export { counterAdd, counterBytes, counterTotal } from './diagnostics/counter';
export { objectExtra, objectNext, threadActivity } from './diagnostics/inspect';
export { stopwatchAdvance, stopwatchBytes, stopwatchRecord, stopwatchReset } from './diagnostics/stopwatch';
export { stopwatchSummarise } from './diagnostics/summary';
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
