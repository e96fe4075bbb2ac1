// Runs Debian's ovn-northd, with Debian's ovsdb-server for its northbound database.

import { setTimeout as sleep } from 'node:timers/promises';
import { debian } from '../../test/support/debian.js';
import { until } from '../../test/support/processes.js';
import { PEER } from '../ovsdb/figures.js';
import { cpuMs, serveCopy } from '../ovsdb/servers.js';
import { NORTHBOUND } from './network.js';

const PATIENCE_MS = 600_000;

/**
 * Starts ovn-northd on a copy of a northbound file.
 * @param {import('../../test/support/processes.js').Sandbox} sandbox @param {string} file
 * @param {string} southbound The address of the southbound database.
 */
export async function startNorthd(sandbox, file, southbound) {
  const server = await serveCopy(sandbox, PEER, 'northbound', file);
  const databases = [`--ovnnb-db=${server.address}`, `--ovnsb-db=${southbound}`];
  const northd = sandbox.start([debian('bin/ovn-northd'), ...databases, '-vconsole:err']);
  const transact = (operations) => server.connection.prepare('transact', [NORTHBOUND, ...operations])();

  /** Waits until ovn-northd has stopped computing, so that it takes no processor time from what is timed next. */
  async function idle() {
    for (let before; before !== cpuMs(northd.pid); await sleep(200)) before = cpuMs(northd.pid);
  }

  /** Waits until the southbound database has all that is in the northbound one. */
  async function sync() {
    const all = { table: 'NB_Global', where: [] };
    await transact([{ op: 'mutate', ...all, mutations: [['nb_cfg', '+=', 1]] }]);
    await until(async () => {
      if (northd.exitCode !== null || northd.signalCode) throw new Error(`ovn-northd has ended: ${northd.output}`);
      const [{ rows }] = await transact([{ op: 'select', ...all, columns: ['nb_cfg', 'sb_cfg'] }]);
      return rows[0].sb_cfg === rows[0].nb_cfg;
    }, PATIENCE_MS);
    await idle();
  }

  return { server, transact, idle, sync, stop: () => Promise.all([northd.stop('SIGKILL'), server.stop('SIGKILL')]) };
}
