// The committing thread's handle on its lease worker: see ovsdb-lease-worker.ts.

import { Worker } from 'node:worker_threads';
import { workerFile } from '../reads/worker-file.js';
import type { Keyspace } from './keyspace.js';
import { Field, LeaseState, type LeaseWorkerData, sharedNow } from './lease-state.js';
import type { EtcdOptions } from './options.js';

/** How long to wait before a worker that has failed is started again. */
const RESTART_MS = 10_000;

export class LeaseKeeper {
  readonly #state = new LeaseState();
  readonly #workerData: LeaseWorkerData;
  readonly #warn: (message: string) => void;
  readonly #beatMs: number;
  #timer: NodeJS.Timeout | undefined;
  #worker: Worker | undefined;
  #failedAt = Number.NEGATIVE_INFINITY;

  constructor({ name, etcd }: Keyspace, sid: string, options: EtcdOptions, warn: (message: string) => void) {
    this.#workerData = { name, sid, members: etcd.members, options, numbers: this.#state.numbers };
    this.#warn = warn;
    this.#beatMs = etcd.timers.beatMs;
  }

  start(): void {
    this.#tick();
    this.#timer = setInterval(() => this.#tick(), this.#beatMs / 2).unref();
  }

  #tick(): void {
    this.#state.set(Field.AliveAt, sharedNow());
    if (this.#worker || performance.now() < this.#failedAt + RESTART_MS) return;
    const fail = (error: unknown): void => {
      if (this.#failedAt < 0)
        this.#warn(`the lease will lapse whenever this thread is busy for long, since its worker has failed: ${error}`);
      [this.#worker, this.#failedAt] = [undefined, performance.now()];
    };
    try {
      this.#worker = new Worker(workerFile('cluster/ovsdb-lease-worker.js'), {
        workerData: this.#workerData,
        execArgv: [],
        name: 'ovsdb lease',
      });
      this.#worker.on('error', fail).unref();
    } catch (error) {
      fail(error);
    }
  }

  /** The lease to keep, or 0 for none. */
  set lease(id: number) {
    this.#state.set(Field.Lease, id);
  }

  set isStarving(isStarving: boolean) {
    this.#state.set(Field.IsStarving, Number(isStarving));
  }

  /** Until when, by `sharedNow`, the worker has extended the leadership that rests on this lease. */
  leadsUntil(lease: number): number {
    return this.#state.get(Field.RenewedLease) === lease ? this.#state.get(Field.LeadsUntil) : 0;
  }

  async stop(): Promise<void> {
    clearInterval(this.#timer);
    await this.#worker?.terminate();
  }
}
