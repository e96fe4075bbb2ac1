// A cluster's timeouts and intervals. All follow from the length of a server's lease, which an operator can raise.

import type { EtcdOptions } from './options.js';

/** The shortest lease that etcd grants with its default election timeout. */
export const LEAST_LEASE_SECONDS = 2;
export const LONGEST_LEASE_SECONDS = 600;
/** The first pause before a failed call is repeated, and the longest. */
const [RETRY_MS, LONGEST_RETRY_MS] = [50, 400];
/** The same for a call that etcd has refused. */
const [REFUSED_RETRY_MS, LONGEST_REFUSED_RETRY_MS] = [250, 2000];

export interface Timers {
  readonly leaseSeconds: number;
  /** The pause after a successful heartbeat. */
  readonly beatMs: number;
  /** The timeout of a call that carries little data. */
  readonly quickCallMs: number;
  /** The timeout of any other call. */
  readonly callMs: number;
  /** How long after the last successful heartbeat a quorum is assumed. It is longer than an election in etcd takes. */
  readonly quorumMs: number;
}

export const timersOf = ({ leaseSeconds = LEAST_LEASE_SECONDS }: EtcdOptions): Timers => ({
  leaseSeconds,
  beatMs: 150 * leaseSeconds,
  quickCallMs: 500 * leaseSeconds,
  callMs: 2500 * leaseSeconds,
  quorumMs: 2000 * leaseSeconds,
});

/** The pause after this many failures in a row. It is longer if etcd has refused the last call. */
export const retryMs = (failures: number, isRefused = false): number =>
  Math.min(
    (isRefused ? REFUSED_RETRY_MS : RETRY_MS) * 1.3 ** (failures - 1),
    isRefused ? LONGEST_REFUSED_RETRY_MS : LONGEST_RETRY_MS,
  );
