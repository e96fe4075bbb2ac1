// A relay of our own server. test/interop/relay.test.js mixes in Open vSwitch's, clusters and roles.

import { expect, test } from 'vitest';
import { standing } from '../../support/etcd.js';
import {
  commit,
  errorOf,
  insert,
  items,
  NET,
  named,
  namesIn,
  newSandbox,
  open,
  select,
  serve,
  waitFor,
} from '../../support/ovsdb.js';
import { OURS, until } from '../../support/processes.js';
import { startProxy } from '../../support/proxy.js';
import { connectedClient } from '../../support/relays.js';

const ZERO = '00000000-0000-0000-0000-000000000000';
const NAMES = { Item: { columns: ['name'] } };

async function start() {
  const origin = await open();
  await commit(origin, items(2));
  const proxy = await startProxy((await serve(origin)).server.addresses[0]);
  const relay = await newSandbox().serve(OURS, 'relay', [`relay:Net:${proxy.address}`]);
  return { origin, proxy, relay, client: await connectedClient(relay) };
}

test('it answers reads itself, forwards writes in order, and sends their updates before the replies', async () => {
  const { origin, proxy, client } = await start();
  expect(await standing(client, 'Net')).toMatchObject({ model: 'relay', connected: true, leader: false });
  await client.call('monitor_cond', 'Net', 0, NAMES);
  const replies = await Promise.all([
    client.call('transact', 'Net', insert({ name: 'a' })),
    client.call('transact', 'Net', insert({ name: 'a' })),
    client.call('transact', 'Net', waitFor('a', { timeout: 0 })),
    client.call('transact', 'Net', select(named('a'), ['name'])),
  ]);
  expect(replies.map(errorOf)).toEqual([undefined, 'constraint violation', undefined, undefined]);
  expect([replies[3][0].rows, namesIn(origin).length, /"select"|"wait"/.test(proxy.sent)]).toEqual([
    [{ name: 'a' }],
    3,
    false,
  ]);
  await client.news();
  for (let n = 0; n < 50; n++) {
    await client.call('transact', 'Net', insert({ name: `b${n}` }));
    expect(client.heard).toHaveLength(n + 1);
  }
  await expect(client.call('convert', 'Net', NET)).rejects.toThrow('at its source');
});

test('a monitor resumes from its history', async () => {
  const { origin, client, relay } = await start();
  const [, id] = await client.call('monitor_cond_since', 'Net', 0, NAMES, ZERO);
  await client.call('transact', 'Net', insert({ name: 'a' }));
  await commit(origin, insert({ name: 'b' }));
  await until(async () => (await client.call('transact', 'Net', select(named('b'))))[0].rows.length);
  const [isFound, , { Item }] = await (await relay.connect()).call('monitor_cond_since', 'Net', 0, NAMES, id);
  expect([
    isFound,
    Object.values(Item)
      .map((row) => row.insert.name)
      .sort(),
  ]).toEqual([true, ['a', 'b']]);
});

test('a write whose answer is lost ends only its own client, and is not sent again', async () => {
  const { origin, proxy, relay, client } = await start();
  const other = await relay.connect();
  proxy.onReply = () => '';
  const outcome = client.call('transact', 'Net', insert({ name: 'once' })).then(
    () => 'answered',
    () => 'closed',
  );
  await until(() => namesIn(origin).includes('once'));
  proxy.onReply = String;
  proxy.cut();
  expect(await outcome).toBe('closed');
  await until(async () => (await other.call('transact', 'Net', select(named('once'))))[0].rows.length);
  expect(proxy.sent.split('"once"')).toHaveLength(2);
});

