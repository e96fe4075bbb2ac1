// Has ovn-northd compile the benchmark's network, and records the transactions that it sends when guests come and go.
// Only Debian's programs take part. The results are kept under build/, until this file or the network changes.

import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { copyFileSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import unpack, { debian } from '../../test/support/debian.js';
import { until } from '../../test/support/processes.js';
import { resultOf, Splitter } from '../ovsdb/connection.js';
import { times } from '../ovsdb/data.js';
import { PEER } from '../ovsdb/figures.js';
import { inSandbox, serve } from '../ovsdb/servers.js';
import {
  chassisUuid,
  GUESTS,
  guestOf,
  NORTHBOUND,
  northboundRows,
  PORTS_PER_CHASSIS,
  registration,
  SOUTHBOUND,
  updateBinding,
} from './network.js';
import { startNorthd } from './northd.js';

const schemaFile = (/** @type {'nb' | 'sb'} */ which) => debian(`share/ovn/ovn-${which}.ovsschema`);

/**
 * Listens at `path`, and passes connections on to `server`. Adds the operations of each transaction to `committed`,
 * with the UUID that each insert was given, so that a replay makes the rows that later transactions name.
 */
async function startRecorder(path, server, committed) {
  const recorder = createServer((client) => {
    const upstream = connect(server.address.slice('unix:'.length));
    const sent = new Map();
    const requests = new Splitter((bytes) => {
      const { method, params, id } = JSON.parse(bytes.toString());
      if (method === 'transact') sent.set(id, params.slice(1));
    });
    const replies = new Splitter((bytes) => {
      const reply = JSON.parse(bytes.toString());
      if (!sent.has(reply.id)) return;
      const results = resultOf(reply);
      const withUuid = (operation, n) => ({ ...operation, uuid: results[n].uuid?.[1] });
      // In ovsdb-server, a name that is used before its insert does not stand for the UUID that the insert asks for.
      const insertsFirst = (a, b) => Number(b.op === 'insert') - Number(a.op === 'insert');
      committed.push(sent.get(reply.id).map(withUuid).sort(insertsFirst));
    });
    for (const [from, to, splitter] of [
      [client, upstream, requests],
      [upstream, client, replies],
    ]) {
      from.on('data', (chunk) => splitter.push(chunk)).pipe(to);
      // Either end is killed when the recording is over.
      from.on('error', () => to.destroy());
    }
  });
  await once(recorder.listen(path).unref(), 'listening');
  return `unix:${path}`;
}

/** Registers every chassis, and binds each port to its own. */
async function bindPorts(size, transact) {
  await transact(times(size.chassis, registration).flat());
  const [{ rows }] = await transact([selectAll('Port_Binding', 'logical_port')]);
  const chassisOf = (name) => chassisUuid(Math.floor(Number(name.split('-')[1]) / PORTS_PER_CHASSIS));
  await transact(rows.map((row) => updateBinding(row._uuid, { chassis: chassisOf(row.logical_port), up: true })));
}

const selectAll = (table, column) => ({ op: 'select', table, where: [], columns: ['_uuid', column] });

/** By each switch's name, the UUIDs of its datapath and of the groups of datapaths that have it. */
async function findSwitches(transact) {
  const [datapaths, groups] = await transact([
    selectAll('Datapath_Binding', 'external_ids'),
    selectAll('Logical_DP_Group', 'datapaths'),
  ]);
  const members = groups.rows.map((group) => [group._uuid[1], JSON.stringify(group.datapaths)]);
  const entry = ({ _uuid: [, datapath], external_ids: [, pairs] }) => [
    new Map(pairs).get('name'),
    { datapath, groups: members.filter(([, text]) => text.includes(datapath)).map(([uuid]) => uuid) },
  ];
  return Object.fromEntries(datapaths.rows.map(entry));
}

/** Writes nb.db and sb.db to `folder`, and returns the switches and the recorded transactions. */
async function compile(sandbox, size, folder) {
  for (const which of ['nb', 'sb']) await sandbox.run('ovsdb-tool', 'create', `${which}.db`, schemaFile(which));
  const filler = await serve(sandbox, PEER, 'filler', 'nb.db');
  await filler.connection.prepare('transact', [NORTHBOUND, ...northboundRows(size)])();
  await filler.stop();

  const southbound = await serve(sandbox, PEER, 'southbound', 'sb.db');
  const transact = (operations) => southbound.connection.prepare('transact', [SOUTHBOUND, ...operations])();
  const committed = [];
  const recorder = await startRecorder(sandbox.path('recorder.sock'), southbound, committed);
  const northd = await startNorthd(sandbox, sandbox.path('nb.db'), recorder);
  await northd.sync();
  await bindPorts(size, transact);
  await northd.sync();
  await Promise.all([northd.server, southbound].map((server) => server.appctl('ovsdb-server/compact')));
  copyFileSync(sandbox.path('northbound.db'), join(folder, 'nb.db'));
  copyFileSync(sandbox.path('sb.db'), join(folder, 'sb.db'));

  const guests = times(GUESTS, () => ({}));
  for (const change of ['comes', 'goes']) {
    for (const [number, recorded] of guests.entries()) {
      const guest = guestOf(size, number);
      committed.length = 0;
      await northd.transact(guest[change]);
      recorded[change] = await until(() => committed.find((all) => JSON.stringify(all).includes(guest.mark)));
    }
  }
  return { switches: await findSwitches(transact), guests };
}

/**
 * @typedef {object} Compiled
 * @property {import('./network.js').Size} size
 * @property {string} northboundFile
 * @property {string} southboundFile
 * @property {any} schema The southbound one.
 * @property {Record<string, { datapath: string, groups: string[] }>} switches
 * @property {{ comes: object[], goes: object[] }[]} guests The operations of ovn-northd's transactions for each.
 *
 * @param {import('./network.js').Size} size @returns {Promise<Compiled>}
 */
export async function compiled(size) {
  unpack();
  const sources = [new URL(import.meta.url), new URL('network.js', import.meta.url), schemaFile('sb')];
  const hash = createHash('sha1').update(sources.map((file) => readFileSync(file)).join());
  const name = `${size.ports}-${hash.digest('hex').slice(0, 8)}`;
  const folder = fileURLToPath(new URL(`../../build/bench-ovn/${name}`, import.meta.url));
  // This file is written last, so a compilation that was interrupted starts again.
  const recording = join(folder, 'recording.json');
  if (!existsSync(recording)) {
    console.error(`Compiling a network of ${size.ports} ports into ${folder}`);
    mkdirSync(folder, { recursive: true });
    writeFileSync(recording, JSON.stringify(await inSandbox((sandbox) => compile(sandbox, size, folder))));
  }
  return {
    size,
    northboundFile: join(folder, 'nb.db'),
    southboundFile: join(folder, 'sb.db'),
    schema: JSON.parse(readFileSync(schemaFile('sb'), 'utf8')),
    ...JSON.parse(readFileSync(recording, 'utf8')),
  };
}
