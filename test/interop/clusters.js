// Clusters of three servers with the database Net: Open vSwitch's and ours.

import { writeFileSync } from 'node:fs';
import { Members, standing } from '../support/etcd.js';
import { NET, newSandbox } from '../support/ovsdb.js';
import { THEIRS, until } from '../support/processes.js';

export const CLUSTERS = {
  async Raft(sandbox) {
    const raft = (n) => `unix:${sandbox.path(`raft${n}`)}`;
    await sandbox.run('ovsdb-tool', 'create-cluster', '0.db', 'schema', raft(0));
    for (const n of [1, 2]) await sandbox.run('ovsdb-tool', 'join-cluster', `${n}.db`, 'Net', raft(n), raft(0));
    return (n) => sandbox.serve(THEIRS, `real${n}`, [`${n}.db`]);
  },
  async etcd(sandbox) {
    const members = await Members.start(sandbox, 1);
    return (n) => members.serve(n, 'Net', '--create-from=schema');
  },
};

export async function startCluster(kind) {
  const sandbox = newSandbox();
  writeFileSync(sandbox.path('schema'), JSON.stringify(NET));
  const start = await CLUSTERS[kind](sandbox);
  const servers = await Promise.all([0, 1, 2].map(start));
  const standingOf = async (server) => {
    const client = await server.connect();
    // A Raft server drops its clients when it joins.
    return standing(client, 'Net')
      .catch(() => {})
      .finally(() => client.close());
  };
  async function leader() {
    const found = await until(async () => {
      const all = await Promise.all(servers.map(standingOf));
      return all.every((one) => one?.connected) && servers[all.findIndex(({ leader }) => leader)];
    });
    return servers.indexOf(found);
  }
  await leader();
  return { sandbox, servers, start, leader };
}
