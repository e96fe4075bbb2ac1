// `connect`, against our own server. test/interop/connect.test.js has Open vSwitch's servers, clusters and TLS.

import { attachDatabase, connect, defineSchema } from 'shared-cuckoo/ovsdb';
import { expect, test, vi } from 'vitest';
import { ServerChoice } from '../../../dist/ovsdb/client/server-choice.js';
import { instances } from '../../../dist/ovsdb/embedded/open-handle.js';
import {
  commit,
  connected,
  insert,
  items,
  many,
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
} from '../../support/ovsdb.js';
import { until } from '../../support/processes.js';
import { startProxy } from '../../support/proxy.js';
import { spawn } from '../../support/workers.js';

async function start(options, rows = items(3), serverOptions = {}) {
  const origin = await open();
  await commit(origin, rows);
  const { server } = await serve(origin, serverOptions);
  const proxy = await startProxy(server.addresses[0]);
  return { origin, server, proxy, copy: await connected(proxy.address, options) };
}

const add = (name) => (tx) => tx.table('Item').insert({ name });
const rowsOf = (database) =>
  database
    .read((view) => Array.from(view.table('Item'), ({ _version, ...row }) => row))
    .sort((a, b) => (a.name < b.name ? -1 : 1));
const caughtUp = (copy, origin) => vi.waitFor(() => expect(rowsOf(copy)).toEqual(rowsOf(origin)), 30_000);

test('the copy follows the server, and a worker reads and writes it', async () => {
  const { origin, copy } = await start();
  expect([rowsOf(copy), copy.schema, copy.isConnected]).toEqual([rowsOf(origin), origin.schema, true]);
  const words = Array.from({ length: 1000 }, (_, n) => `w${n}`);
  await commit(origin, update(named('item0'), { words: new Set(words), options: new Map([['a', 'b']]), tag: 1 }));
  await commit(
    origin,
    update(named('item0'), { words: new Set(words.slice(5)), options: new Map([['a', 'c']]), tag: new Set() }),
    remove(named('item1')),
  );
  await caughtUp(copy, origin);
  const seen = await spawn(copy.heap, async ({ heap, load }) => {
    const attached = (await load('shared-cuckoo/ovsdb')).attachDatabase(heap, 'Net');
    const uuid = await attached.transaction((tx) =>
      tx.table('Item').insert({ name: 'w', parts: [tx.table('Part').insert({})] }),
    );
    await attached.transact([{ op: 'mutate', table: 'Item', where: [], mutations: [['n', '+=', 7]] }]);
    return [attached.isConnected, attached.read((view) => [view.table('Item').get(uuid).n, view.table('Part').size])];
  }).result;
  expect([seen, namesIn(origin)]).toEqual([
    [true, [7, 1]],
    ['item0', 'item2', 'w'],
  ]);
});

test('a part of the database can be copied, and transactions work on that part', async () => {
  const tables = {
    Item: {
      where: [
        ['n', '==', 1],
        ['n', '>', 3],
      ],
      columns: ['name', 'parts'],
    },
  };
  const { origin, copy } = await start({ schema: defineSchema(NET), tables }, items(6));
  expect(rowsOf(copy).map(({ _uuid, ...row }) => row)).toEqual(
    [1, 4, 5].map((n) => ({ name: `item${n}`, n, parts: [] })),
  );
  await commit(
    origin,
    { op: 'insert', table: 'Part', 'uuid-name': 'p', row: {} },
    update(named('item4'), { parts: ['named-uuid', 'p'] }),
  );
  const hidden = origin.read((view) => view.table('Item').find({ n: 0 }))[0]._uuid;
  const seen = await copy.transaction((tx) => {
    const table = tx.table('Item');
    table.update(table.find({ n: 5 })[0]._uuid, { n: 2 });
    return [table.size, table.find({ name: 'item0' }), table.get(hidden), table.find({ n: 4 })[0].parts.length];
  });
  expect([seen, namesIn(copy)]).toEqual([
    [3, [], undefined, 1],
    ['item1', 'item4'],
  ]);
  expect((await copy.transact([select()]))[0].rows).toHaveLength(6);
  expect(() => attachDatabase(copy.heap, defineSchema(NET)).read((view) => view.table('Part'))).toThrow(
    'no table "Part"',
  );
});

