// OVN's southbound database, served in turn by cuckoo-ovsdb and by Debian's ovsdb-server to clients like
// ovn-controller.

import { until } from '../../test/support/processes.js';
import { median, OURS } from '../measure.js';
import { compiled } from '../ovn/compile.js';
import { Deployment } from '../ovn/deployment.js';
import { SOUTHBOUND, sizeAt } from '../ovn/network.js';
import { startNorthd } from '../ovn/northd.js';
import { Figures, PEER } from '../ovsdb/figures.js';
import { announcePeer, inSandbox, serve, serveCopy, turns } from '../ovsdb/servers.js';

/** The ports that come in one round of churn. */
const VISITS = 30;
const GROWTH_ROUNDS = 5;

/**
 * Starts the servers of one round. `source` has the database and takes ovn-northd's commits. `front` has the clients,
 * and is the one that is measured.
 */
async function direct(sandbox, name, file) {
  const server = await serveCopy(sandbox, name, 'southbound', file);
  // This lets ovsdb-server give free memory back.
  if (name === PEER) await server.appctl('ovsdb-server/memory-trim-on-compaction', 'on');
  return { source: server, front: server };
}

/** Like `direct`, with a relay as the front. Its source is always ovsdb-server, so that only the relays differ. */
async function relayed(sandbox, name, file) {
  const { source } = await direct(sandbox, PEER, file);
  const front = await serve(sandbox, name, 'relay', `relay:${SOUTHBOUND}:${source.address}`);
  // A relay drops its clients when its first rows arrive, so each question has a new connection.
  await until(async () => {
    const client = await front.connect();
    const rows = client.call('transact', SOUTHBOUND, {
      op: 'select',
      table: 'SB_Global',
      where: [],
      columns: ['_uuid'],
    });
    return rows
      .then(
        ([{ rows }]) => rows.length > 0,
        () => false,
      )
      .finally(() => client.close());
  });
  return { source, front };
}

/**
 * One round on one server, with a client for each chassis. Returns a digest of the rows that the clients end with.
 * @param {import('../ovn/compile.js').Compiled} network
 * @param {(work: string, unit: string, value: number) => void} add
 */
async function round(sandbox, network, { source, front }, add) {
  const northd = await startNorthd(sandbox, network.northboundFile, source.address);
  await northd.sync();
  const deployment = new Deployment(network, source, network.size.chassis);
  let cpuBefore = front.cpuMs();
  add('all clients get their first contents', 'ms', await deployment.connect(front.address));
  add('processor time for the first contents', 'ms', front.cpuMs() - cpuBefore);

  const throughNorthd = [];
  for (const guest of [0, 1]) throughNorthd.push(...(await deployment.visitThroughNorthd(northd, guest)));
  await northd.stop();

  cpuBefore = front.cpuMs();
  const { comes, binds, goes } = await deployment.churn(VISITS);
  add('a new port reaches all clients', 'ms', median(comes));
  add('a port’s removal reaches all clients', 'ms', median(goes));
  add('the slowest of those changes', 'ms', Math.max(...comes, ...goes));
  add('either change, from the northbound commit', 'ms', median(throughNorthd));
  add('a client binds a port', 'ms', median(binds));
  add('processor time for a port that comes and goes', 'ms', (front.cpuMs() - cpuBefore) / VISITS);
  add('resident memory', 'MiB', front.residentMiB());
  await deployment.catchUp();
  add('peak memory', 'MiB', front.peakMiB());
  return deployment.check();
}

/** Compares the servers. `arrange` is a function like `direct`, and `title` starts the name of each figure. */
async function compareServers(context, title, arrange) {
  const network = await compiled(sizeAt(context.scale));
  const figures = new Figures();
  const digests = new Set();
  for (const name of turns(context)) {
    const add = (work, unit, value) => figures.add(`${title}: ${work}`, unit, name, value);
    const run = async (sandbox) => round(sandbox, network, await arrange(sandbox, name, network.southboundFile), add);
    digests.add(await inSandbox(run));
    if (digests.size > 1) throw new Error(`The clients of ${name} have other rows than those of the round before`);
  }
  return figures.results.values();
}

/** Our server alone, with ten clients for each chassis, over several rounds of churn. */
async function growth({ scale }) {
  const network = await compiled(sizeAt(scale));
  const count = 10 * network.size.chassis;
  const figures = new Figures();
  const add = (work, unit, value) =>
    figures.add(`OVN, ${count.toLocaleString('en')} clients: ${work}`, unit, OURS, value);
  await inSandbox(async (sandbox) => {
    const { source, front } = await direct(sandbox, OURS, network.southboundFile);
    const deployment = new Deployment(network, source, count);
    add('all get their first contents', 'ms', await deployment.connect(front.address));
    add('resident memory then', 'MiB', front.residentMiB());
    const arrivals = [];
    for (let n = 1; n <= GROWTH_ROUNDS; n++) {
      arrivals.push(...(await deployment.churn(VISITS)).comes);
      add(`resident memory after ${n * VISITS} ports`, 'MiB', front.residentMiB());
    }
    add('a new port reaches all', 'ms', median(arrivals));
    await deployment.catchUp();
    add('peak memory', 'MiB', front.peakMiB());
    await deployment.check();
  });
  return figures.results.values();
}

/** By the name that `--work` takes. */
export const OVN_WORKS = {
  controllers: (context) => compareServers(context, 'OVN', direct),
  relay: (context) => compareServers(context, 'a relay', relayed),
  growth,
};

/** @param {import('../main.js').Context} context */
export async function* ovn(context) {
  await announcePeer();
  for (const [name, work] of Object.entries(OVN_WORKS))
    if (context.works?.includes(name) ?? (name !== 'growth' || context.full)) yield* await work(context);
}
