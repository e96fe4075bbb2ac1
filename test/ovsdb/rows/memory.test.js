// A database's use of its heap: the use levels off under churn, and no data is lost when the heap runs out.

import { expect, test } from 'vitest';
import { liveBytes } from '../../support/heaps.js';
import {
  commit,
  errorOf,
  insert,
  items,
  mutate,
  named,
  namesIn,
  open,
  quietHeap,
  remove,
  update,
} from '../../support/ovsdb.js';
import { Generator } from '../../support/ovsdb-generator.js';
import { until } from '../../support/processes.js';
import { randomInts, seed } from '../../support/random.js';

const small = () => open({}, quietHeap({ maxBytes: 8 << 20 }));
const fat = (name) => insert({ name, note: 'x'.repeat(3000) });

test('churn of rows, parts, large sets and weak references leaves nothing behind', async () => {
  const database = await small();
  const [{ uuid: hub }] = await commit(
    database,
    insert({ name: 'hub', words: new Set(Array.from({ length: 500 }, (_, n) => `w${n}`)) }),
  );
  const sizes = [];
  for (let round = 0; round < 4000; round++) {
    const own = insert({ name: `r${round}`, friends: hub, parts: ['named-uuid', 'p'] }, { 'uuid-name': 'r' });
    const link = mutate(
      named('hub'),
      ['friends', 'insert', ['named-uuid', 'r']],
      ['words', 'insert', `x${round}`],
      ['words', 'delete', `x${round - 9}`],
    );
    await commit(
      database,
      own,
      { op: 'insert', table: 'Part', 'uuid-name': 'p', row: {} },
      link,
      remove(named(`r${round - 20}`)),
    );
    if (round % 1000 === 999) sizes.push(liveBytes(database.heap));
  }
  expect(sizes[3] - sizes[0]).toBeLessThan(8000);
  expect(namesIn(database, 'Part')).toHaveLength(20);
});

test('a database stops growing before its heap is full, and can still be changed and emptied', async () => {
  const database = await small();
  let count = 0;
  let results = [];
  while (!errorOf(results)) results = await database.transact([fat(`a${count}`), fat(`b${count++}`)]);
  expect(results[2]).toMatchObject({ error: 'resources exhausted', details: expect.stringContaining('--max-memory') });
  expect(namesIn(database)).toHaveLength(2 * (count - 1));
  expect(liveBytes(database.heap)).toBeGreaterThan(6 << 20);
  // The heap has no room for this update's undo records, so the update is undone part of the way through.
  expect(errorOf(await database.transact([update([], { n: 1 })]))).toBe('resources exhausted');
  expect(database.read((view) => view.table('Item').find({ n: 1 }))).toEqual([]);
  await commit(database, update(named('a0'), { n: 1 }));
  for (let n = 0; n < count; n++) await commit(database, remove(named(`a${n}`)));
  await commit(database, fat('again'));
});

test('a transaction on rows that are each a large part of the heap is undone', async () => {
  const database = await small();
  const note = (letter, megabytes) => letter.repeat(megabytes * 2 ** 20);
  await commit(database, insert({ name: 'a', note: note('a', 2) }));
  await commit(database, insert({ name: 'b', note: note('b', 3) }));
  const results = await database.transact(['a', 'b'].map((name) => update(named(name), { n: 1 })));
  expect(errorOf(results)).toBe('resources exhausted');
  await commit(database, remove(named('a')));
  expect(database.read((view) => view.table('Item').find({ n: 0, note: note('b', 3) }).length)).toBe(1);
});

test('a conversion that has no room, or would give many rows one key, is refused', async () => {
  const database = await small();
  for (let round = 0; round < 20; round++)
    await commit(
      database,
      items(500, (n) => ({ name: `${round}.${n}`, note: 'x'.repeat(200) })),
    );
  await expect(database.convert(database.schema)).rejects.toMatchObject({ error: 'resources exhausted' });
  const Item = { columns: { extra: { type: 'string' } }, indexes: [['extra']] };
  await expect(database.convert({ name: 'Net', tables: { Item } })).rejects.toThrow('identical values');
});

test('when others fill the heap, each transaction is whole or absent, and the database recovers', async () => {
  const random = randomInts(seed);
  const database = await open({}, quietHeap({ maxBytes: 2 << 20 }));
  await commit(
    database,
    items(30, () => ({ n: 0, note: 'x'.repeat(700) })),
  );
  const ballast = database.heap.map('ballast', { key: 'u32', value: 'bytes' });
  const outcomes = { undefined: 0, 'resources exhausted': 0 };
  for (let round = 0; round < 40; round++) {
    expect(() => {
      for (;;) ballast.set(random(), new Uint8Array(500));
    }).toThrow('no room');
    for (const key of [...ballast.keys()].slice(0, round % 2 ? random(30) : 400)) ballast.delete(key);
    const results = await Promise.all(
      [1, 2, 3].map(() =>
        database.transact([update([], { note: 'y'.repeat(700 - round) }), mutate([], ['n', '-=', 1], ['n', '+=', 2])]),
      ),
    );
    for (const result of results) outcomes[errorOf(result)]++;
    expect(database.read((view) => Array.from(view.table('Item'), ({ n }) => n))).toEqual(
      Array(30).fill(outcomes.undefined),
    );
  }
  expect(outcomes['resources exhausted']).toBeGreaterThan(0);
  ballast.destroy();
  await commit(database, remove());
});

test('deleting every row of a generated database leaves no index entry, metadata or undo record', async () => {
  const random = randomInts(seed);
  for (let round = 0; round < 25; round++) {
    const generator = new Generator(random, { isMixed: true });
    const database = await open({ schema: generator.schema });
    const tables = Object.keys(generator.schema.tables);
    for (let step = 0; step < 120; step++) {
      for (const table of tables)
        generator.know(
          table,
          database.read((view) => Array.from(view.table(table), ({ _uuid }) => _uuid)),
        );
      expect(errorOf(await database.transact(generator.transaction()))).not.toBe('internal error');
      // A conversion loads all rows again, and so checks every reference and index from scratch.
      if (step === 60) await database.convert(generator.schema);
    }
    await commit(
      database,
      tables.map((table) => ({ op: 'delete', table, where: [] })),
    );
    const { heap } = database;
    const prefix = `ovsdb/Fuzz/${heap.atomic('ovsdb/Fuzz/current', 'f64').load()}/`;
    const names = ['_notes', ...tables.flatMap((table) => [table, `${table}/index 0`, `${table}/index 1`])];
    const maps = [
      ...names.map((name) => heap.map(prefix + name, { key: 'string', value: 'string' })),
      heap.map(`${prefix}_past`, { key: 'f64', value: 'string' }),
    ];
    expect(await until(() => maps.every(({ size }) => size === 0), 5000)).toBe(true);
    await database.close();
  }
});

test('closing frees all but a few objects, however often', async () => {
  const heap = quietHeap();
  const sizes = [];
  for (let round = 0; round < 20; round++) {
    const database = await open({}, heap);
    await commit(database, items(100));
    await database.convert(database.schema);
    await database.close();
    sizes.push(liveBytes(heap));
  }
  expect(sizes.at(-1)).toBeLessThan(sizes[1] + 2000);
});