test('a commit whose answer is lost is undecided, and is not sent again', async () => {
  const { origin, copy, proxy } = await start();
  proxy.onReply = () => '';
  const outcomes = Promise.allSettled([
    copy.transaction(add('once')),
    copy.transact([insert({ name: 'too' })]),
    copy.transact([select()]),
  ]);
  await until(() => namesIn(origin).length === 5);
  proxy.onReply = String;
  proxy.cut();
  expect((await outcomes).map(({ reason }) => reason.error)).toEqual(['undecided', 'undecided', 'not connected']);
  await copy.transaction(add('later'));
  expect([namesIn(copy), proxy.sent.split('"once"').length - 1]).toEqual([namesIn(origin), 1]);
});

test('without a server, reads go on, and a transaction waits for the next one, or for its signal', async () => {
  const { origin, server, copy, proxy } = await start();
  const updates = copy.monitor({ Item: { columns: ['name'], select: { initial: false } } });
  await updates.next();
  await server.close();
  await until(() => !copy.isConnected);
  const waiting = copy.transaction(add('waited'));
  await expect(copy.transaction(add('aborted'), { signal: AbortSignal.timeout(20) })).rejects.toMatchObject({
    name: 'TimeoutError',
  });
  await commit(origin, remove(named('item0')));
  expect(namesIn(copy)).toEqual(['item0', 'item1', 'item2']);
  const next = updates.next();
  proxy.target = (await serve(origin)).server.addresses[0];
  await waiting;
  // The rows are sent anew, but a monitor hears only of the one that differs.
  expect(Object.values((await next).value.Item)).toMatchObject([{ old: { name: 'item0' } }]);
  expect([namesIn(origin), copy.isConnected]).toEqual([['item1', 'item2', 'waited'], true]);
  expect(copy.heap.logged).toEqual(
    expect.arrayContaining([expect.stringMatching(/not connected/), expect.stringMatching(/connected to/)]),
  );
});

test('a transaction that finds no server in 20 seconds is refused', async () => {
  const { server, copy } = await start();
  await server.close();
  await until(() => !copy.isConnected);
  vi.useFakeTimers({ toFake: ['setTimeout'] });
  const outcome = copy.transaction(add('x')).catch((error) => error);
  vi.advanceTimersByTime(20_000);
  vi.useRealTimers();
  expect(await outcome).toMatchObject({ error: 'not connected', message: expect.stringContaining('changed nothing') });
});

test('a server that falls silent is left for the next', async () => {
  const origin = await open();
  const { server } = await serve(origin);
  const proxy = await startProxy(server.addresses[0]);
  const copy = await connected([proxy.address, server.addresses[0]], { name: 'Net', probeInterval: 1000 });
  proxy.onReply = () => '';
  await commit(origin, items(2));
  await caughtUp(copy, origin);
  expect(copy.heap.logged.join()).toContain('inactivity probe');
});

test('a conversion is followed, and one that no longer fits the program is waited out', async () => {
  const schema = defineSchema({
    name: 'Net',
    tables: { Item: { columns: { name: { type: 'string' }, n: { type: 'integer' } } } },
  });
  const { origin, server, copy: typed } = await start({ schema });
  const whole = await connected(server.addresses[0]);
  const updates = whole.monitor({ Item: {} });
  await updates.next();
  const withColumns = (version, columns) => ({
    name: 'Net',
    version,
    tables: { Item: { columns: { name: { type: 'string' }, ...columns } } },
  });
  await origin.convert(withColumns('2.0.0', { extra: many('real') }));
  await expect(updates.next()).rejects.toMatchObject({ error: 'canceled' });
  await caughtUp(whole, origin);
  await until(() => typed.heap.logged.some((line) => line.includes('table Item has no column n')));
  expect([typed.isConnected, rowsOf(typed)[2].n]).toEqual([false, 2]);
  await origin.convert(withColumns('3.0.0', { n: { type: 'integer' }, extra: many('real') }));
  await typed.transaction(add('new'));
  expect([typed.schema.version, Object.keys(rowsOf(typed)[0]), namesIn(origin).length]).toEqual([
    '3.0.0',
    ['_uuid', 'n', 'name'],
    4,
  ]);
});

