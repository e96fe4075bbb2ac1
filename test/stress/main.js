// Long seeded runs: npm run stress -- [--kills 2000] [--operations 100000000] [--seconds 60] [--server-kills 500]
//                                      [--cluster-rounds 20] [--process-kills 2000] [--shapes 300]
// Set SEED to repeat the choices of a run; the scheduling of its threads cannot be repeated.

import { parseArgs } from 'node:util';

process.env.SEED ||= String(Math.floor(Math.random() * 2 ** 31));
const { killWorkers } = await import('../support/kills.js');
const { killCacheUsers } = await import('../support/cache-kills.js');
const { killServers } = await import('../support/ovsdb-kills.js');
const { killProcesses } = await import('../support/process-kills.js');
const { runFaults } = await import('../support/cluster-faults.js');
const { randomInts } = await import('../support/random.js');
const { churn } = await import('./churn.js');
const { tryShapes } = await import('./costs.js');
const { runOperations } = await import('./operations.js');

const defaults = {
  kills: '2000',
  operations: '100000000',
  seconds: '60',
  'server-kills': '500',
  'cluster-rounds': '20',
  'process-kills': '2000',
  shapes: '300',
};
const options = Object.fromEntries(
  Object.entries(defaults).map(([name, value]) => [name, { type: 'string', default: value }]),
);
const [kills, operations, seconds, serverKills, clusterRounds, processKills, shapes] = Object.keys(defaults).map(
  (name) => {
    const text = parseArgs({ options }).values[name];
    if (/^\d+$/.test(text)) return Number(text);
    console.error(`stress: --${name} must be a whole number, not ${JSON.stringify(text)}`);
    return process.exit(1);
  },
);

const seed = Number(process.env.SEED);
console.log(`SEED=${seed}`);
for (const build of kills > 0 ? ['release', 'checked'] : []) {
  const progress = (done) => done % 200 === 0 && console.log(`  ${done} kills`);
  console.log(`${kills} kills, ${build} build:`, await killWorkers({ build, kills, seed, progress }));
  console.log(`${kills} kills of a cache's users, ${build} build:`, await killCacheUsers({ build, kills, seed }));
}
for (const build of processKills > 0 ? ['release', 'checked'] : []) {
  // The number is for the checked build, which has the verifier. The release build gets a quarter as many.
  const share = Math.ceil(build === 'checked' ? processKills : processKills / 4);
  const progress = (done) => done % 200 === 0 && console.log(`  ${done} kills`);
  console.log(
    `${share} kills of processes, ${build} build:`,
    await killProcesses({ build, kills: share, seed, progress }),
  );
}
if (operations > 0) console.log(`${operations} operations; the u32 map had`, await runOperations(operations));
if (seconds > 0) console.log(`${seconds} s of churn, bytes in use:`, await churn(seconds));
if (serverKills > 0)
  console.log(`${serverKills} kills of a database server:`, await killServers(serverKills, randomInts(seed)));
if (shapes > 0)
  console.log(`${shapes} shapes of request to a database server:`, await tryShapes(shapes, randomInts(seed)));
if (clusterRounds > 0)
  console.log(`${clusterRounds} rounds of faults in a cluster:`, await runFaults(clusterRounds, randomInts(seed)));
