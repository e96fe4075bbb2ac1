// Three servers on three members of etcd. `npm run stress` has more rounds.

import { expect, test } from 'vitest';
import { runFaults } from '../support/cluster-faults.js';
import { debian } from '../support/debian.js';
import { Members, standing } from '../support/etcd.js';
import { newSandbox } from '../support/ovsdb.js';
import { until } from '../support/processes.js';
import { randomInts, seed } from '../support/random.js';
import { logicalFlows, NB, SB, switchCommands } from './ovn.js';

test('the history is serialisable and whole, and the leader’s reads are fresh, through every kind of failure', async () => {
  const outcome = await runFaults(1, randomInts(seed));
  console.log(outcome);
  expect(Math.min(outcome.acknowledged, outcome.leaderReads)).toBeGreaterThan(50);
}, 300_000);

test('ovn-northd and ovn-nbctl carry on through the leaders’ deaths', async () => {
  const sandbox = newSandbox();
  const members = await Members.start(sandbox, 3);
  const clusters = {};
  for (const [name, schema] of Object.entries({ OVN_Northbound: NB, OVN_Southbound: SB })) {
    clusters[name] = await Promise.all([0, 1, 2].map((n) => members.serve(n, name, `--create-from=${schema}`)));
  }
  const [nb, sb] = Object.values(clusters).map((servers) => servers.map(({ address }) => address).join());
  const nbctl = (...args) => sandbox.run(debian('bin/ovn-nbctl'), `--db=${nb}`, '--timeout=60', ...args);
  await nbctl('lr-add', 'r');
  sandbox.start([debian('bin/ovn-northd'), `--ovnnb-db=${nb}`, `--ovnsb-db=${sb}`]);
  await nbctl('--wait=sb', switchCommands(0, 20));
  for (const [name, servers] of Object.entries(clusters)) {
    const leads = async () =>
      (await Promise.all(servers.map(({ client }) => standing(client, name)))).findIndex(({ leader }) => leader) + 1;
    await servers[(await until(leads)) - 1].stop('SIGKILL');
  }
  // Without this, ovn-nbctl gives up when none of its addresses is the leader yet.
  await nbctl('--wait=sb', '--no-leader-only', switchCommands(1, 20));
  await nbctl('--wait=sb', 'lsp-del', 'p0_1');
  const flows = (await logicalFlows(sandbox, sb)).join();
  expect(['"p0_0"', '"p0_1"', '"p1_19"'].map((port) => flows.includes(port))).toEqual([true, false, true]);
});

test('the example cluster starts, and has a leader', async () => {
  const sandbox = newSandbox();
  const example = sandbox.start(['npm', '--prefix', process.cwd(), 'run', '-s', 'ovsdb:cluster', '--', '10'], {
    PATH: `${debian('bin')}:${process.env.PATH}`,
  });
  expect([await example.ended, example.output]).toEqual([0, expect.stringContaining('Shop: connected, as the leader')]);
});
