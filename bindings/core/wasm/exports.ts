// The TypeScript signatures of the WebAssembly core's functions.

import type { AcquireMode, AtomicOp, Event, HashMode, Kind, Life, Op, Shape, Status } from '../../../assembly/abi.js';
import type { CacheCounter, ListScope, LookupFlag, Reason, Removal, Store } from '../../../assembly/cache/abi.js';

/**
 * What assembly/index.ts exports; each function is described where it is defined. Unsigned results
 * arrive as signed numbers, and booleans as 0 or 1.
 */
export interface Exports {
  heapFormat(maxBytes: number, maxThreads: number, lockTimeout: number): void;
  heapAttach(hostId: number, mayBlock: boolean): Status;
  heapRejoin(id: number, mayBlock: boolean): void;
  heapDetach(): void;
  heapRepairSelf(): Status;
  heapStats(): void;
  heapLostBytes(): number;
  heapMaxThreads(): number;
  threadId(): number;
  threadScratch(): number;
  threadSlot(): number;
  threadBlocker(): number;
  threadDescribe(index: number): number;
  threadSetTracked(): void;
  threadMarkDead(id: number): number;
  heapRecoverDead(): Status;
  finish(): void;
  trimClaim(from: number, to: number, unit: number): Status;
  trimRelease(): void;

  heapShareWithProcesses(): void;
  heapLocate(maxBytes: number, maxThreads: number): number;
  heapScratchAreas(): number;
  heapAttachAs(id: number, hostId: number, mayBlock: boolean, process: bigint): number;
  heapRecoverAll(): Status;
  slotOwner(index: number, life: Life): number;
  slotNextId(index: number): number;
  threadProcess(id: number): bigint;
  waiterBlock(address: number): void;
  waiterUnblock(): number;
  waiterAdd(address: number): number;
  waiterCount(entry: number): number;
  waiterWithdraw(entry: number, count: number): number;
  waiterRelease(entry: number): void;
  waitersSlots(): number;
  waitersWake(index: number, address: number, most: number): number;

  objectOpen(kind: Kind, shape: Shape, hashMode: HashMode, extraBytes: number): Status;
  objectIsClosed(object: number): number;
  objectDestroy(object: number): Status;
  objectClose(object: number): void;
  objectDestructions(): number;

  mapGet(map: number): Status;
  mapGet32(map: number, key: number): number;
  mapIdentify(map: number, fetch: boolean): Status;
  mapIdentifyText(map: number, keyBytes: number): Status;
  mapView(map: number, beginSection: boolean): Status;
  mapStage(shape: Shape, valueBytes: number): Status;
  mapWrite(map: number, op: Op): Status;
  mapSet32(map: number, key: number, value: number): number;
  mapAdd32(map: number, key: number, delta: number): number;
  mapDelete32(map: number, key: number): Status;
  mapWrite32(map: number, op: Op, key: number, value: number): Status;
  mapGetText(map: number, keyBytes: number): Status;
  mapWriteText(map: number, op: Op, keyBytes: number, value: number): Status;
  mapGetMany(map: number, count: number): Status;
  mapWriteMany(map: number, op: Op, count: number): Status;
  mapGetManyText(map: number, count: number): Status;
  mapWriteManyText(map: number, op: Op, count: number): Status;
  mapListColumns(map: number, from: number): Status;
  mapList(map: number, from: number, maxRows: number): Status;
  mapSize(map: number): number;
  mapStats(map: number): Status;
  mapClear(map: number): Status;
  mapReserve(map: number, count: number, onlyMore: boolean): Status;

  watchArm(map: number): number;

  cacheBytes(): number;
  cacheSetClock(offset: number): void;
  cacheGetText(map: number, flags: LookupFlag, reading: number, keyBytes: number): Status;
  cacheKeepTime(): void;
  cacheGet(map: number, flags: LookupFlag, reading: number): Status;
  cacheList(map: number, from: number, maxRows: number, scope: ListScope): Status;
  cacheStore(map: number, mode: Store, ttl: number, claim: number): Status;
  cacheDelete(map: number, removal: Removal, identity: number): Status;
  cacheClear(map: number): Status;
  cacheShed(isFull: boolean): number;
  cacheLeastShare(): number;
  cacheCheckFit(map: number, shape: Shape, keyBytes: number, valueBytes: number): Status;
  cacheClaimName(map: number): bigint;
  cacheCurrentClaim(map: number): number;
  cacheNeedsRefresh(map: number): number;
  cacheClaim(map: number, claims: number, reason: Reason, unwanted: number): Status;
  cacheBackOff(map: number, claim: number): Status;
  cacheReleaseClaim(claims: number, name: bigint, claim: number): Status;
  cacheSweepClaims(map: number): Status;
  cacheCount(map: number, counter: CacheCounter): void;
  cacheCounted(map: number, counter: CacheCounter): number;
  cachePurge(map: number, slices: number): Status;
  cacheStaleCount(map: number): number;
  cacheStats(map: number): Status;

  refMapAcquire(map: number, mode: AcquireMode): Status;
  refMapTake32(map: number, key: number): number;
  refMapPublish(map: number, entry: number): void;
  refMapLeave(entry: number): void;
  refMapValue(entry: number, shape: Shape): Status;
  refMapView(entry: number): void;
  refMapCount(entry: number): number;
  refMapClone(entry: number): void;
  refMapRelease(map: number, entry: number): Status;
  refMapBeginUninit(entry: number): void;
  refMapRemove(map: number, entry: number): void;
  refMapReleaseAll(map: number): void;
  refMapAbandon(map: number, undo: number): void;
  refMapOfferUninit(map: number): void;
  refMapCleanupRequests(map: number): number;
  refMapSweep(map: number, from: number, hasUninit: boolean): Status;
  refMapSize(map: number): number;

  atomicNarrow(owner: number, address: number, bytes: number, op: AtomicOp, operand: number, expected: number): number;
  atomicAdd32(owner: number, address: number, delta: number): number;
  atomicLoad32(address: number): number;
  atomicWide(address: number, op: AtomicOp, operand: bigint, expected: bigint): bigint;
  atomicFloat(address: number, op: AtomicOp, operand: number, expected: number): number;
  atomicNotify(address: number, count: number, missed: number): number;
  refCountAdjust(object: number, delta: number, floor: number): number;
  mutexTryLock(object: number): Status;
  mutexLock(object: number, spin: boolean): Status;
  mutexUnlock(object: number): void;
  waitBegin(address: number, value: number): Status;
  waitEnd(): void;
  rcuEnter(): void;
  rcuLeave(): void;
  rcuAdvanceEpoch(): number;
  rcuHasPassed(graceEpoch: number): number;
  rcuReclaim(milliseconds: number): Status;

  objectNext(previous: number): number;
  objectExtra(object: number): number;
  entryPhase(entry: number): number;
  threadActivity(id: number): void;
  counterBytes(): number;
  counterAdd(counter: number, amount: number): void;
  counterTotal(counter: number): number;
  eventTotal(event: Event): number;
  stopwatchBytes(): number;
  stopwatchAdvance(watch: number, slice: number): void;
  stopwatchRecord(watch: number, sample: number, scale: number, slice: number): void;
  stopwatchReset(watch: number, slice: number): void;
  stopwatchSummarise(watch: number, now: number, slices: number): void;
}
