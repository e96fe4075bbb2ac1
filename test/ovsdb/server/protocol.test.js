// The server's protocol as a client sees it on a socket: RFC 7047's methods, Open vSwitch's extensions, and the limits.

import { describe, expect, test } from 'vitest';
import {
  commit,
  errorOf,
  insert,
  items,
  mutate,
  NET,
  named,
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

const ZERO = '00000000-0000-0000-0000-000000000000';
const [A, B] = [crypto.randomUUID(), crypto.randomUUID()];

async function start(options, heap) {
  const database = await open({}, heap);
  return { database, ...(await serve(database, options)) };
}

test('any JSON is an id, and unknown things get the real server’s errors', async () => {
  const { client } = await start();
  for (const id of [0, '', false, 2n ** 63n - 1n, { b: [1.5], a: 'é' }])
    expect(await client.request('echo', [id], id)).toEqual({ id, result: [id], error: null });
  expect((await client.request('drop', [])).error).toBe('unknown method');
  expect(await client.refusal('transact', '__proto__')).toBe('unknown database');
  expect(await client.refusal('get_schema')).toBe('syntax error');
  expect(await client.refusal('monitor_cancel', 1)).toBe('unknown monitor');
  expect([await client.call('transact', 'Net'), (await client.call('get_schema', 'Net', 'surplus')).name]).toEqual([
    [],
    'Net',
  ]);
  expect(await client.call('get_server_id')).toMatch(/^[\da-f-]{36}$/);
});

test('_Server lists the databases as they come and go, and is read-only', async () => {
  const database = await open();
  const other = await open({ schema: { ...NET, name: '__proto__' } }, database.heap);
  const { client } = await serve(database, { databases: [database, other] });
  await serve(database);
  expect((await client.call('list_dbs')).sort()).toEqual(['Net', '_Server', '__proto__']);
  const [{ rows }] = await client.call('transact', '_Server', { op: 'select', table: 'Database', where: named('Net') });
  expect([rows[0], JSON.parse(rows[0].schema)]).toMatchObject([
    { model: 'standalone', connected: true, leader: true },
    database.schema,
  ]);
  expect(errorOf(await client.call('transact', '_Server', { op: 'delete', table: 'Database', where: [] }))).toBe(
    'not allowed',
  );
  expect(await client.refusal('convert', '_Server', await client.call('get_schema', '_Server'))).toBe('not allowed');
  await client.call('set_db_change_aware', true);
  const gone = client.call('transact', '_Server', { ...waitFor('__proto__'), table: 'Database', until: '!=' });
  await other.close();
  expect(await gone).toEqual([{}]);
});

test('pipelined requests are answered in order, also after the client has ended its side', async () => {
  const { client } = await start();
  const order = [];
  const requests = Array.from({ length: 5000 }, (_, n) =>
    n % 100 === 99
      ? ['echo']
      : ['transact', 'Net', n % 10 === 5 ? select(named(`n${n - 1}`), ['n']) : insert({ name: `n${n}`, n })],
  );
  const replies = requests.map((request, n) => client.call(...request).finally(() => order.push(n)));
  client.socket.end();
  expect((await Promise.all(replies))[4995]).toEqual([{ rows: [{ n: 4994 }] }]);
  expect(order).toEqual([...requests.keys()]);
  await client.closed;
});

test('a blocked wait holds up only its transaction, and cancel ends it', async () => {
  const { client } = await start();
  const [first, second] = ['a', 'b'].map((name) => client.request('transact', ['Net', waitFor(name)], name));
  await client.call('transact', 'Net', insert({ name: 'a' }));
  client.write({ method: 'cancel', params: ['b'], id: null });
  expect([(await first).result, (await second).error]).toEqual([[{}], 'canceled']);
});

describe('monitors', () => {
  test('of each version report before the reply, in their own forms', async () => {
    const { client, database } = await start();
    await commit(database, insert({ name: 'a', words: new Set(['x', 'y']) }, { uuid: A }));
    const request = { Item: { columns: ['n', 'words'] } };
    const row = { words: ['set', ['x', 'y']] };
    expect(await client.call('monitor', 'Net', null, request)).toEqual({ Item: { [A]: { new: { n: 0, ...row } } } });
    expect(await client.call('monitor_cond', 'Net', 2, request)).toEqual({ Item: { [A]: { initial: row } } });
    expect(await client.call('monitor_cond_since', 'Net', 3, request, B)).toEqual([
      false,
      ZERO,
      { Item: { [A]: { initial: row } } },
    ]);
    expect(await client.refusal('monitor', 'Net', 2, request)).toBe('syntax error');
    await client.call('transact', 'Net', update([], { words: new Set(['y', 'z']) }));
    const difference = { Item: { [A]: { modify: { words: ['set', ['x', 'z']] } } } };
    expect(client.heard.splice(0)).toEqual([
      ['update', null, { Item: { [A]: { old: row, new: { n: 0, words: ['set', ['y', 'z']] } } } }],
      ['update2', 2, difference],
      ['update3', 3, ZERO, difference],
    ]);
    for (const id of [null, 3]) await client.call('monitor_cancel', id);
    await commit(database, update([], { real: 1 }));
    await commit(database, remove());
    expect(await client.news()).toEqual([['update2', 2, { Item: { [A]: { delete: null } } }]]);
  });

  test.each([
    [10, 1],
    [2500, 1],
    [2500, 0],
  ])('and selects agree over %i rows on %i threads, while commits go on', async (count, threads) => {
    const { client, database } = await start({ threads });
    await commit(
      database,
      items(count, (n) => ({ tag: n % 5 })),
    );
    const tagged = (...tags) => ({ Item: [{ where: tags.map((tag) => ['tag', '==', tag]) }] });
    let isDone = false;
    const writing = (async () => {
      for (let n = 0; !isDone; await new Promise(setImmediate))
        await commit(database, update(named(`item${n++ % count}`), { tag: n % 7 }));
    })();
    const copy = new Map(
      Object.entries((await client.call('monitor_cond', 'Net', 'old', tagged(1, 2))).Item).map(
        ([uuid, { initial }]) => [uuid, initial.tag],
      ),
    );
    await client.call('monitor_cond_change', 'old', 'new', tagged(2, 3));
    await client.call('monitor_cond_change', 'new', 'new', tagged(3, 2));
    const [{ rows }] = await client.call(
      'transact',
      'Net',
      { ...select([['n', '>', 0]], ['n']), sort: ['n'] },
      { op: 'comment', comment: '' },
    );
    expect(rows.map(({ n }) => n)).toEqual(Array.from({ length: count - 1 }, (_, n) => n + 1));
    isDone = true;
    await writing;
    for (const [, , { Item }] of await client.news()) {
      for (const [uuid, change] of Object.entries(Item)) {
        expect(copy.has(uuid)).toBe(!change.insert);
        if (change.delete === null) copy.delete(uuid);
        else copy.set(uuid, (change.insert ?? change.modify).tag ?? copy.get(uuid));
      }
    }
    expect(copy).toEqual(
      new Map(
        database.read((view) =>
          [2, 3].flatMap((tag) =>
            view
              .table('Item')
              .find({ tag })
              .map(({ _uuid }) => [_uuid, tag]),
          ),
        ),
      ),
    );
    expect(database.heap.logged).toEqual([]);
  });
});

test('locks queue, can be stolen, come back, and end with their connection', async () => {
  const { client: first, connect } = await start();
  const [second, thief] = [await connect(), await connect()];
  const owns = async (client) => !errorOf(await client.call('transact', 'Net', { op: 'assert', lock: '__proto__' }));
  expect([await first.call('lock', '__proto__'), await second.call('lock', '__proto__')]).toEqual([
    { locked: true },
    { locked: false },
  ]);
  expect([await first.refusal('lock', '__proto__'), await thief.refusal('unlock', '__proto__')]).toEqual([
    'syntax error',
    'syntax error',
  ]);
  await thief.call('steal', '__proto__');
  expect([await first.next(), await owns(first), await owns(thief)]).toEqual([['stolen', '__proto__'], false, true]);
  await thief.call('unlock', '__proto__');
  expect([await first.next(), await second.news()]).toEqual([['locked', '__proto__'], []]);
  await first.close();
  expect([await second.next(), await owns(second)]).toEqual([['locked', '__proto__'], true]);
});

test('a thief sees the commit that the lock’s last holder had on its way to the disk', async () => {
  const database = await open({ file: newSandbox().path('db') });
  const { client: holder, connect } = await serve(database);
  const thief = await connect();
  await commit(database, insert({}));
  await holder.call('lock', 'l');
  for (let round = 0; round < 20; round++) {
    const adding = holder.call('transact', 'Net', { op: 'assert', lock: 'l' }, mutate([], ['n', '+=', 1]), {
      op: 'commit',
      durable: true,
    });
    const [, [{ rows }]] = await Promise.all([
      thief.call('steal', 'l'),
      thief.call('transact', 'Net', select([], ['n'])),
      adding,
    ]);
    expect(rows[0].n).toBe(database.read((view) => [...view.table('Item')][0].n));
    await thief.call('unlock', 'l');
  }
});

test('convert cancels an aware client’s monitors and waits, and disconnects the others', async () => {
  const { client, connect } = await start();
  const aware = await connect();
  await aware.call('set_db_change_aware', true);
  await aware.call('monitor', 'Net', 'm', { Item: {} });
  const waiting = aware.refusal('transact', 'Net', waitFor('never'));
  await aware.call('echo');
  expect(await client.refusal('convert', 'Net', { name: 'Net' })).toBe('syntax error');
  expect(await client.call('convert', 'Net', { ...NET, version: '2.0.0' })).toEqual({});
  await client.closed;
  expect([await waiting, await aware.news(), (await aware.call('get_schema', 'Net')).version]).toEqual([
    'canceled',
    [['monitor_canceled', 'm']],
    '2.0.0',
  ]);
});

test('a read-only server refuses writes, locks and conversions', async () => {
  const { client } = await start({ readOnly: true });
  expect(errorOf(await client.call('transact', 'Net', select(), insert({})))).toBe('not allowed');
  expect([await client.refusal('lock', 'a'), await client.refusal('convert', 'Net', NET)]).toEqual([
    'not allowed',
    'not allowed',
  ]);
});

describe('limits', () => {
  test.each([
    ['not JSON', 'GET / HTTP/1.1\r\n'],
    ['not JSON-RPC', '{"a":1}'],
    ['not UTF-8', Buffer.from('{"method":"\xff","params":[],"id":1}', 'latin1')],
    ['too deep', `{"params":${'['.repeat(1001)}`],
    ['too long in its id', `{"method":"echo","params":[],"id":"${'x'.repeat(4095)}"}`],
    ['too long in a name', `{"method":"echo","params":[{"${'x'.repeat(16_001)}":0}],"id":1}`],
  ])('a message that is %s closes its connection alone, after the replies before it', async (_, bytes) => {
    const { client, connect, database } = await start();
    const peer = `tcp:127.0.0.1:${client.socket.localPort}`;
    const reply = client.call('transact', 'Net', insert({}));
    client.socket.write(bytes);
    await client.closed;
    expect([errorOf(await reply), await (await connect()).call('echo')]).toEqual([undefined, []]);
    expect(database.heap.logged).toEqual([expect.stringContaining(`${peer}: a connection was dropped`)]);
  });

  test('a message that never ends is cut off', async () => {
    const { client, database } = await start();
    const filler = Buffer.alloc(1 << 20, 'x');
    client.write('{"a":"');
    while (!client.socket.destroyed) await new Promise((resolve) => client.socket.write(filler, resolve));
    await until(() => database.heap.logged.length);
    expect(database.heap.logged[0]).toMatch('may have 268435456 bytes');
  });

  test('a transaction whose results would be too large is refused', async () => {
    const { client, database } = await start();
    await commit(database, insert({ note: 'x'.repeat(4 << 20) }));
    const transaction = client.call('transact', 'Net', ...Array(130).fill(select()), mutate([], ['n', '+=', 1]));
    expect(errorOf(await transaction)).toBe('resources exhausted');
  });

  test('replies wait behind merged updates, rather than force one each', async () => {
    const { client, database } = await start();
    await commit(database, insert({ note: 'x'.repeat(1 << 20) }));
    await client.call('monitor', 'Net', 0, { Item: {} });
    const last = () => Object.values(client.heard.at(-1)[2].Item)[0].new.n;
    // Send all requests in one write, because the server stops reading once this client's connection is backlogged.
    client.socket.cork();
    const replies = Array.from({ length: 100 }, (_, n) =>
      client.call('transact', 'Net', mutate([], ['n', '+=', 1])).then(() => last() > n),
    );
    client.socket.uncork();
    client.socket.pause();
    await until(() => database.read((view) => view.table('Item').find({ n: 100 }).length));
    client.socket.resume();
    expect(await Promise.all(replies)).not.toContain(false);
    expect(client.heard.length).toBeLessThan(60);
  });

  test('monitors, locks and waiting transactions are counted', async () => {
    const { client } = await start();
    for (const request of [(n) => ['monitor', 'Net', n, {}], (n) => ['lock', `l${n}`]]) {
      const refusals = await Promise.all(Array.from({ length: 1001 }, (_, n) => client.refusal(...request(n))));
      expect(refusals).toEqual([...Array(1000).fill(null), 'resources exhausted']);
    }
    const waits = Array.from({ length: 1001 }, () => client.refusal('transact', 'Net', waitFor('go')));
    expect(await waits.pop()).toBe('resources exhausted');
    await client.call('transact', 'Net', insert({ name: 'go' }));
    expect(new Set(await Promise.all(waits))).toEqual(new Set([null]));
  });

  test('ids, names of locks and conditions have exact limits', async () => {
    const { client } = await start();
    const clauses = (count) => ({ Item: [{ where: Array(count).fill(false) }] });
    for (const [limit, request] of [
      [4094, (length) => ['monitor', 'Net', 'x'.repeat(length), {}]],
      [4096, (length) => ['lock', 'x'.repeat(length)]],
      [250_000, (count) => ['monitor_cond', 'Net', 0, clauses(count)]],
      [250_000, (count) => ['monitor_cond_change', 0, 0, clauses(count)]],
    ]) {
      expect(await client.refusal(...request(limit + 1))).toBe('resources exhausted');
      expect(await client.refusal(...request(limit))).toBe(null);
    }
  });

  test('a client that does not read gets merged changes, and is not read itself', async () => {
    const { client, database } = await start();
    await commit(database, insert({}, { uuid: A }));
    await client.call('monitor_cond', 'Net', 0, { Item: {} });
    client.socket.pause();
    for (let n = 1; n <= 2000; n++) {
      await commit(
        database,
        update(named(''), { n, note: String(n).padEnd(50_000) }),
        remove(named(`r${n - 1}`)),
        insert({ name: `r${n}` }),
      );
      await new Promise(setImmediate);
    }
    await new Promise((resolve) => setTimeout(resolve, 50));
    const reply = client.call('transact', 'Net', mutate(named(''), ['n', '+=', 1]));
    await new Promise((resolve) => setTimeout(resolve, 50));
    expect(database.read((view) => view.table('Item').get(A).n)).toBe(2000);
    client.socket.resume();
    await reply;
    expect(client.heard.length).toBeLessThan(400);
    expect(client.heard.slice(-2).map(([, , { Item }]) => [Item[A].modify.n, Object.keys(Item).length])).toEqual([
      [2000, 3],
      [2001, 1],
    ]);
  });

  test('a client that stops in the middle of a long read cannot fill the heap with old rows', async () => {
    const { client, database } = await start({}, quietHeap({ maxBytes: 32 << 20 }));
    await commit(
      database,
      items(2100, () => ({ note: 'x'.repeat(3000) })),
    );
    const reply = client.call('transact', 'Net', ...Array(10).fill(select()));
    await new Promise((resolve) => client.socket.once('data', resolve));
    client.socket.pause();
    for (let n = 0; n < 1500; n++) await commit(database, update(named('item0'), { note: String(n).padEnd(30_000) }));
    client.socket.resume();
    await expect(reply).rejects.toThrow('has closed');
  });
});
