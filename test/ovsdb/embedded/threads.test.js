// The embedded API (views, transactions and monitors), used from several threads, any of which may be killed.

import { attachDatabase, openDatabase } from 'shared-cuckoo/ovsdb';
import { describe, expect, test } from 'vitest';
import { instances } from '../../../dist/ovsdb/embedded/open-handle.js';
import { liveBytes } from '../../support/heaps.js';
import {
  commit,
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
  update,
  waitFor,
} from '../../support/ovsdb.js';
import { until } from '../../support/processes.js';
import { randomInts, seed } from '../../support/random.js';
import { newSignals, reached, signal, spawn } from '../../support/workers.js';

const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

describe('a view', () => {
  test('has get, find, size and iteration, with plain rows', async () => {
    const database = await open();
    const [{ uuid }] = await commit(
      database,
      items(3, (n) => ({ words: new Set(['b', 'a']), ...(n && { tag: 5 }) })),
    );
    database.read((view) => {
      const table = view.table('Item');
      const row = table.get(uuid[1].toUpperCase());
      expect(row).toEqual({
        _uuid: uuid[1],
        _version: expect.any(String),
        name: 'item0',
        n: 0,
        real: 0,
        tag: undefined,
        words: ['a', 'b'],
        options: new Map(),
        parts: [],
        friends: [],
        note: '',
      });
      row.parts.push('mine');
      expect(table.find({ tag: undefined, words: ['b', 'a'], n: 0n, parts: [] })).toHaveLength(1);
      expect([table.size, [...table].length, table.find({ tag: 5 }).length, table.find({}).length]).toEqual([
        3, 3, 2, 3,
      ]);
      expect([table.get('nothing'), table.find({ name: '\0' }), table.find({ _uuid: 'x' })]).toEqual([
        undefined,
        [],
        [],
      ]);
    });
  });

  test('names the mistake when it is misused', async () => {
    const database = await open();
    expect(() => database.read((view) => view.table('Iten'))).toThrow('no table "Iten"; it has Item, Part');
    expect(() => database.read((view) => view.table('Item').find({ nam: 'a' }))).toThrow('no column "nam"');
    expect(() => database.read((view) => view.table('Item').find({ n: '1' }))).toThrow(
      'column n must be a safe integer',
    );
    expect(() => database.read(async () => {})).toThrow('promise');
    expect(() => [...database.read((view) => view.table('Item'))]).toThrow('only inside');
    expect(() => attachDatabase(database.heap, 'net')).toThrow('no open database named "net", only Net');
    expect(() => database.monitor({ Item: { where: [['nam', '==', '']] } })).toThrow('no column "nam"');
    await expect(database.transact([insert({ real: Number.NaN })])).rejects.toThrow('JSON has no NaN');
    await expect(openDatabase(database.heap, { schema: NET })).rejects.toThrow('already open');
    await expect(openDatabase(database.heap, { path: 'x' })).rejects.toThrow('no option "path"');
  });
});

test('a reader sees one commit throughout, however many follow, even across a conversion', async () => {
  const database = await open();
  const words = new Set(Array.from({ length: 300 }, (_, n) => `w${n}`));
  await commit(database, items(3000), update(named('item1'), { words }));
  const signals = newSignals();
  const worker = spawn(
    database.heap,
    async ({ heap, load, signals, signal, waitFor }) =>
      (await load('shared-cuckoo/ovsdb')).attachDatabase(heap, 'Net').read((view) => {
        const table = view.table('Item');
        const rows = table[Symbol.iterator]();
        const names = new Set([rows.next().value.name]);
        signal(signals, 0);
        waitFor(signals, 1);
        for (const { name } of rows) names.add(name);
        return [names.size, table.size, table.find({ name: 'item1' })[0].words.length, table.find({ name: 'new' })];
      }),
    { signals },
  );
  await reached(signals, 0);
  await commit(database, mutate([], ['words', 'delete', 'w7']));
  await commit(database, remove(), insert({ name: 'new' }));
  await database.convert(NET);
  signal(signals, 1);
  expect(await worker.result).toEqual([3000, 3000, 300, []]);
});

test('readers never see a write that is undone, nor miss the row that it had replaced', async () => {
  const database = await open({}, quietHeap({ maxBytes: 1 << 20 }));
  await commit(database, items(20));
  const signals = newSignals();
  const worker = spawn(
    database.heap,
    async ({ heap, load, signals, signal, assert }) => {
      const { attachDatabase } = await load('shared-cuckoo/ovsdb');
      for (; !Atomics.load(signals, 1); signal(signals, 0)) {
        attachDatabase(heap, 'Net').read((view) => {
          const table = view.table('Item');
          assert.deepEqual(
            [[...table].reduce((sum, { n }) => sum + n + 1, 0), table.find({ name: 'item3' })[0]?.n],
            [210, 3],
          );
        });
      }
    },
    { signals },
  );
  const doomed = [remove([['n', '<', 10]]), update([], { n: -1 }), insert({ note: 'x'.repeat(900_000) })];
  await reached(signals, 0);
  // The last operation does not fit in the heap, so the commit fails and the writes before it are undone.
  for (let round = 0; round < 150; round++)
    expect((await database.transact(doomed))[3].error).toBe('resources exhausted');
  signal(signals, 1);
  await worker.result;
});

