import { spawnSync } from 'node:child_process';
import { onTestFinished } from 'vitest';
import { Layout } from '../../dist/assembly/abi.js';
import { slotAddress } from '../../dist/bindings/processes/waits.js';
import { Processes } from '../support/other-processes.js';
import { coreOf } from '../support/steps.js';

export const NUMBERS = { key: 'u32', value: 'u32' };

/** A folder and processes that last as long as the test. */
export function newProcesses(options) {
  const processes = new Processes(options);
  onTestFinished(processes.close);
  return processes;
}

/** A command that runs another in those new namespaces. Where the machine forbids them, the test is skipped, and says why. */
export function inNamespaces({ skip }, ...flags) {
  const wrapper = ['unshare', ...(process.getuid() === 0 ? [] : ['--map-current-user', '--keep-caps']), ...flags];
  const { status, stderr, error } = spawnSync(wrapper[0], [...wrapper.slice(1), 'true'], { encoding: 'utf8' });
  if (status === 0) return wrapper;
  const reason = `this machine refuses "${wrapper.join(' ')}": ${error ?? stderr}`;
  console.warn(`SKIPPED: ${reason}`);
  return skip(reason);
}

/** Whether the thread in that slot is in a blocking wait. */
export const isBlocked = (heap, index) =>
  Atomics.load(coreOf(heap).heapWords, (slotAddress(index) + Layout.BlockedOn) / 4) !== 0;
