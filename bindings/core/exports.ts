import type { HashMode, Kind, Op, Shape, Status } from '../../assembly/abi.js';

/**
 * What assembly/index.ts exports; each function is described where it is defined. Unsigned results
 * arrive as signed numbers, and booleans as 0 or 1.
 */
export interface Exports {
  heapFormat(maxBytes: number, maxThreads: number, lockTimeout: number): void;
  heapAttach(hostId: number, mayBlock: boolean): Status;
  heapDetach(): void;
  heapRepairSelf(): void;
  heapStats(): void;
  heapMaxThreads(): number;
  heapLockTimeout(): number;
  threadId(): number;
  threadScratch(): number;
  threadBlocker(): number;
  finish(): void;

  objectOpen(kind: Kind, shape: Shape, hashMode: HashMode): Status;
  objectIsClosed(object: number): number;
  objectDestroy(object: number): Status;
  objectClose(object: number): void;
  objectDestructions(): number;

  mapGet(map: number): Status;
  mapGet32(map: number, key: number): number;
  mapStage(map: number, valueBytes: number): number;
  mapWrite(map: number, op: Op): Status;
  mapWrite32(map: number, op: Op, key: number, value: number): Status;
  mapGetMany(map: number, count: number): Status;
  mapWriteMany(map: number, op: Op, count: number): Status;
  mapList(map: number, from: number, maxRows: number): Status;
  mapSize(map: number): number;
  mapStats(map: number): Status;
  mapClear(map: number): Status;
  mapReserve(map: number, count: number, onlyMore: boolean): Status;
}