/**
 * Runs until it is killed. Each round replaces one row with a copy whose `n` is 1 higher, and takes 1 from a random
 * row. The total of `n` and the number of rows must therefore never change, in a view or in a copy kept by a monitor.
 */
async function trader({ heap, load, random, assert, signals, signal }) {
  const database = (await load('shared-cuckoo/ovsdb')).attachDatabase(heap, 'Net');
  const updates = database.monitor({ Item: {} });
  const copy = new Map();
  const total = (rows) => [...rows].reduce((sum, { n }) => sum + n, 0);
  for (;;) {
    const { name, n, _uuid } = database.read((view) => {
      const table = view.table('Item');
      assert.deepEqual([total(table), table.size], [190, 20]);
      return table.find({ name: `item${random(20)}` })[0];
    });
    const where = [['_uuid', '==', ['uuid', _uuid]]];
    const [{ error }] = await database.transact([
      { op: 'wait', table: 'Item', where, columns: ['n'], until: '==', rows: [{ n }], timeout: 0 },
      { op: 'delete', table: 'Item', where },
      { op: 'insert', table: 'Item', row: { name, n: n + 1 } },
      { op: 'mutate', table: 'Item', where: [['name', '==', `item${random(20)}`]], mutations: [['n', '-=', 1]] },
    ]);
    if (error) continue;
    for (const [uuid, change] of Object.entries((await updates.next()).value.Item))
      change.new ? copy.set(uuid, change.new) : copy.delete(uuid);
    assert.deepEqual([total(copy.values()), copy.size], [190, 20]);
    signal(signals, 0);
    // Makes sure that the monitor's next update has a change to report, so that waiting for it cannot hang.
    await database.transact([{ op: 'update', table: 'Item', where: [], row: { real: random() } }]);
  }
}

test('workers transact, read and monitor while they are killed, and leave nothing behind', async () => {
  const random = randomInts(seed);
  const database = await open();
  await commit(database, items(20));
  const signals = newSignals();
  for (let round = 1; round <= 6; round++) {
    const workers = [1, 2].map(() => spawn(database.heap, trader, { signals }));
    await Promise.race([reached(signals, 0, signals[0] + 60 + random(60)), ...workers.map(({ result }) => result)]);
    await Promise.all(workers.map((worker) => worker.terminate()));
  }
  const slots = database.heap.map('ovsdb/Net/seats', { key: 'u32', value: 'u32' });
  await until(() => slots.size === 1);
  expect(database.read((view) => [...view.table('Item')].reduce((sum, { n }) => sum + n, 0))).toBe(190);
  await until(() => liveBytes(database.heap) < 150_000);
});

test('a worker’s request and reply may be larger than the room in the heap', async () => {
  const database = await open({}, quietHeap({ maxBytes: 1 << 20 }));
  const worker = spawn(database.heap, async ({ heap, load }) => {
    const name = '😀é'.repeat(500_000);
    const operations = [
      { op: 'insert', table: 'Item', row: { name } },
      { op: 'select', table: 'Item', where: [] },
      { op: 'abort' },
    ];
    const results = await (await load('shared-cuckoo/ovsdb')).attachDatabase(heap, 'Net').transact(operations);
    return results[1].rows[0].name === name;
  });
  expect(await worker.result).toBe(true);
});

test('a reader that never ends loses its read view, rather than fill the heap', async () => {
  const database = await open({}, quietHeap({ maxBytes: 4 << 20 }));
  await commit(database, insert({}));
  const signals = newSignals();
  const worker = spawn(
    database.heap,
    async ({ heap, load, signals, signal, waitFor, assert }) =>
      (await load('shared-cuckoo/ovsdb')).attachDatabase(heap, 'Net').read((view) => {
        signal(signals, 0);
        waitFor(signals, 1);
        assert.throws(() => [...view.table('Item')], /outlasted/);
        return 'refused';
      }),
    { signals },
  );
  await reached(signals, 0);
  for (let n = 0; n < 5000; n++) await commit(database, update([], { note: String(n).repeat(500) }));
  signal(signals, 1);
  expect(await worker.result).toBe('refused');
});

test('only the oldest reader loses its read view', async () => {
  const database = await open({}, quietHeap({ maxBytes: 4 << 20 }));
  await commit(database, insert({}));
  const { reader } = instances.get(database).engine.committer;
  const sizeAt = (readView) => () => readView.size(readView.schema.table('Item'));
  const oldest = reader.hold();
  let recent = reader.hold();
  for (let n = 0; n < 5000; n++) {
    await commit(database, update([], { note: String(n).repeat(500) }));
    expect(sizeAt(recent)()).toBe(1);
    reader.release(recent);
    recent = reader.hold();
  }
  expect(sizeAt(oldest)).toThrow('outlasted');
});

