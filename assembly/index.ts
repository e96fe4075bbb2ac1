export { heapDetach, heapRepairSelf } from './departure';
export { counterAdd, counterBytes, counterTotal, eventTotal } from './diagnostics/counter';
export { entryPhase, objectExtra, objectNext, threadActivity } from './diagnostics/inspect';
export { stopwatchAdvance, stopwatchBytes, stopwatchRecord, stopwatchReset } from './diagnostics/stopwatch';
export { stopwatchSummarise } from './diagnostics/summary';
export { waitBegin, waitEnd } from './heap/waits';
export { mapGetMany, mapWriteMany } from './map/batch';
export { mapSize, mapStats } from './map/census';
export { mapList } from './map/cursor';
export { mapGet, mapGet32, mapGetText } from './map/read';
export { mapReserve } from './map/resize';
export { finish, mapStage, mapWrite, mapWrite32, mapWriteText } from './map/write';
export {
  heapAttach,
  heapFormat,
  heapLockTimeout,
  heapMaxThreads,
  heapStats,
  threadBlocker,
  threadId,
  threadScratch,
} from './membership';
export { mapClear, objectClose, objectDestroy, objectDestructions, objectIsClosed, objectOpen } from './objects';
export {
  atomicAdd32,
  atomicFloat,
  atomicLoad32,
  atomicNarrow,
  atomicNotify,
  atomicWide,
  mutexLock,
  mutexTryLock,
  mutexUnlock,
  rcuEnter,
  rcuHasPassed,
  rcuLeave,
  rcuReclaim,
  rcuStamp,
  refCountAdjust,
} from './primitives';
export { heapRescue, threadMarkDead } from './recovery';
export {
  refMapAcquire,
  refMapBeginUninit,
  refMapClone,
  refMapCount,
  refMapPublish,
  refMapRelease,
  refMapRemove,
  refMapTake32,
  refMapValue,
} from './refmap/references';
export { refMapChores, refMapOfferUninit, refMapReleaseAll, refMapSize, refMapSweep } from './refmap/sweeps';
export { threadDescribe, threadVouch } from './roster';
