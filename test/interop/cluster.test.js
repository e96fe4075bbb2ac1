// The clustered model, on one member of etcd. The other cluster-*.test.js have its failures.

import { once } from 'node:events';
import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { Members, noise, standing } from '../support/etcd.js';
import {
  commit,
  errorOf,
  insert,
  items,
  mutate,
  NET,
  named,
  namesIn,
  newSandbox,
  open,
  quietHeap,
  remove,
  select,
  serve,
  update,
  waitFor,
} from '../support/ovsdb.js';
import { OURS, Sandbox, until } from '../support/processes.js';

const ZERO = '00000000-0000-0000-0000-000000000000';
const home = new Sandbox();
let members;
let count = 0;
beforeAll(async () => {
  members = await Members.start(home, 1);
});
afterAll(() => home.close());

/** A new database's name, and what opens it in a heap of its own. */
function newCluster() {
  const name = `Net${++count}`;
  const schema = { ...NET, name };
  return { name, schema, join: (options, heap) => open({ file: members.address(name), schema, ...options }, heap) };
}

/** Has it catch up. */
const settled = (database) => commit(database, { op: 'commit', durable: false });

/**
 * A relay to etcd that can be cut, or can swallow what etcd says. With `deafensOnAppend`, it starts to swallow when it
 * next passes an append on. If it started sooner, the server could be stuck in another call, and never send the append.
 */
