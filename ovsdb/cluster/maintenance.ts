// Looks at etcd's status every second. Every server uses it to find etcd's own leader. The cluster's leader also
// compacts etcd's history of revisions when that has grown large: etcd keeps every old value and deleted key until it
// is told otherwise, and refuses all writes once they fill its quota.

import { setTimeout as sleep } from 'node:timers/promises';
import type { Etcd } from './etcd/client.js';
import { EtcdFault, isRefusal } from './etcd/fault.js';
import { COMPACT, STATUS, type StatusResponse } from './etcd/messages.js';

const DEFAULT_COMPACTION_BYTES = 2 ** 30;
const CHECK_MS = 1000;
/** The pause after etcd has refused, which it does unless the user has the role root. */
const REFUSED_MS = 60_000;
/** How long a server goes on with another member after it has looked for etcd's leader. */
const MOVE_MS = 10_000;

export interface MaintenanceHost {
  readonly isLeader: boolean;
  /** How many times this server has trimmed the log. */
  readonly trims: number;
  log(level: 'info' | 'warn', message: string): void;
}

interface Status extends StatusResponse {
  /** The host's `trims` from just before etcd was asked. */
  readonly trims: number;
}

export class Maintenance {
  readonly #etcd: Etcd;
  readonly #host: MaintenanceHost;
  readonly #compactionBytes: number;
  readonly #stop = new AbortController();
  /** The fewest bytes in use from the revision of the last compaction on, if there has been one. */
  #leastBytes: number | undefined;
  /** etcd's status at the check before. The history since then is kept, for reads that are under way. */
  #former: Status | undefined;
  /** The host's `trims` at the revision of the last compaction. */
  #compactedTrims = 0;
  #movedAt = Number.NEGATIVE_INFINITY;
  #hasWarned = false;

  constructor(etcd: Etcd, host: MaintenanceHost, compactionBytes = DEFAULT_COMPACTION_BYTES) {
    this.#etcd = etcd;
    this.#host = host;
    this.#compactionBytes = compactionBytes;
  }

  async run(): Promise<void> {
    const { signal } = this.#stop;
    while (!signal.aborted) {
      const pauseMs = await this.#check().then(
        () => CHECK_MS,
        (error) => this.#onFailure(error),
      );
      // The only error is that `stop` has ended the pause.
      await sleep(pauseMs, undefined, { signal, ref: false }).catch(() => {});
    }
  }

  /** Returns the pause until the next check. The heartbeat reports a failure to reach etcd. */
  #onFailure(error: Error): number {
    if (error instanceof EtcdFault && !isRefusal(error)) return CHECK_MS;
    if (!this.#host.isLeader || this.#compactionBytes === 0) return CHECK_MS * 10;
    if (!this.#hasWarned) {
      const advice = "Give the user etcd's role root, or run etcd with --auto-compaction-mode=revision.";
      this.#host.log('warn', `etcd's history cannot be compacted, and may fill its quota: ${error.message}. ${advice}`);
    }
    this.#hasWarned = true;
    return REFUSED_MS;
  }

  async #check(): Promise<void> {
    const etcd = this.#etcd;
    const status = { trims: this.#host.trims, ...(await etcd.call(STATUS, undefined, etcd.timers.callMs)) };
    const former = this.#former;
    this.#former = status;
    if (this.#host.isLeader && former) await this.#compactIfDue(status, former);
    if (status.member === status.leader || performance.now() < this.#movedAt + MOVE_MS) return;
    this.#movedAt = performance.now();
    await etcd.moveTo(status.leader);
  }

  async #compactIfDue({ bytesInUse, revision: latest }: Status, former: Status): Promise<void> {
    const [limit, revision] = [this.#compactionBytes, Math.min(former.revision, latest)];
    this.#leastBytes &&= Math.min(this.#leastBytes, bytesInUse);
    // If the live keys alone are near the limit, a compaction is worth making only once there is some new history. That
    // comes from growth, or from a trim, which turns live keys into history.
    const hasNewHistory = bytesInUse >= (this.#leastBytes ?? 0) + limit / 8 || former.trims > this.#compactedTrims;
    if (limit === 0 || bytesInUse < limit || !hasNewHistory) return;
    await this.#etcd.call(COMPACT, revision, this.#etcd.timers.callMs).catch((error) => {
      if (!/has been compacted/.test(error.message)) throw error;
    });
    this.#leastBytes = former.bytesInUse;
    this.#compactedTrims = former.trims;
    this.#host.log(
      'info',
      `etcd has ${Math.round(bytesInUse / 2 ** 20)} MiB in use, so its history before revision ${revision} is discarded`,
    );
  }

  stop(): void {
    this.#stop.abort();
  }
}
