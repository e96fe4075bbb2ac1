// Relays in front of Open vSwitch's servers and ours, in every order, and with roles.

import { readFileSync, writeFileSync } from 'node:fs';
import { connect } from 'node:tls';
import { expect, test } from 'vitest';
import { freePorts } from '../support/etcd.js';
import {
  commit,
  errorOf,
  GUARDED,
  insert,
  mutate,
  NET,
  named,
  newSandbox,
  open,
  permit,
  remove,
  select,
  serve,
  update,
} from '../support/ovsdb.js';
import { Client } from '../support/ovsdb-client.js';
import { OURS, THEIRS, until } from '../support/processes.js';
import { startProxy } from '../support/proxy.js';
import { connectedClient } from '../support/relays.js';
import { CLUSTERS, startCluster } from './clusters.js';
import { makePki } from './pki.js';

const COMMANDS = { ours: OURS, theirs: THEIRS };
const ZERO = '00000000-0000-0000-0000-000000000000';
const rowsOf = async (client) =>
  (await client.call('transact', 'Net', select([], ['_uuid', 'name', 'n', 'words', 'options', 'parts'])))[0].rows
    .map((row) => JSON.stringify(Object.entries(row).sort()))
    .sort();

test.each(['theirs ours', 'ours theirs', 'ours ours ours', 'theirs ours theirs', 'ours theirs ours'])(
  'a source and its chain of relays agree: %s',
  async (chain) => {
    const sandbox = newSandbox();
    writeFileSync(sandbox.path('schema'), JSON.stringify(NET));
    await sandbox.run('ovsdb-tool', 'create', 'db', 'schema');
    const clients = [];
    let argument = 'db';
    for (const [n, name] of chain.split(' ').entries()) {
      const server = await sandbox.serve(COMMANDS[name], `server${n}`, [argument]);
      clients.push(await connectedClient(server));
      argument = `relay:Net:${server.address}`;
    }
    const last = clients.at(-1);
    const steps = [
      [insert({ name: 'a', parts: ['named-uuid', 'p'] }), { op: 'insert', table: 'Part', 'uuid-name': 'p', row: {} }],
      [
        mutate(
          [],
          ['words', 'insert', ['set', ['x', 'é']]],
          ['options', 'insert', ['map', [['k', 'v']]]],
          ['n', '+=', 2],
        ),
      ],
      [update([], { options: ['map', [['k', 'w']]], parts: ['set', []] }), insert({ name: 'b' })],
      [remove(named('b'))],
    ];
    for (const operations of steps) {
      expect(errorOf(await last.call('transact', 'Net', ...operations))).toBeUndefined();
      expect(await rowsOf(last)).toEqual(await rowsOf(clients[0]));
    }
    expect(errorOf(await last.call('transact', 'Net', insert({ name: 'a' })))).toBe('constraint violation');
  },
);

test.each(Object.keys(CLUSTERS))(
  'in front of a %s cluster it fails over, applies no write twice, and resumes another relay’s client',
  async (kind) => {
    const { sandbox, servers } = await startCluster(kind);
    const proxies = await Promise.all(servers.map(({ address }) => startProxy(address)));
    const config = {
      remotes: { 'punix:second.sock': null },
      databases: { Net: { 'service-model': 'relay', source: { [servers.map(({ address }) => address)]: null } } },
    };
    writeFileSync(sandbox.path('config'), JSON.stringify(config));
    sandbox.start([...OURS, '--config-file=config', '--unixctl=none']);
    const second = {
      connect: () => until(() => Client.connect(`unix:${sandbox.path('second.sock')}`).catch(() => {})),
    };
    const relay = await sandbox.serve(OURS, 'relay', [`relay:Net:${proxies.map(({ address }) => address)}`]);
    let client = await connectedClient(relay);
    const other = await connectedClient(second);
    await client.call('transact', 'Net', insert({}));
    const [, id] = await client.call('monitor_cond_since', 'Net', 0, { Item: {} }, ZERO);
    await until(async () => (await rowsOf(other)).length);
    let [done, unknown] = [0, 0];
    while (done < 40) {
      const reply = client.call('transact', 'Net', mutate([], ['n', '+=', 1])).then(errorOf, () => 'closed');
      if (done === 20 && unknown === 0)
        servers[proxies.findIndex(({ sent }) => sent.includes('mutate'))].kill('SIGKILL');
      const error = await reply;
      if (!error) done++;
      else if (error === 'closed') [unknown, client] = [unknown + 1, await connectedClient(relay)];
    }
    const [{ n }] = (await client.call('transact', 'Net', select()))[0].rows;
    expect([n >= done, n <= done + unknown]).toEqual([true, true]);
    expect((await other.call('monitor_cond_since', 'Net', 0, { Item: {} }, id))[0]).toBe(true);
  },
);

test('roles and read-only remotes hold at a relay, also when its copy lags', async () => {
  const sandbox = newSandbox();
  const { server: own, me } = await makePki(sandbox, ['server', 'me']);
  const origin = await open({ schema: GUARDED });
  const rules = permit('guest', { Item: { authorization: 'note', insert_delete: true, update: 'n' } });
  await commit(origin, rules, insert({ name: 'mine', note: me.id }), insert({ name: 'yours' }));
  const proxy = await startProxy((await serve(origin)).server.addresses[0]);
  const [port] = await freePorts(1);
  const remotes = { [`pssl:${port}:127.0.0.1`]: { role: 'guest' }, 'punix:reader': { 'read-only': true } };
  writeFileSync(
    sandbox.path('config'),
    JSON.stringify({ remotes, databases: { Net: { 'service-model': 'relay', source: { [proxy.address]: null } } } }),
  );
  sandbox.start([...OURS, '--config-file=config', '--unixctl=none', '-p', own.key, '-c', own.cert, '-C', own.ca]);
  const reader = await connectedClient({
    connect: () => until(() => Client.connect(`unix:${sandbox.path('reader')}`).catch(() => {})),
  });
  expect(errorOf(await reader.call('transact', 'Net', remove()))).toBe('not allowed');
  const guest = new Client(
    connect({
      host: '127.0.0.1',
      port,
      rejectUnauthorized: false,
      key: readFileSync(me.key),
      cert: readFileSync(me.cert),
    }),
  );
  const attempt = (...operations) => guest.call('transact', 'Net', ...operations);
  expect(
    await attempt(
      insert({ name: 'new', note: me.id }),
      update(named('new'), { n: 1 }),
      remove(named('none')),
      mutate(named('mine'), ['n', '+=', 1]),
    ),
  ).toMatchObject([{ uuid: expect.anything() }, { count: 1 }, { count: 0 }, { count: 1 }]);
  for (const operation of [remove(named('yours')), update(named('mine'), { real: 1 }), insert({ name: 'x' })])
    expect(errorOf(await attempt(operation))).toBe('permission error');
  // The relay hears of these changes only once it has forwarded the guest's transaction.
  for (const [change, operation] of [
    [update(named('mine'), { note: 'another' }), remove(named('mine'))],
    [insert({ name: 'late' }), remove(named('late'))],
    [
      { op: 'update', table: 'RBAC_Permission', where: [], row: { insert_delete: false } },
      insert({ name: 'x', note: me.id }),
    ],
  ]) {
    const { length } = proxy.sent;
    proxy.withholdUntilSent('"transact"');
    await commit(origin, change);
    expect(errorOf(await attempt(operation))).toBe('permission error');
    expect(proxy.sent.slice(length)).toContain('"transact"');
  }
  expect(origin.read((view) => view.table('Item').size)).toBe(4);
  await guest.close();
});
