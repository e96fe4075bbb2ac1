// What a cluster does when etcd's data is lost, restored, full or long.

import { cpSync, rmSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Etcd } from '../../dist/ovsdb/cluster/etcd/client.js';
import { Members, noise, standing } from '../support/etcd.js';
import {
  commit,
  errorOf,
  insert,
  items,
  mutate,
  named,
  namesIn,
  newSandbox,
  open,
  remove,
  select,
  serve,
} from '../support/ovsdb.js';
import { until } from '../support/processes.js';

const hasLogged = (database, pattern) => until(() => database.heap.logged.some((line) => pattern.test(line)));

async function backUp(sandbox, server) {
  const text = await sandbox.run('ovsdb-client', '--no-leader-only', 'backup', server.addresses[0], 'Net');
  writeFileSync(sandbox.path('backup.db'), text);
  return open({ file: sandbox.path('backup.db') });
}

test('if etcd loses its data, a running server keeps its rows for a backup, and adopts no other cluster', async () => {
  const sandbox = newSandbox();
  const members = await Members.start(sandbox, 1);
  const old = await open({ file: members.address('Net') });
  const { client, server } = await serve(old);
  await commit(old, items(3));
  await members.restart(() => rmSync(sandbox.path('m0'), { recursive: true }));
  await hasLogged(old, /not connected: .*etcd has lost the database Net/);
  const fresh = await open({ file: members.address('Net') });
  await commit(fresh, insert({ name: 'fresh' }));
  await hasLogged(old, /not connected: .*another cluster's Net/);
  expect(await standing(client, 'Net')).toMatchObject({ connected: false, leader: false });
  expect(errorOf(await old.transact([insert({})]))).toBe('cluster error');
  expect([namesIn(await backUp(sandbox, server)), namesIn(fresh)]).toEqual([['item0', 'item1', 'item2'], ['fresh']]);
});

test('after a restore of etcd, a monitor sees one step back, and no older image; the rollback is logged', async () => {
  const sandbox = newSandbox();
  const members = await Members.start(sandbox, 1);
  const database = await open({ file: members.address('Net') });
  for (const operation of items(5)) await commit(database, operation);
  await members.restart(() => cpSync(sandbox.path('m0'), sandbox.path('saved'), { recursive: true }));
  await until(async () => !errorOf(await database.transact([remove(named('item0')), insert({ name: 'lost' })])));
  const { client } = await serve(database);
  await client.call('monitor_cond', 'Net', 0, { Item: { columns: ['name'], select: { initial: false } } });
  await members.restart(() => {
    rmSync(sandbox.path('m0'), { recursive: true });
    cpSync(sandbox.path('saved'), sandbox.path('m0'), { recursive: true });
  });
  await hasLogged(database, /rolled back from entry 7, and are now at entry 6/);
  const steps = (await client.news()).map(([, , { Item }]) => Object.values(Item).map(JSON.stringify).sort());
  expect(steps).toEqual([['{"delete":null}', '{"insert":{"name":"item0"}}']]);
  await until(async () => !errorOf(await database.transact([insert({ name: 'after' })])));
  expect(namesIn(await open({ file: members.address('Net') }))).toEqual(namesIn(database));
});

test('when etcd is full, each answer is true, a backup works, and the documented way out ends it', async () => {
  const sandbox = newSandbox();
  const members = await Members.start(sandbox, 1, { flags: ['--quota-backend-bytes=1500000'] });
  const database = await open({ file: members.address('Net') });
  const { client, server } = await serve(database);
  const acknowledged = [];
  for (let n = 0, refused = 0; refused < 3; n++) {
    const results = await database.transact([insert({ name: `n${n}`, note: noise(60_000) })]);
    if (errorOf(results))
      expect([results[1].details, ++refused]).toEqual([expect.stringMatching(/space exceeded.*alarm disarm/), refused]);
    else acknowledged.push(`n${n}`);
  }
  acknowledged.sort();
  expect(namesIn(await open({ file: members.address('Net') }))).toEqual(acknowledged);
  expect((await client.call('transact', 'Net', select([], ['name'])))[0].rows).toHaveLength(acknowledged.length);
  expect(namesIn(await backUp(sandbox, server))).toEqual(acknowledged);
  members.flags = [];
  await members.restart(() => {});
  await members.ctl('alarm', 'disarm');
  await until(async () => !errorOf(await database.transact([remove()])));
});

test('the leader compacts etcd’s history, so that twice the quota can be committed', async () => {
  const members = await Members.start(newSandbox(), 1, { flags: [`--quota-backend-bytes=${24 << 20}`] });
  const database = await open({ file: members.address('Net'), etcd: { compactionBytes: 2 << 20 } });
  await commit(database, insert({}));
  for (let n = 0; n < 640; n++) {
    await commit(database, { op: 'update', table: 'Item', where: [], row: { note: noise(60_000) } });
    // The history is looked at once a second, so a quota this small needs a writer that waits. It goes on with small
    // commits, because etcd counts pages as free only after later writes.
    await until(async () => {
      await commit(database, mutate([], ['n', '+=', 1]));
      return (await members.status()).dbSizeInUse < 12 << 20;
    });
  }
  await hasLogged(database, /its history before revision \d+ is discarded/);
});

test('neither a start nor a trim asks etcd for a range that grows with the log', async () => {
  const members = await Members.start(newSandbox(), 1);
  const first = await open({ file: members.address('Net') });
  await commit(first, insert({}));
  for (let n = 0; n < 1100; n++) await commit(first, mutate([], ['n', '+=', 1]));
  const call = vi.spyOn(Etcd.prototype, 'call');
  onTestFinished(() => call.mockRestore());
  const second = await open({ file: members.address('Net') });
  await second.compact();
  const indexOf = (key) => Number(key.split('/live/log/')[1]);
  const lengths = call.mock.calls
    .flatMap(([, request]) => [request, ...(request?.success ?? []).flatMap(Object.values)])
    .filter((range) => range?.end && range.key.includes('/live/log/'))
    .map(({ key, end }) => indexOf(end) - indexOf(key));
  expect([Math.max(...lengths), await members.keys('/ovsdb/Net/live/log/')]).toEqual([500, []]);
  expect(second.read((view) => view.table('Item').find({ n: 1100 }))).toHaveLength(1);
});