test.each([[['monitor_cond_since']], [['monitor_cond_since', 'monitor_cond', '_Server']]])(
  'a server without %j is followed too',
  async (lacking) => {
    const { origin, copy, proxy } = await start();
    proxy.onRequest = (text) => lacking.reduce((changed, word) => changed.replace(`"${word}"`, '"nothing"'), text);
    proxy.cut();
    await until(() => proxy.connections === 2 && copy.isConnected);
    await commit(origin, update([], { words: new Set(['a', 'b']) }), remove(named('item1')));
    await caughtUp(copy, origin);
  },
);

test('an update that does not fit ends the connection, and leaves the copy whole', async () => {
  const { origin, copy, proxy } = await start();
  proxy.onReply = (text) => (proxy.connections === 1 ? text.replace('"n":2002', '"n":"?"') : text);
  await commit(origin, insert({ name: 'a', n: 1001 }), insert({ name: 'b', n: 2002 }));
  await until(() => namesIn(copy).length > 3);
  expect([rowsOf(copy), proxy.connections]).toEqual([rowsOf(origin), 2]);
});

test('a `wait` on the server is canceled by its signal, and closing ends the rest', async () => {
  const { copy, proxy } = await start();
  await expect(copy.transact([waitFor('x')], { signal: AbortSignal.timeout(20) })).rejects.toMatchObject({
    name: 'TimeoutError',
  });
  const outcomes = Promise.allSettled([copy.transact([waitFor('x')]), copy.transaction(add('last'))]);
  await until(() => proxy.sent.includes('"last"'));
  await copy.close();
  expect(await outcomes).toMatchObject([{ reason: { code: 'ERR_CLOSED' } }, { status: 'fulfilled' }]);
  expect(copy.isConnected).toBe(false);
});

test('a read-only server refuses writes, and not reads', async () => {
  const { copy } = await start(undefined, undefined, { readOnly: true });
  await expect(copy.transaction(add('x'))).rejects.toMatchObject({ error: 'not allowed', table: 'Item' });
  expect(await copy.transaction((tx) => tx.table('Item').size)).toBe(3);
});

test('large transactions go out while large updates come in', async () => {
  const { origin, copy } = await start();
  const note = 'x'.repeat(400_000);
  await Promise.all(
    Array.from({ length: 12 }, (_, n) =>
      [copy, origin][n % 2].transaction((tx) => tx.table('Item').insert({ name: `big${n}`, note })),
    ),
  );
  await until(() => namesIn(copy).length === 15);
});

test('the first connection fails with each remote’s fault, or waits for as long as a signal allows', async () => {
  const [sandbox, heap, origin] = [newSandbox(), quietHeap(), await open()];
  const [address, missing] = [(await serve(origin)).server.addresses[0], `unix:${sandbox.path('late.sock')}`];
  const other = defineSchema({ name: 'Net', tables: { Other: { columns: { c: { type: 'string' } } } } });
  await expect(connect(heap, address, { name: 'Nett' })).rejects.toMatchObject({ error: 'unknown database' });
  await expect(connect(heap, address, { schema: other })).rejects.toThrow('it has no table Other');
  await expect(connect(heap, address, { name: 'Net', tables: { Itme: {} } })).rejects.toThrow('no table "Itme"');
  await expect(connect(heap, missing, { name: 'Net', signal: AbortSignal.timeout(50) })).rejects.toMatchObject({
    name: 'TimeoutError',
  });
  await expect(connect(heap, `${missing}, ${address}`, { name: 'Nett' })).rejects.toThrow(/ENOENT.*no database Nett/);
  const late = connected(missing, { name: 'Net', signal: AbortSignal.timeout(60_000) }, heap);
  await serve(origin, { remotes: [`p${missing}`] });
  expect((await late).isConnected).toBe(true);
});