test('a thread that detaches with work under way gets errors, and frees its file', async () => {
  const file = newSandbox().path('db');
  const heap = quietHeap();
  const database = await openDatabase(heap, { file, schema: NET });
  const pending = database.transact([insert({})]);
  heap.detach();
  expect((await pending).at(-1).details).toMatch('detached');
  expect(namesIn(await until(() => open({ file }).catch(() => {})))).toEqual([]);
});

describe('a monitor', () => {
  test('gives the rows, then merged changes by its conditions and columns, until aborted', async () => {
    const database = await open();
    const [
      {
        uuid: [, first],
      },
      {
        uuid: [, second],
      },
    ] = await commit(database, items(2));
    const controller = new AbortController();
    const updates = database.monitor(
      {
        Item: {
          where: [
            ['n', '==', 0],
            ['n', '>', 5],
          ],
          columns: ['n'],
        },
      },
      { signal: controller.signal },
    );
    const next = async () => (await updates.next()).value;
    expect(await next()).toEqual({ Item: { [first]: { new: { _uuid: first, n: 0 } } } });
    for (const n of [6, 7]) await commit(database, update(named('item0'), { n }));
    await commit(database, update(named('item1'), { n: 9 }), insert({ name: 'brief' }));
    await commit(database, remove(named('brief')));
    expect(await next()).toEqual({
      Item: {
        [first]: { old: { _uuid: first, n: 0 }, new: { _uuid: first, n: 7 } },
        [second]: { new: { _uuid: second, n: 9 } },
      },
    });
    const coming = next();
    await commit(database, update([], { real: 1 }));
    await commit(database, update(named('item1'), { n: 1 }));
    expect(await coming).toEqual({ Item: { [second]: { old: { _uuid: second, n: 9 } } } });
    setTimeout(() => controller.abort());
    expect(await updates.next()).toEqual({ done: true, value: undefined });
  });

  test('throws when the database is converted', async () => {
    const database = await open();
    const updates = database.monitor({ Item: {} });
    expect((await updates.next()).value).toEqual({});
    await Promise.all([expect(updates.next()).rejects.toThrow('converted'), database.convert(NET)]);
  });
});

test.each(['a file', 'the heap alone'])(
  'when the committing thread dies, others get an error, and %s keeps every acknowledged commit',
  async (storage) => {
    const random = randomInts(seed);
    const heap = quietHeap();
    const options = { schema: NET, ...(storage === 'a file' && { file: newSandbox().path('net.db') }) };
    const signals = newSignals();
    const acknowledged = [];
    let database;
    for (let round = 1; round <= 6; round++) {
      const owner = spawn(
        heap,
        async ({ heap, load, options, signals, signal }) => {
          const own = await (await load('shared-cuckoo/ovsdb')).openDatabase(heap, options);
          signal(signals, 0);
          for (;;) {
            await own.transact([
              { op: 'mutate', table: 'Item', where: [], mutations: [['real', '+=', 1]] },
              { op: 'update', table: 'Item', where: [], row: { real: Math.random() } },
            ]);
            await new Promise(setImmediate);
          }
        },
        { options, signals },
      );
      await Promise.race([reached(signals, 0, round), owner.result]);
      database ??= attachDatabase(heap, 'Net');
      const names = namesIn(database);
      expect(names).toEqual(expect.arrayContaining(acknowledged));
      expect(names.length % 2).toBe(0);
      const updates = database.monitor({ Part: {} });
      await updates.next();
      const stranded = Promise.allSettled([updates.next(), database.transact([waitFor('never')])]);
      const writing = (async () => {
        for (let n = 0; ; n++) {
          await commit(database, insert({ name: `a${round}.${n}` }), insert({ name: `b${round}.${n}` }));
          acknowledged.push(`a${round}.${n}`);
        }
      })().catch((error) => error.code);
      await sleep(20 + random(40));
      await owner.terminate();
      expect([await writing, ...(await stranded).map(({ reason }) => reason.code)]).toEqual(
        Array(3).fill('ERR_CLOSED'),
      );
      await expect(database.transact([select()])).rejects.toMatchObject({ code: 'ERR_CLOSED' });
    }
    const reopened = await open(options, heap);
    await commit(database, insert({ name: 'last' }));
    expect(namesIn(reopened)).toEqual(expect.arrayContaining([...acknowledged, 'last']));
    // An update of all rows is never half applied: `real` has one value in the rows that the last update reached, and
    // is 0 in those inserted since.
    expect(
      reopened.read((view) => new Set([0, ...Array.from(view.table('Item'), ({ real }) => real)]).size),
    ).toBeLessThan(3);
  },
);
