// Secondary indexes give what a scan would, without one.

import { openDatabase } from 'shared-cuckoo/ovsdb';
import { expect, onTestFinished, test, vi } from 'vitest';
import { instances } from '../../../dist/ovsdb/embedded/open-handle.js';
import { ReadView } from '../../../dist/ovsdb/rows/read-view.js';
import {
  commit,
  errorOf,
  insert,
  items,
  NET,
  newSandbox,
  open,
  quietHeap,
  remove,
  select,
  serve,
  update,
} from '../../support/ovsdb.js';
import { randomInts, seed } from '../../support/random.js';
import { spawn } from '../../support/workers.js';

const secondaryIndexes = { Item: [['n'], ['n', 'tag'], ['note']] };
const names = (rows) => rows.map(({ name }) => name).sort();
const found = (database, where, options) => database.read((view) => view.table('Item').find(where, options));

function spyOn(method) {
  const spy = vi.spyOn(ReadView.prototype, method);
  onTestFinished(() => spy.mockRestore());
  return spy;
}

test('an index agrees with a scan through random changes, refusals, old views and a restart', async () => {
  const file = newSandbox().path('db');
  const database = await open({ file, secondaryIndexes });
  const random = randomInts(seed);
  const note = () => 'long'.repeat(60) + random(3);
  const agree = (view) => {
    const all = [...view.table('Item')];
    for (const where of [{ n: random(3) }, { n: random(3), tag: [undefined, 1][random(2)] }, { note: note() }]) {
      const scanned = all.filter((row) => Object.keys(where).every((name) => row[name] === where[name]));
      expect(names(view.table('Item').find(where))).toEqual(names(scanned));
    }
  };
  const { reader } = instances.get(database).engine.committer;
  for (let round = 0, serial = 0; round < 200; round++) {
    const old = reader.hold();
    const before = [...old.search(old.schema.table('Item'), 1, old.schema.table('Item').newRow(''))];
    await database.transaction((tx) => {
      const table = tx.table('Item');
      for (let n = random(40); n > 0; n--) table.insert({ name: `r${serial++}`, n: random(3), note: note() });
      const odds = 2 + random(12);
      for (const { _uuid } of table) {
        if (random(odds) === 0) table.delete(_uuid);
        else if (random(odds) === 1) table.update(_uuid, { n: random(3), tag: [undefined, 1][random(2)] });
      }
      agree(tx);
    });
    const moved = update([['n', '==', random(3)]], { n: random(3) });
    if (random(4) === 0) await commit(database, moved);
    else expect(errorOf(await database.transact([moved, insert({}), insert({})]))).toBe('constraint violation');
    database.read(agree);
    expect([...old.search(old.schema.table('Item'), 1, old.schema.table('Item').newRow(''))]).toEqual(before);
    reader.release(old);
  }
  await database.close();
  const again = await open({ file, secondaryIndexes });
  again.read(agree);
  await commit(again, remove());
  const { store } = instances.get(again).engine.committer.beginPublished().readView;
  await vi.waitFor(() => expect(store.indexes.flat().map(({ size }) => size)).toEqual([0, 0, 0, 0]), 10_000);
});

test('`find`, `where` and monitors use it, and a limit bounds the rows that are read', async () => {
  const database = await open({ secondaryIndexes });
  await commit(
    database,
    items(300, (n) => ({ n: n % 3 })),
  );
  const { client } = await serve(database);
  const [scan, get] = [spyOn('scan'), spyOn('get')];
  expect([found(database, { n: 1 }, { limit: 2 }).length, get.mock.calls.length]).toEqual([2, 2]);
  expect((await client.call('transact', 'Net', select([['n', '==', 1]])))[0].rows).toHaveLength(100);
  expect(await commit(database, update([['n', '==', 1]], { n: 2 }))).toEqual([{ count: 100 }]);
  const { value } = await database
    .monitor({
      Item: {
        where: [
          ['n', '==', 2],
          ['name', '==', 'item2'],
        ],
      },
    })
    .next();
  expect([Object.keys(value.Item).length, scan.mock.calls]).toEqual([200, []]);
});

test('an index follows a conversion, and a new committing thread may ask for others', async () => {
  const heap = quietHeap();
  const worker = spawn(
    heap,
    async ({ heap, load, schema }) => {
      const database = await (await load('shared-cuckoo/ovsdb')).openDatabase(heap, { schema });
      await database.transaction((tx) => ['a', 'b'].map((name) => tx.table('Item').insert({ name, n: 1 })));
      process.exit();
    },
    { schema: NET },
  );
  await worker.result;
  const database = await open({ secondaryIndexes }, heap);
  const { tag: _, ...columns } = NET.tables.Item.columns;
  await database.convert({ ...NET, tables: { ...NET.tables, Item: { ...NET.tables.Item, columns } } });
  const scan = spyOn('scan');
  expect([names(found(database, { n: 1 })), scan.mock.calls]).toEqual([['a', 'b'], []]);
});

test.each([
  [{ Itme: [['n']] }, 'has no table "Itme"'],
  [{ Item: [['m']] }, 'table Item has no column "m"'],
  [{ Item: [['_version']] }, 'no column "_version"'],
  [{ Item: ['n'] }, 'an array of arrays'],
  [[['n']], 'an object of tables'],
])('the indexes %j are refused, and the database can then be opened', async (wrong, message) => {
  const [heap, file] = [quietHeap(), newSandbox().path('db')];
  await expect(openDatabase(heap, { file, schema: NET, secondaryIndexes: wrong })).rejects.toThrow(message);
  expect((await open({ file }, heap)).name).toBe('Net');
});
