export { mapGetMany, mapWriteMany } from './map/batch';
export { mapSize, mapStats } from './map/census';
export { mapList } from './map/cursor';
export { mapGet, mapGet32 } from './map/read';
export { mapReserve } from './map/resize';
export { finish, mapWrite, mapWrite32, stage as mapStage } from './map/write';
export {
  heapAttach,
  heapDetach,
  heapFormat,
  heapLockTimeout,
  heapMaxThreads,
  heapRepairSelf,
  heapStats,
  threadBlocker,
  threadId,
  threadScratch,
} from './membership';
export { mapClear, objectClose, objectDestroy, objectDestructions, objectIsClosed, objectOpen } from './objects';
