export { heapLostBytes } from './cache/footprint';
export { eventTotal } from './diagnostics/counter';
export { entryPhase } from './diagnostics/inspect';
export { waitBegin, waitEnd } from './heap/deadlock';
export { mapGetMany, mapWriteMany } from './map/batch';
export { mapListColumns } from './map/columns';
export { mapList } from './map/cursor';
export { mapGet, mapGet32, mapGetText, mapIdentify, mapIdentifyText, mapView } from './map/read';
export { mapReserve } from './map/reserve';
export { mapSize, mapStats } from './map/stats';
export { mapGetManyText, mapWriteManyText } from './map/text-batch';
export { watchArm } from './map/watch';
export { finish, mapStage, mapWrite, mapWrite32, mapWriteText } from './map/write';
export { mapAdd32, mapDelete32, mapSet32 } from './map/write-narrow';
export {
  heapAttach,
  heapFormat,
  heapMaxThreads,
  heapStats,
  threadBlocker,
  threadId,
  threadScratch,
  threadSlot,
} from './membership/join';
export { heapDetach, heapRepairSelf } from './membership/leave';
export { heapRecoverDead, threadMarkDead } from './membership/recover';
export { threadDescribe, threadSetTracked } from './membership/thread-info';
export {
  mapClear,
  objectClose,
  objectDestroy,
  objectDestructions,
  objectIsClosed,
  objectOpen,
} from './objects/lifecycle';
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
  rcuAdvanceEpoch,
  rcuEnter,
  rcuHasPassed,
  rcuLeave,
  rcuReclaim,
  refCountAdjust,
} from './objects/primitives';
export * from './optional';
export {
  refMapAcquire,
  refMapBeginUninit,
  refMapClone,
  refMapCount,
  refMapLeave,
  refMapPublish,
  refMapRelease,
  refMapRemove,
  refMapTake32,
  refMapValue,
  refMapView,
} from './refmap/references';
export {
  refMapAbandon,
  refMapCleanupRequests,
  refMapOfferUninit,
  refMapReleaseAll,
  refMapSize,
  refMapSweep,
} from './refmap/sweeps';
