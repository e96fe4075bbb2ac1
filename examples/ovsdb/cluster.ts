// Starts three members of etcd and three servers of the shop on loopback, in a temporary folder, until Ctrl-C.
// `npm run ovsdb:cluster -- SECONDS` ends by itself.

import { type ChildProcess, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { schema } from './schema.js';

if (spawnSync('etcd', ['--version']).error) {
  console.error('This needs etcd in the PATH. On Debian, it is in the package etcd-server.');
  process.exit(1);
}

const listeners = Array.from({ length: 6 }, () => createServer().listen(0, '127.0.0.1'));
await Promise.all(listeners.map((listener) => once(listener, 'listening')));
const places = listeners.map((listener) => `127.0.0.1:${(listener.address() as AddressInfo).port}`);
for (const listener of listeners) listener.close();

const folder = mkdtempSync(join(tmpdir(), 'shop-'));
writeFileSync(join(folder, 'shop.ovsschema'), JSON.stringify(schema));
const [clients, peers] = [places.slice(0, 3), places.slice(3)];
const command = fileURLToPath(new URL('../../dist/ovsdb/command/main.js', import.meta.url));

const members = clients.map((client, n) => {
  const flags = {
    name: `m${n}`,
    'listen-client-urls': `http://${client}`,
    'advertise-client-urls': `http://${client}`,
    'listen-peer-urls': `http://${peers[n]}`,
    'initial-advertise-peer-urls': `http://${peers[n]}`,
    'initial-cluster': peers.map((peer, n) => `m${n}=http://${peer}`).join(),
    'auto-compaction-retention': '10m',
  };
  // In groups of their own, so that Ctrl-C lets the servers leave first.
  return spawn(
    'etcd',
    Object.entries(flags).map(([name, value]) => `--${name}=${value}`),
    { cwd: folder, stdio: 'ignore', detached: true },
  );
});
const servers = [0, 1, 2].map((n) => {
  const args = [
    `etcd:Shop:${clients}`,
    '--create-from=shop.ovsschema',
    `--remote=punix:${n}.sock`,
    `--unixctl=${n}.ctl`,
  ];
  const env = { ...process.env, OVS_RUNDIR: folder };
  return spawn(process.execPath, [command, ...args, `-vPATTERN:console:server ${n}: %m`], {
    cwd: folder,
    env,
    stdio: 'inherit',
  });
});

console.log(`The servers' process ids are ${servers.map(({ pid }) => pid).join(', ')}; kill one, and watch. Try:
  npx cuckooctl -t ${folder}/0.ctl cluster/status Shop
  ovsdb-client dump ${[0, 1, 2].map((n) => `unix:${folder}/${n}.sock`)} Shop`);

const ends = new Map([...servers, ...members].map((child) => [child, once(child, 'exit')]));
const stop = (children: ChildProcess[], signal: NodeJS.Signals): Promise<unknown> =>
  Promise.all(children.map((child) => child.kill(signal) && ends.get(child)));

await new Promise((resolve) => {
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, resolve);
  if (process.argv[2]) setTimeout(resolve, 1000 * Number(process.argv[2]));
});
await stop(servers, 'SIGTERM');
await stop(members, 'SIGKILL');
rmSync(folder, { recursive: true });
