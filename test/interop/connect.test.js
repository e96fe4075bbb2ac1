// `connect`, against Open vSwitch's servers and our cluster.

import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import { defineSchema } from 'shared-cuckoo/ovsdb';
import { expect, test } from 'vitest';
import { debian } from '../support/debian.js';
import { freePorts, Members } from '../support/etcd.js';
import { connected, insert, many, NET, namesIn, newSandbox, open, remove, waitFor } from '../support/ovsdb.js';
import { cellsIn, checkSerial, runRandomTransactions, SERIAL } from '../support/ovsdb-serial.js';
import { OURS, THEIRS, until } from '../support/processes.js';
import { startProxy } from '../support/proxy.js';
import { randomInts, seed } from '../support/random.js';
import { spawn } from '../support/workers.js';
import { CLUSTERS, startCluster } from './clusters.js';
import { logicalFlows, NB, SB } from './ovn.js';
import { makePki } from './pki.js';

const THREE = [0, 1, 2];
const add = (name) => (tx) => tx.table('Item').insert({ name });

async function standalone(sandbox, schema = NET, command = THEIRS, ...args) {
  writeFileSync(sandbox.path('schema'), JSON.stringify(schema));
  await sandbox.run('ovsdb-tool', 'create', 'db', 'schema');
  return () => sandbox.serve(command, 'server', ['db', ...args]);
}

