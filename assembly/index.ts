// The entry of the release build: every function of the core that the bindings call.

export { heapLostBytes } from './cache/footprint';
export { eventTotal } from './diagnostics/counter';
export { entryPhase } from './diagnostics/inspect';
export { waitBegin, waitEnd } from './heap/deadlock';
export { mapGetMany, mapWriteMany } from './map/batch/batch';
export { mapGetManyText, mapWriteManyText } from './map/batch/text-batch';
export { mapListColumns } from './map/list/columns';
export { mapList } from './map/list/cursor';
export { mapSize, mapStats } from './map/list/stats';
export { mapGet, mapGet32, mapGetText, mapIdentify, mapIdentifyText, mapView } from './map/read/read';
export { mapReserve } from './map/resize/reserve';
export { watchArm } from './map/write/watch';
export { finish, mapStage, mapWrite, mapWrite32, mapWriteText } from './map/write/write';
export { mapAdd32, mapDelete32, mapSet32 } from './map/write/write-narrow';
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
