// The entry point of the lease worker, which renews a server's lease while the committing thread is too busy to. That
// happens when an application that embeds the database computes for seconds, or in a long garbage collection. At other
// times the worker only looks at the clock, and has no connection to etcd.

import { setTimeout as sleep } from 'node:timers/promises';
import { workerData } from 'node:worker_threads';
import { Etcd } from './etcd/client.js';
import { EtcdFault } from './etcd/fault.js';
import { LEASE_KEEP_ALIVE } from './etcd/messages.js';
import { Keyspace } from './keyspace.js';
import { Field, LeaseState, type LeaseWorkerData, leadershipEnd, sharedNow } from './lease-state.js';
import { timersOf } from './timers.js';
import { requestPriority } from './write-priority.js';

/** A committing thread that has had no turn for this many leases is taken to hang, and so must lose its leadership. */
const MOST_LEASES = 30;

const { name, sid, members, options, numbers } = workerData as LeaseWorkerData;
const state = new LeaseState(numbers);
const { beatMs, quickCallMs, leaseSeconds } = timersOf(options);

function isNeeded(): boolean {
  const busyMs = sharedNow() - state.get(Field.AliveAt);
  return state.get(Field.Lease) !== 0 && busyMs > beatMs && busyMs < 1000 * MOST_LEASES * leaseSeconds;
}

async function renew(keyspace: Keyspace): Promise<void> {
  const [lease, start] = [state.get(Field.Lease), sharedNow()];
  const { seconds } = await keyspace.etcd.call(LEASE_KEEP_ALIVE, lease, quickCallMs);
  const [[leader]] = (await keyspace.read([keyspace.keys.leader], quickCallMs)).found;
  if (seconds > 0 && leader?.lease === lease) {
    state.set(Field.LeadsUntil, leadershipEnd(start, seconds));
    state.set(Field.RenewedLease, lease);
  }
  if (state.get(Field.IsStarving)) await keyspace.transact({ success: [requestPriority(keyspace, sid)] }, quickCallMs);
}

async function run(): Promise<never> {
  // The committing thread reports any trouble with the files or with etcd, when it is free again.
  const etcd = new Etcd(members, options, () => {});
  const keyspace = new Keyspace(etcd, name);
  for (; ; await sleep(beatMs / 2)) {
    if (!isNeeded()) {
      etcd.disconnect();
      continue;
    }
    await renew(keyspace).catch((error) => {
      if (!(error instanceof EtcdFault)) throw error;
    });
  }
}

void run();
