// A server's remotes: parsing targets, listening, connecting, and following the remotes that a database names.

import { once } from 'node:events';
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { serveOvsdb } from 'shared-cuckoo/ovsdb';
import { expect, onTestFinished, test } from 'vitest';
import { parseTarget } from '../../../dist/ovsdb/transport/target.js';
import { CONFIG, commit, configure, errorOf, newSandbox, open, serve, statusOf } from '../../support/ovsdb.js';
import { Client } from '../../support/ovsdb-client.js';
import { until } from '../../support/processes.js';

test.each([
  ['ptcp:', { isPassive: true, host: '0.0.0.0', port: 6640 }],
  ['pssl:0:[::1]', { transport: 'ssl', host: '::1', port: 0 }],
  ['tcp:[fe80::1]:7', { isPassive: false, host: 'fe80::1', port: 7 }],
  ['ssl:name', { host: 'name', port: 6640 }],
  ['punix:a:b', { path: '/folder/a:b' }],
])('%s is understood', (text, target) => {
  expect(parseTarget(text, '/folder')).toMatchObject(target);
});

test('a remote that cannot work is refused with the reason, and nothing is left listening', async () => {
  const sandbox = newSandbox();
  const database = await open({ schema: CONFIG });
  const { server } = await serve(database, { remotes: ['ptcp:0:127.0.0.1', `punix:${sandbox.path('live')}`] });
  writeFileSync(sandbox.path('file'), 'mine');
  const faults = {
    'ptcp:65536': 'PORT[:IP]',
    'ptcp:127.0.0.1:0': 'PORT[:IP]',
    'udp:1': 'starts with none of',
    'pssl:0:127.0.0.1': 'needs a private key',
    'db:Config,Root,nothing': 'has no column "nothing"',
    'db:Config,Remote,read_only': 'does not hold strings',
    [`ptcp:${server.addresses[0].split(':')[2]}:127.0.0.1`]: 'EADDRINUSE',
    [`punix:${sandbox.path('live')}`]: 'another server is listening',
    [`punix:${sandbox.path('file')}`]: 'is not a socket',
  };
  for (const [remote, message] of Object.entries(faults)) {
    await expect(
      serveOvsdb(database.heap, { databases: [database], remotes: [`punix:${sandbox.path('first')}`, remote] }),
    ).rejects.toThrow(message);
    expect(existsSync(sandbox.path('first'))).toBe(false);
  }
});

test('a socket’s path may be longer than the system allows', async () => {
  const folder = newSandbox().path('x'.repeat(150));
  mkdirSync(folder);
  const { server } = await serve(await open(), { remotes: ['ptcp:0:127.0.0.1', `punix:${folder}/s`] });
  expect(existsSync(`${folder}/s`)).toBe(true);
  await server.close();
  expect(existsSync(`${folder}/s`)).toBe(false);
});

test('a database’s remotes are followed live, with their options and their status', async () => {
  const database = await open({ schema: CONFIG });
  await serve(database, { remotes: ['ptcp:0:127.0.0.1', 'db:Config,Root,remotes'] });
  const target = 'ptcp:00:127.0.0.1';
  await configure(database, { target }, { target: 'junk' });
  const address = `tcp:127.0.0.1:${await until(() => statusOf(database, target).bound_port)}`;
  const [first, second] = [await Client.connect(address), await Client.connect(address)];
  await first.call('lock', 'mine');
  await until(() => statusOf(database, target).locks_held);
  expect(statusOf(database, target)).toMatchObject({
    is_connected: true,
    n_connections: '2',
    state: 'ACTIVE',
    locks_held: 'mine',
  });

  await commit(database, { op: 'update', table: 'Remote', where: [], row: { read_only: true, inactivity_probe: 1 } });
  expect(errorOf(await first.call('transact', 'Config', { op: 'delete', table: 'Root', where: [] }))).toBe(
    'not allowed',
  );
  second.answersProbes = false;
  await second.closed;
  expect([second.order, await first.call('echo')]).toEqual([['echo'], []]);

  await configure(database);
  await first.closed;
  expect(database.heap.logged.filter((line) => line.includes('"junk"'))).toHaveLength(1);
});

test('an outgoing remote backs off, connects, serves, and connects again', async () => {
  const path = newSandbox().path('manager');
  const database = await open({ schema: CONFIG });
  await configure(database, { target: `unix:${path}`, max_backoff: 1000 });
  await serve(database, { remotes: ['ptcp:0:127.0.0.1', 'db:Config,Root,remotes'] });
  await until(() => statusOf(database, `unix:${path}`).last_error);
  expect(statusOf(database, `unix:${path}`)).toMatchObject({
    is_connected: false,
    state: 'BACKOFF',
    last_error: expect.stringContaining('ENOENT'),
  });
  const manager = createServer().listen(path);
  onTestFinished(() => manager.close());
  for (const _ of [1, 2]) {
    const client = new Client((await once(manager, 'connection'))[0]);
    expect(await client.call('list_dbs')).toContain('Config');
    await client.close();
  }
});

test('a row gets its status even if no row’s target can be started', async () => {
  const database = await open({ schema: CONFIG });
  await configure(database, { target: 'junk', is_connected: true });
  const server = await serveOvsdb(database.heap, { databases: [database], remotes: ['db:Config,Root,remotes'] });
  onTestFinished(() => server.close());
  await until(() => !statusOf(database, 'junk').is_connected);
});
