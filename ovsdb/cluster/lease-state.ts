// What the committing thread and the lease worker tell each other, in shared memory, since either may be too busy for a
// message.

import process from 'node:process';
import type { EtcdOptions } from './options.js';

/** A leader counts on only this fraction of its lease, in case its clock runs slower than etcd's. */
const LEASE_FRACTION = 0.9;

/** The time in milliseconds, by a clock that all threads share. */
export const sharedNow = (): number => Number(process.hrtime.bigint() / 1_000_000n);

/** When a leadership ends, if its lease was renewed for `seconds` by a request that was sent at `start`. */
export const leadershipEnd = (start: number, seconds: number): number =>
  start + Math.floor(1000 * seconds * LEASE_FRACTION);

/** The numbers in the shared memory. Times are by `sharedNow`. */
export const enum Field {
  /** Written by the committing thread: the id of its lease, or 0. */
  Lease,
  /** Written by the committing thread: when it last had a turn of its event loop. */
  AliveAt,
  /** Written by the committing thread: 1 while it wants write priority. */
  IsStarving,
  /** Written by the worker: when the leadership ends that it has extended. */
  LeadsUntil,
  /** Written by the worker, after `LeadsUntil`: the lease that this is about. */
  RenewedLease,
  Count,
}

export class LeaseState {
  readonly numbers: BigInt64Array;

  constructor(numbers: BigInt64Array = new BigInt64Array(new SharedArrayBuffer(8 * Field.Count))) {
    this.numbers = numbers;
  }

  get(field: Field): number {
    return Number(Atomics.load(this.numbers, field));
  }

  set(field: Field, value: number): void {
    Atomics.store(this.numbers, field, BigInt(value));
  }
}

export interface LeaseWorkerData {
  readonly name: string;
  readonly sid: string;
  readonly members: readonly string[];
  readonly options: EtcdOptions;
  readonly numbers: BigInt64Array;
}
