// Three cuckoo-ovsdb servers on three members of etcd, beside a Raft cluster of three of Debian's ovsdb-server.

import { writeFileSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { Members, standing } from '../../test/support/etcd.js';
import { Sandbox, THEIRS, until } from '../../test/support/processes.js';
import { compare, OURS } from '../measure.js';
import { rowOf, SCHEMA, transact } from '../ovsdb/data.js';
import { Figures, inUnit, PEER } from '../ovsdb/figures.js';
import { Wire } from '../ovsdb/wire.js';

const THREE = [0, 1, 2];
let rows = 0;

/** Each starts a cluster, and returns what starts one of its servers again. */
const CLUSTERS = {
  async [OURS](sandbox) {
    const members = await Members.start(sandbox, 3);
    return { members, serve: (n) => members.serve(n, 'Bench', '--create-from=schema', '-vconsole:err') };
  },
  async [PEER](sandbox) {
    const raft = (n) => `unix:${sandbox.path(`raft${n}`)}`;
    await sandbox.run('ovsdb-tool', 'create-cluster', '0.db', 'schema', raft(0));
    for (const n of [1, 2]) await sandbox.run('ovsdb-tool', 'join-cluster', `${n}.db`, 'Bench', raft(n), raft(0));
    return { serve: (n) => sandbox.serve(THEIRS, `real${n}`, [`${n}.db`, '-vconsole:err']) };
  },
};

/** Asks on a new connection, since a server may drop its clients when its cluster changes. */
async function ask(server, question) {
  const client = await server.connect();
  return question(client)
    .catch(() => {})
    .finally(() => client.close());
}

const leaderAmong = (servers) =>
  until(async () => {
    const all = await Promise.all(servers.map((server) => ask(server, (client) => standing(client, 'Bench'))));
    return all.every((one) => one?.connected) && servers[all.findIndex(({ leader }) => leader)];
  });

/** So many one-row inserts on each connection, `window` at a time. Returns how many have succeeded. */
async function insert(wires, count, window) {
  const texts = wires.map(() =>
    Array.from({ length: count / window }, () =>
      Array.from({ length: window }, () => transact({ op: 'insert', row: rowOf(rows++) })).join(''),
    ),
  );
  const started = performance.now();
  await Promise.all(
    wires.map(async (wire, n) => {
      for (const text of texts[n]) await wire.exchange(text, '["uuid"', window);
    }),
  );
  return { ms: performance.now() - started, answer: 'all' };
}

/** Kills the processes, and times the next commit on a survivor, and the next leader. */
async function failOver(figures, what, name, survivors, victims) {
  const started = performance.now();
  for (const victim of victims) victim.kill('SIGKILL');
  const commit = async (client) => {
    const reply = client.call('transact', 'Bench', { op: 'insert', table: 'Row', row: rowOf(rows++) });
    return (await Promise.race([reply, setTimeout(100, [])])).length === 1;
  };
  // Attempts overlap, so that one that is stuck does not hide when another could have succeeded.
  const attempts = [];
  const next = new Promise((resolve) => {
    const attempt = () =>
      attempts.push(ask(survivors[0], commit).then((isDone) => isDone && resolve(performance.now() - started)));
    attempt();
    attempts.timer = setInterval(attempt, 50);
  }).finally(() => clearInterval(attempts.timer));
  const [committed, led] = await Promise.all([next, leaderAmong(survivors).then(() => performance.now() - started)]);
  await Promise.all([...attempts, ...victims.map(({ ended }) => ended)]);
  figures.add(`from ${what} to the next commit`, 'ms', name, committed);
  figures.add(`from ${what} to the next leader`, 'ms', name, led);
}

/** @param {import('../main.js').Context} context */
export async function* cluster({ rounds, full }) {
  const sandbox = new Sandbox();
  try {
    writeFileSync(sandbox.path('schema'), JSON.stringify(SCHEMA));
    const clusters = {};
    for (const [name, start] of Object.entries(CLUSTERS)) {
      const { members, serve } = await start(sandbox);
      const servers = await Promise.all(THREE.map(serve));
      await leaderAmong(servers);
      clusters[name] = { members, serve, servers };
    }
    const loads = [
      ['one commit at a time, on the leader', 300, 1, false],
      ['pipelined commits, 10 at a time, on the leader', 1000, 10, false],
      ['pipelined commits, 100 at a time, on the leader', 2000, 100, false],
      ['pipelined commits, 1,000 at a time, on the leader', 2000, 1000, false],
      ['pipelined commits, 100 at a time, on all three', 600, 100, true],
    ];
    for (const [work, count, window, isOnAll] of loads) {
      const contenders = {};
      for (const [name, { servers }] of Object.entries(clusters)) {
        const wires = await Promise.all(
          (isOnAll ? servers : [await leaderAmong(servers)]).map(({ address }) => Wire.to(address)),
        );
        contenders[name] = { run: () => insert(wires, count, window) };
      }
      yield inUnit(
        await compare(
          { work, ops: count * (isOnAll ? 3 : 1), rounds: Math.min(rounds, 5), expected: 'all' },
          contenders,
        ),
        'µs',
      );
    }

    const figures = new Figures();
    for (let round = 0; round < (full ? 5 : 2); round++) {
      for (const withEtcd of [false, true]) {
        for (const [name, { members, serve, servers }] of Object.entries(clusters)) {
          const leader = await leaderAmong(servers);
          const status =
            withEtcd &&
            members &&
            JSON.parse((await members.ctl('endpoint', 'status', '-w', 'json')).replace(/\d{15,}/g, '"$&"'));
          const member = status ? status.findIndex(({ Status }) => Status.leader === Status.header.member_id) : -1;
          const victims = [leader, ...(status ? [members.processes[member]] : [])];
          await failOver(
            figures,
            withEtcd ? 'the death of the leader and etcd’s' : 'the leader’s death',
            name,
            servers.filter((one) => one !== leader),
            victims,
          );
          if (status) members.start(member);
          servers[servers.indexOf(leader)] = await serve(servers.indexOf(leader));
          await setTimeout(1500);
        }
      }
    }
    yield* figures.results.values();
  } finally {
    await sandbox.close();
  }
}