test('racing clients of the real server are serialisable', async () => {
  const sandbox = newSandbox();
  const server = await (await standalone(sandbox, SERIAL))();
  const clients = await Promise.all(THREE.map(() => connected(server.address, { schema: SERIAL })));
  const results = await Promise.all(clients.map((one, n) => runRandomTransactions(one, n, 100, randomInts(seed + n))));
  const order = readFileSync(sandbox.path('db'), 'utf8').match(/(?<="id":")\w+/g);
  const rows = checkSerial(order, Object.assign({}, ...results.map(({ notes }) => notes)));
  expect(cellsIn(await connected(server.address, { schema: SERIAL }))).toEqual(rows);
});

test('a server that is killed and restored from an older file takes the copy back in one step', async () => {
  const sandbox = newSandbox();
  const start = await standalone(sandbox);
  const server = await start();
  const copy = await connected(server.address);
  await copy.transaction(add('old'), { durable: true });
  copyFileSync(sandbox.path('db'), sandbox.path('saved'));
  await copy.transact([remove(), insert({ name: 'lost' })]);
  const updates = copy.monitor({ Item: { columns: ['name'] } });
  await updates.next();
  await server.stop('SIGKILL');
  copyFileSync(sandbox.path('saved'), sandbox.path('db'));
  await start();
  expect([Object.keys((await updates.next()).value.Item).length, namesIn(copy)]).toEqual([2, ['old']]);
  writeFileSync(sandbox.path('schema'), JSON.stringify({ ...NET, version: '2.0.0' }));
  await sandbox.run('ovsdb-client', 'convert', server.address, 'schema');
  await until(() => copy.schema.version === '2.0.0');
  await copy.transaction(add('new'));
  expect(namesIn(copy)).toEqual(['new', 'old']);
});

test('the real server’s refusals get their table and column', async () => {
  const copy = await connected((await (await standalone(newSandbox()))()).address);
  const uuid = await copy.transaction(add('a'));
  await expect(copy.transaction(add('a'))).rejects.toMatchObject({ table: 'Item', column: 'name' });
  const dangling = copy.transaction((tx) => tx.table('Item').update(uuid, { parts: [crypto.randomUUID()] }));
  await expect(dangling).rejects.toMatchObject({
    error: 'referential integrity violation',
    table: 'Item',
    column: 'parts',
  });
});

test('a real that the server sends rounded can be read and changed; a set of them gives a clear error', async () => {
  const schema = defineSchema({ name: 'R', tables: { T: { columns: { one: { type: 'real' }, some: many('real') } } } });
  const copy = await connected((await (await standalone(newSandbox(), schema))()).address, { schema });
  const uuid = await copy.transaction((tx) => tx.table('T').insert({ one: 1 / 3 }));
  const change = (columns) => copy.transaction((tx) => tx.table('T').update(uuid, columns(tx.table('T').get(uuid))));
  await Promise.all(Array.from({ length: 30 }, () => change(({ one }) => ({ one: one + 1 / 3 }))));
  expect(copy.read((view) => view.table('T').get(uuid).one)).toBeCloseTo(31 / 3, 10);
  await change(() => ({ some: [0.3, 0.1 + 0.2] }));
  expect(copy.read((view) => view.table('T').get(uuid).some)).toEqual([0.3]);
  await expect(change(() => ({ one: 1 }))).rejects.toThrow('sets of reals');
});

test.each([
  ['the real server', THEIRS],
  ['ours', OURS],
])('%s is reached by TLS, unless its authority is another', async (_, command) => {
  const sandbox = newSandbox();
  const { server: own, me, stranger } = await makePki(sandbox, ['server', 'me', 'stranger']);
  const [port] = await freePorts(1);
  await (
    await standalone(
      sandbox,
      NET,
      command,
      `--remote=pssl:${port}:127.0.0.1`,
      '-p',
      own.key,
      '-c',
      own.cert,
      '-C',
      own.ca,
    )
  )();
  const tls = { privateKey: me.key, certificate: me.cert, caCert: me.ca };
  const copy = await connected(`ssl:127.0.0.1:${port}`, { name: 'Net', tls });
  await copy.transaction(add('a'));
  expect(namesIn(copy)).toEqual(['a']);
  await expect(
    connected(`ssl:127.0.0.1:${port}`, { name: 'Net', tls: { ...tls, caCert: stranger.ca } }),
  ).rejects.toThrow(/certificate/);
});

test.each(Object.keys(CLUSTERS))(
  'through kills of a %s cluster’s leader, each commit is made at most once, and the copy resumes',
  async (kind) => {
    const { servers, start, leader } = await startCluster(kind);
    const proxies = await Promise.all(servers.map(({ address }) => startProxy(address)));
    const copy = await connected(proxies.map(({ address }) => address));
    const counter = await copy.transaction(add('counter'));
    const [done, undecided] = [[], []];
    let isRunning = true;
    const writers = THREE.map(async (writer) => {
      for (let n = 0; isRunning; n++) {
        const name = `${writer}-${n}`;
        const write = (tx) =>
          tx.table('Item').update(counter, { n: tx.table('Item').get(counter).n + 1 }) ?? add(name)(tx);
        await copy.transaction(write).then(
          (uuid) => done.push(copy.read((view) => view.table('Item').get(uuid).name)),
          (error) => undecided.push(error.error),
        );
      }
    });
    for (const _ of [1, 2]) {
      const [victim, count] = [await leader(), done.length];
      await until(() => done.length > count + 20);
      await servers[victim].stop('SIGKILL');
      const before = done.length;
      await until(() => done.length > before + 20);
      servers[victim] = await start(victim);
    }
    isRunning = false;
    await Promise.all(writers);
    await leader();
    const fresh = await connected(servers.map(({ address }) => address));
    await copy.transaction((tx) => tx.table('Item').size);
    const names = namesIn(fresh);
    expect([namesIn(copy), undecided.filter((error) => error !== 'undecided')]).toEqual([names, []]);
    expect([
      done.filter((name) => !names.includes(name)),
      fresh.read((view) => view.table('Item').get(counter).n),
    ]).toEqual([[], names.length - 1]);
    expect(proxies.map(({ received }) => received).join()).toMatch(/"result":\[true,/);
  },
);

test.each(Object.keys(CLUSTERS))(
  'a client of a %s follower sees its own commits, and loses no increment',
  async (kind) => {
    const { servers, leader } = await startCluster(kind);
    const first = await leader();
    const copies = await Promise.all(THREE.map((n) => connected(servers[(first + n) % 3].address)));
    const counter = await copies[0].transaction(add('counter'));
    await Promise.all(
      copies.map(async (copy) => {
        await until(() => namesIn(copy).length > 0);
        for (let round = 0; round < 40; round++) {
          const n = await copy.transaction((tx) => {
            const next = tx.table('Item').get(counter).n + 1;
            tx.table('Item').update(counter, { n: next });
            return next;
          });
          expect(copy.read((view) => view.table('Item').get(counter).n)).toBeGreaterThanOrEqual(n);
        }
      }),
    );
    await until(() => copies.every((copy) => copy.read((view) => view.table('Item').get(counter).n) === 120));
  },
);

test('servers of a cluster upgrade it once, and a slow transaction on one gets past a quick one on another', async () => {
  const file = (await Members.start(newSandbox(), 1)).address('Net');
  const first = await open({ file });
  const uuid = await first.transaction(add('counter'));
  const increment = (tx) => tx.table('Item').update(uuid, { n: tx.table('Item').get(uuid).n + 1 });
  const options = { file, schema: defineSchema({ ...NET, version: '2.0.0' }), upgrade: (_, tx) => increment(tx) };
  const [quick, slow] = await Promise.all([open(options), open(options)]);
  let [isDone, count] = [false, 0];
  const worker = spawn(
    slow.heap,
    async ({ heap, load, sleep, uuid }) =>
      (await load('shared-cuckoo/ovsdb')).attachDatabase(heap, 'Net').transaction((tx) => {
        const { n } = tx.table('Item').get(uuid);
        sleep(100);
        tx.table('Item').update(uuid, { n: n + 1 });
      }),
    { uuid },
  );
  const ended = worker.result.finally(() => {
    isDone = true;
  });
  for (; !isDone; count++) await quick.transaction(increment);
  await ended;
  expect(await first.transaction((tx) => tx.table('Item').get(uuid).n)).toBe(count + 2);
});

test('ovn-northd compiles a network that a program has made in the real northbound database', async () => {
  const sandbox = newSandbox();
  const servers = {};
  for (const [name, schema] of Object.entries({ nb: NB, sb: SB })) {
    await sandbox.run('ovsdb-tool', 'create', `${name}.db`, schema);
    servers[name] = await sandbox.serve(THEIRS, name, [`${name}.db`]);
  }
  sandbox.start([debian('bin/ovn-northd'), `--ovnnb-db=${servers.nb.address}`, `--ovnsb-db=${servers.sb.address}`]);
  const module = await sandbox.run(...OURS, '--print-typescript=nb.db');
  writeFileSync(sandbox.path('nb.mjs'), module.replace('shared-cuckoo/ovsdb', pathToFileURL('dist/ovsdb/index.js')));
  const { schema } = await import(sandbox.path('nb.mjs'));
  const nb = await connected(servers.nb.address, { schema });
  const sb = await connected(servers.sb.address, {
    name: 'OVN_Southbound',
    tables: { Port_Binding: { columns: ['logical_port'] } },
  });
  await until(() => nb.read((view) => view.table('NB_Global').size));
  await nb.transaction((tx) => {
    const ports = [1, 2].map((n) =>
      tx.table('Logical_Switch_Port').insert({ name: `p${n}`, addresses: [`02:00:00:00:00:0${n} 10.0.0.${n}`] }),
    );
    const acl = tx
      .table('ACL')
      .insert({ direction: 'to-lport', priority: 100, match: 'tcp.dst == 22', action: 'drop' });
    tx.table('Logical_Switch').insert({ name: 's', ports, acls: [acl] });
    const [{ _uuid, nb_cfg }] = tx.table('NB_Global');
    tx.table('NB_Global').update(_uuid, { nb_cfg: nb_cfg + 1 });
  });
  for await (const { NB_Global = {} } of nb.monitor({ NB_Global: { where: [['sb_cfg', '==', 1]] } }))
    if (Object.keys(NB_Global).length > 0) break;
  await until(() => sb.read((view) => view.table('Port_Binding').size === 2));
  expect((await logicalFlows(sandbox, servers.sb.address)).join()).toMatch(
    /tcp.dst == 22.*10\.0\.0\.2|10\.0\.0\.2.*tcp.dst == 22/s,
  );
});

test('a blocked `wait` on the real server ends when its signal aborts', async () => {
  const copy = await connected((await (await standalone(newSandbox()))()).address);
  const aborted = (...operations) => copy.transact(operations, { signal: AbortSignal.timeout(20) });
  await expect(aborted(waitFor('x'))).rejects.toMatchObject({ name: 'TimeoutError' });
  await expect(aborted(waitFor('x'), insert({}))).rejects.toMatchObject({ error: 'undecided' });
  await copy.transaction(add('x'));
  expect(namesIn(copy)).toEqual(['x']);
});