test.each([
  ['ptcp:6640', { name: 'Net' }, 'starts with none of unix:'],
  ['tcp:a,b', { name: 'Net' }, 'a comma'],
  [[], { name: 'Net' }, 'the remotes'],
  ['unix:x', {}, 'the name'],
  ['unix:x', { name: 'A', schema: NET }, 'that of the schema'],
  ['unix:x', { name: 'Net', leaderonly: true }, 'no option "leaderonly"'],
  ['unix:x', { schema: NET, tables: { Item: { select: {} } } }, 'no option "select"'],
  ['unix:x', { schema: NET, tables: { Item: { columns: ['nmae'] } } }, 'no column "nmae"'],
  ['ssl:127.0.0.1', { name: 'Net' }, 'TLS needs'],
])('connect(%j, %j) is refused before any connection', async (remotes, options, message) => {
  await expect(connect(quietHeap(), remotes, options)).rejects.toThrow(message);
});

test('a cluster’s server that is behind is refused, until the whole cluster must have gone back', () => {
  const warnings = [];
  const choice = new ServerChoice(false, (message) => warnings.push(message));
  const check = (index, cid = 'a') => choice.check('Net', { model: 'clustered', connected: true, cid, index });
  const now = vi.spyOn(performance, 'now').mockReturnValue(0);
  check(10);
  expect(() => check(9)).toThrow('index 9');
  check(11);
  now.mockReturnValue(60_000);
  expect(() => check(10)).toThrow('11 has been seen');
  now.mockReturnValue(70_000);
  check(10);
  check(1, 'b');
  now.mockRestore();
  expect(warnings).toEqual([expect.stringContaining('gone back in time'), expect.stringContaining('another cluster')]);
});

test('a write to a row that has left a partial copy is refused, and an error from stale rows is not believed', async () => {
  const { origin, copy, proxy } = await start({ name: 'Net', tables: { Item: { where: [['n', '<', 5]] } } });
  const claim = (uuid) => copy.transaction((tx) => tx.table('Item').update(uuid, { n: 9 }));
  const outcomes = await Promise.allSettled([0, 0].map(() => claim(rowsOf(copy)[0]._uuid)));
  expect(outcomes.map(({ reason }) => reason?.error)).toEqual([undefined, 'not found']);
  proxy.withholdUntilSent('"wait"');
  await claim(await origin.transaction(add('new')));
  expect(origin.read((view) => view.table('Item').find({ n: 9 }))).toHaveLength(2);
});

test('a transaction gets past a stream of operations on its own handle', async () => {
  const { copy } = await start();
  let isDone = false;
  const streams = [1, 2, 3, 4].map(async () => {
    while (!isDone) await commit(copy, mutate([], ['n', '+=', 1]));
  });
  for (let round = 0; round < 5; round++)
    await copy.transaction((tx) =>
      Array.from(tx.table('Item'), ({ _uuid, n }) => tx.table('Item').update(_uuid, { tag: n })),
    );
  isDone = true;
  await Promise.all(streams);
  expect(rowsOf(copy)[0].tag).toBeGreaterThan(0);
});

test('transactions that were waiting for turns when the server went all wait for the next one together', async () => {
  const { copy, proxy } = await start();
  const runs = Array(100).fill(0);
  const increment = (index) => (tx) => {
    const [{ _uuid, n }] = tx.table('Item').find({ name: 'item0' });
    // The fourth run is the first that has a turn.
    if (++runs[index] === 4) proxy.cut();
    tx.table('Item').update(_uuid, { n: n + 1 });
  };
  proxy.target = `unix:${newSandbox().path('nobody')}`;
  const controller = new AbortController();
  const outcomes = Promise.allSettled(
    runs.map((_, index) => copy.transaction(increment(index), { signal: controller.signal })),
  );
  await until(() => runs.filter((count) => count === 4).length > 10, 15_000);
  controller.abort();
  expect((await outcomes).filter(({ reason }) => reason?.name === 'AbortError').length).toBeGreaterThan(10);
});

test('a server that keeps a request waiting shows that it is alive', async () => {
  const { origin, copy, proxy } = await start({ name: 'Net', probeInterval: 1000 });
  const release = instances.get(origin).engine.holdBatches();
  const committed = copy.transaction(add('slow'));
  await until(() => proxy.received.split('"echo"').length > 6);
  release();
  await committed;
  expect(proxy.connections).toBe(1);
});