async function relay(name, etcd = members) {
  const sockets = new Set();
  const state = { isCut: false, isDeaf: false, drop: () => [...sockets].map((socket) => socket.destroy()) };
  const server = createServer((near) => {
    if (state.isCut) return near.destroy();
    const far = connect(Number(etcd.addresses[0].split(':')[1]), '127.0.0.1');
    for (const socket of [near, far])
      sockets.add(socket.on('error', () => {}).on('close', () => [near, far].map((one) => one.destroy())));
    near.pipe(far);
    near.on('data', (bytes) => {
      if (state.deafensOnAppend && bytes.includes('/receipts/'))
        Object.assign(state, { isDeaf: true, deafensOnAppend: false });
    });
    far.on('data', (bytes) => state.isDeaf || near.write(bytes));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return Object.assign(state, { file: `etcd:${name}:127.0.0.1:${server.address().port}` });
}

test('servers that create a database at once agree on one, and indexes, references and wait hold across them', async () => {
  const { name, join } = newCluster();
  const [a, b, c] = await Promise.all([join(), join(), join()]);
  expect(await members.keys(`/ovsdb/${name}/image-parts/`)).toHaveLength(1);
  const waiting = commit(c, waitFor('n19'), insert({ name: 'waited' }));
  for (let n = 0; n < 20; n++) {
    const results = await Promise.all([a, b, c].map((one) => one.transact([insert({ name: `n${n}`, note: 'kept' })])));
    expect(results.map(errorOf).sort()).toEqual(['constraint violation', 'constraint violation', undefined]);
    const [{ uuid }] = await commit(
      a,
      { op: 'insert', table: 'Part', 'uuid-name': 'p', row: {} },
      mutate(named(`n${n}`), ['parts', 'insert', ['named-uuid', 'p']]),
    );
    await commit(b, mutate(named('n0'), ['parts', 'insert', uuid]));
  }
  await waiting;
  expect((await join({ schema: undefined })).read((view) => view.table('Item').find({ note: 'kept' }))).toHaveLength(
    20,
  );
});

test('a busy server starves no other, and waiting transactions share an entry', async () => {
  const { name, join } = newCluster();
  const [busy, other] = [await join(), await join()];
  await commit(busy, insert({}));
  let [isDone, made] = [false, 0];
  const loops = Array.from({ length: 50 }, async () => {
    for (; !isDone; made++) await commit(busy, mutate(named(''), ['n', '+=', 1]));
  });
  for (let n = 0; n < 5; n++) await commit(other, insert({ name: String(n).padEnd(1 << 20) }));
  for (let n = 0; n < 20; n++) await commit(other, remove(named('nothing')));
  isDone = true;
  await Promise.all(loops);
  await settled(other);
  expect(other.read((view) => view.table('Item').find({ name: '' })[0].n)).toBe(made);
  expect(Number.parseInt(await members.ctl('get', '--print-value-only', `/ovsdb/${name}/head`), 10)).toBeLessThan(
    made / 5,
  );
});

test('transactions and images beyond etcd’s limit work, and the log is trimmed by itself', async () => {
  const { name, join } = newCluster();
  const [a, b] = [await join(), await join()];
  await commit(
    a,
    items(80, () => ({ note: noise(60_000) })),
  );
  const keys = (kind) => members.keys(`/ovsdb/${name}/${kind}/`);
  await until(async () => (await keys('image-parts')).length > 6);
  await commit(b, remove(named('item0')));
  await b.compact();
  expect([
    await keys('live/log'),
    await keys('entry-parts'),
    new Set((await keys('image-parts')).map((key) => key.split('/')[5])).size,
  ]).toEqual([[], [], 1]);
  await settled(a);
  const notes = (database) =>
    database.read((view) =>
      Array.from(view.table('Item'), ({ note }) => note)
        .sort()
        .join(),
    );
  expect([notes(await join()) === notes(a), namesIn(a).length]).toEqual([true, 79]);
});

test('an answer that is lost is found out, although the log is trimmed and compacted meanwhile', async () => {
  const { name, join } = newCluster();
  const other = await join();
  const link = await relay(name);
  const database = await join({ file: link.file });
  await commit(database, insert({}));
  const { client } = await serve(database);
  await client.call('monitor_cond', name, 0, { Item: { columns: ['name'], select: { initial: false } } });
  link.deafensOnAppend = true;
  const adding = database.transact([mutate([], ['n', '+=', 1])]);
  await until(() => other.read((view) => view.table('Item').find({ n: 1 }).length));
  await commit(other, insert({ name: 'missed' }));
  await other.compact();
  await members.ctl('compact', String(JSON.parse(await members.ctl('get', 'x', '-w', 'json')).header.revision));
  await until(async () => !(await standing(client, name)).connected);
  Object.assign(link, { isDeaf: false }).drop();
  expect(await adding).toEqual([{ count: 1 }]);
  expect(Object.values((await client.next())[2].Item)).toEqual([{ insert: { name: 'missed' } }]);
  expect(database.read((view) => view.table('Item').find({ name: '' })[0].n)).toBe(1);
});

test('an etcd that has lost its data is not believed about an unanswered commit', async () => {
  const sandbox = newSandbox();
  const own = await Members.start(sandbox, 1);
  const link = await relay('Net', own);
  const [other, database] = [await open({ file: own.address('Net') }), await open({ file: link.file })];
  await commit(database, insert({}));
  link.deafensOnAppend = true;
  const outcome = database.transact([mutate([], ['n', '+=', 1])]).catch(({ message }) => message);
  await until(() => other.read((view) => view.table('Item').find({ n: 1 }).length));
  await own.restart(() => renameSync(sandbox.path('m0'), sandbox.path('lost')));
  Object.assign(link, { isDeaf: false }).drop();
  expect(await outcome).toContain('It may have');
});

test('a server that is cut off reads on, refuses commits, and at its end leaves an unknown outcome unanswered', async () => {
  const { name, join } = newCluster();
  const links = [await relay(name), await relay(name)];
  const [cut, deaf] = [await join({ file: links[0].file }), await join({ file: links[1].file })];
  const [{ client }, { client: stranded }] = [await serve(cut), await serve(deaf)];
  // A server's first commit makes another call before it appends, and it is the append that must go unanswered.
  await commit(deaf, insert({ name: 'first' }));
  await commit(deaf, remove());
  await settled(cut);
  Object.assign(links[0], { isCut: true }).drop();
  links[1].deafensOnAppend = true;
  const unknown = stranded.call('transact', name, insert({ name: 'unknown' })).catch(({ message }) => message);
  await until(async () => !(await standing(client, name)).connected);
  expect([errorOf(await cut.transact([insert({})])), await client.call('transact', name, select())]).toEqual([
    'cluster error',
    [{ rows: [] }],
  ]);
  // That it would change nothing here does not mean that it would change nothing.
  expect(errorOf(await cut.transact([remove()]))).toBe('cluster error');
  expect([errorOf(await deaf.transact([insert({})])), await deaf.transact([waitFor('x', { until: '!=' })])]).toEqual([
    'cluster error',
    [{}],
  ]);
  await deaf.close();
  expect([await unknown, namesIn(await join())]).toEqual(['the connection has closed', ['unknown']]);
});

test('_Server is true, a monitor resumes elsewhere with what it has missed, and convert reaches all', async () => {
  const { name, schema, join } = newCluster();
  const [a, b] = [await join(), await join()];
  const [{ client: first }, { client: second }] = [await serve(a), await serve(b)];
  await commit(a, items(3));
  const request = { Item: { columns: ['name'] } };
  const [, base] = await first.call('monitor_cond_since', name, 0, request, ZERO);
  await commit(b, insert({ name: 'seen' }));
  const [, , seen] = await first.next();
  const [{ uuid }] = await commit(a, insert({ name: 'missed' }), update(named('item0'), { n: 5 }));
  await settled(b);
  const [, , last] = await first.next();
  expect(await second.call('monitor_cond_since', name, 0, request, seen)).toEqual([
    true,
    last,
    { Item: { [uuid[1]]: { insert: { name: 'missed' } } } },
  ]);
  const { client: third } = await serve(await join());
  expect(Object.keys((await third.call('monitor_cond_since', name, 0, request, base))[2].Item)).toHaveLength(2);
  expect((await third.call('monitor_cond_since', name, 1, request, crypto.randomUUID()))[0]).toBe(false);

  const [one, two] = [await standing(first, name), await standing(second, name)];
  expect([one, two]).toEqual([
    { model: 'clustered', connected: true, leader: true, cid: two.cid, sid: one.sid, index: 4 },
    { ...one, leader: false, sid: two.sid },
  ]);
  expect(one.sid).not.toEqual(two.sid);

  await second.call('set_db_change_aware', true);
  await a.convert({ ...schema, version: '2.0.0' });
  expect(await second.next()).toEqual(['monitor_canceled', 0]);
  await commit(b, insert({ name: 'after' }));
  await settled(a);
  expect([b.schema.version, namesIn(a).length]).toEqual(['2.0.0', 6]);
});

test('a server whose heap is too small for the log says so, and follows again once it fits', async () => {
  const { name, join } = newCluster();
  const small = await join({}, quietHeap({ maxBytes: 4 << 20 }));
  const large = await join();
  const [{ client }, { client: other }] = [await serve(small), await serve(large)];
  await commit(
    large,
    items(100, () => ({ note: 'x'.repeat(50_000) })),
  );
  await until(async () => !(await standing(client, name)).connected && (await standing(other, name)).leader);
  await commit(large, remove(), insert({ name: 'last' }));
  await large.compact();
  await until(() => String(namesIn(small)) === 'last');
});

test('a stored cluster opens whole, and one of a later format is refused', async () => {
  const stored = JSON.parse(readFileSync(new URL('fixtures/etcd-1.json', import.meta.url), 'utf8'));
  for (const [key, value] of Object.entries(stored)) await members.put(key, Buffer.from(value, 'base64'));
  const options = { file: members.address('Net'), schema: undefined };
  const database = await open(options);
  expect(
    database.read((view) => Array.from(view.table('Item'), ({ name, n, words }) => [name, n, words.length]).sort()),
  ).toEqual([
    ['later', 2, 0],
    ['é😀', 2n ** 63n - 1n, 202],
  ]);
  await database.close();
  await members.put('/ovsdb/Net/cluster', '{"format":2}');
  await expect(open(options)).rejects.toThrow('stored in format 2');
});

test('a cluster starts from a standalone file, has its commands, and ovsdb-client backup is the way out', async () => {
  const sandbox = newSandbox();
  const { name, schema } = newCluster();
  const file = await open({ file: sandbox.path('old.db'), schema });
  await commit(file, items(3));
  await file.close();
  const { address, client, appctl } = await sandbox.serve(OURS, 's', [members.address(name), '--create-from=old.db']);
  const { cid, sid } = await standing(client, name);
  expect([await appctl('cluster/cid', name), await appctl('cluster/sid', name)]).toEqual([
    `${cid[1]}\n`,
    `${sid[1]}\n`,
  ]);
  expect(await appctl('cluster/status', name)).toMatch(
    /^Status: cluster member\nRole: leader\nLeader: self\n.*\(self\)\n$/ms,
  );
  writeFileSync(sandbox.path('new.db'), await sandbox.run('ovsdb-client', 'backup', address, name));
  expect(namesIn(await open({ file: sandbox.path('new.db') }))).toEqual(['item0', 'item1', 'item2']);
  await expect(open({ file: members.address('Other'), schema })).rejects.toThrow(`named ${name}, not Other`);
  await expect(open({ file: members.address('Other'), schema: undefined })).rejects.toThrow(
    'etcd has no database Other',
  );
});

test('a configuration file can name a cluster', async () => {
  const sandbox = newSandbox();
  const address = (await Members.start(sandbox, 1)).address('Net');
  await commit(await open({ file: address }), insert({ name: 'there' }));
  writeFileSync(
    sandbox.path('config'),
    JSON.stringify({ remotes: { 'punix:db.sock': null }, databases: { [address]: null } }),
  );
  const dump = 'ovsdb-client --no-leader-only dump unix:db.sock Net Item name';
  expect(await sandbox.run(OURS, '--config-file=config', '--unixctl=none', `--run=${dump}`)).toContain('there');
});