test('without its source it says so, refuses writes and answers reads, and then catches up in one step', async () => {
  const { origin, proxy, relay, client } = await start();
  const { target } = proxy;
  await client.call('monitor_cond', 'Net', 0, NAMES);
  proxy.target = `unix:${newSandbox().path('nobody')}`;
  proxy.cut();
  await until(async () => !(await standing(client, 'Net')).connected);
  expect(await client.call('transact', 'Net', insert({}), select())).toMatchObject([{ error: 'not connected' }, null]);
  expect((await client.call('transact', 'Net', select()))[0].rows).toHaveLength(2);
  expect(await relay.appctl('ovsdb-server/get-db-storage-status', 'Net')).toContain('not connected');
  for (const name of ['a', 'b']) await commit(origin, insert({ name }));
  proxy.target = target;
  await until(async () => (await standing(client, 'Net')).connected);
  expect((await client.news()).map(([, , { Item }]) => Object.keys(Item).length)).toEqual([2]);
});

test('it starts before its source, takes its remotes from the rows, and follows a conversion', async () => {
  const sandbox = newSandbox();
  const args = [
    `relay:Net:unix:${sandbox.path('source')}`,
    '--remote=db:Net,Item,words',
    '--ssl-ciphers=db:Net,Item,note',
  ];
  const relay = await sandbox.serve(OURS, 'relay', args);
  await expect(relay.client.call('get_schema', 'Net')).rejects.toThrow('database not available');
  expect(
    await relay.client.call('transact', '_Server', {
      op: 'select',
      table: 'Database',
      where: named('Net'),
      columns: ['connected', 'schema'],
    }),
  ).toEqual([{ rows: [{ connected: false, schema: ['set', []] }] }]);
  const origin = await open();
  await commit(origin, insert({ words: `punix:${sandbox.path('more')}` }));
  await serve(origin, { remotes: [`punix:${sandbox.path('source')}`] });
  await until(() => relay.connect(`unix:${sandbox.path('more')}`).catch(() => {}));
  await origin.convert({ ...NET, version: '2.0.0' });
  await until(
    async () => (await (await relay.connect()).call('get_schema', 'Net').catch(() => ({}))).version === '2.0.0',
  );
});

test('a `wait` blocks at the relay, holds up no other request, and can be canceled', async () => {
  const { origin, proxy, client } = await start();
  const first = client.call('transact', 'Net', waitFor('go'), insert({ name: 'after' }));
  const second = client.request('transact', ['Net', waitFor('never'), insert({})], 'second');
  expect(await client.call('echo', 1)).toEqual([1]);
  client.write({ id: null, method: 'cancel', params: ['second'] });
  expect([(await second).error, proxy.sent.includes('transact')]).toEqual(['canceled', false]);
  await commit(origin, insert({ name: 'go' }));
  expect(errorOf(await first)).toBeUndefined();
});

test('text that a source could not parse is refused, and not forwarded', async () => {
  const { proxy, client } = await start();
  expect(errorOf(await client.call('transact', 'Net', insert({ name: 'a\ud800' })))).toBe('constraint violation');
  expect(errorOf(await client.call('transact', 'Net', insert({ name: 'a\\u0000', real: 5e-324 })))).toBeUndefined();
  expect(proxy.sent).not.toMatch(/ud800|:5e-324/);
});

test('its probe interval can be set while it runs', async () => {
  const { proxy, relay } = await start();
  await relay.appctl('ovsdb-server/set-relay-source-probe-interval', '1000');
  proxy.onReply = () => '';
  await until(() => relay.output.includes('inactivity probe after 1 s'));
});

test('one client’s long pipeline is not all sent before another’s write', async () => {
  const { proxy, relay, client } = await start();
  const other = await relay.connect();
  proxy.withholdUntilSent('"other"');
  const pipeline = items(300).map((operation) =>
    client.call('transact', 'Net', { ...operation, row: { name: `p${operation.row.n}` } }),
  );
  await until(() => proxy.sent.includes('"p0"'));
  await Promise.all([other.call('transact', 'Net', insert({ name: 'other' })), ...pipeline]);
  expect(proxy.sent.indexOf('"other"')).toBeLessThan(proxy.sent.indexOf('"p8"'));
});
