// `transaction` and `defineSchema`, on an open database and through `connect`.

import { mkdirSync, readdirSync } from 'node:fs';
import { attachDatabase, defineSchema, OvsdbError, openDatabase } from 'shared-cuckoo/ovsdb';
import { describe, expect, test } from 'vitest';
import { connected, many, newSandbox, open, optional, quietHeap, ref, serve } from '../../support/ovsdb.js';

const SCHEMA = {
  name: 'Net',
  tables: {
    Item: {
      isRoot: true,
      indexes: [['name']],
      columns: {
        name: { type: 'string' },
        n: { type: 'integer' },
        real: { type: 'real' },
        flag: { type: 'boolean' },
        tag: optional({ type: 'string', enum: ['set', ['a', 'b']] }),
        words: many('string'),
        pair: { type: { key: 'integer', min: 0, max: 2 } },
        options: many('string', 'integer'),
        parts: many(ref('Part')),
        born: { type: 'integer', mutable: false },
      },
    },
    Part: { columns: { size: { type: { key: { type: 'integer', minInteger: 1 } } } } },
    One: { isRoot: true, maxRows: 1, columns: { friend: { type: { key: ref('Item', 'weak') } } } },
  },
};
const schema = defineSchema(SCHEMA);
const rowsOf = (database) => database.read((view) => [...view.table('Item')]);
const MESSY = {
  name: 'line\n"quote"\\ 😀\u2028',
  n: -(2n ** 63n),
  real: 0.1 + 0.2,
  flag: true,
  tag: 'b',
  words: Array.from({ length: 500 }, (_, n) => `w${1000 + n}`),
  pair: [1, 2n ** 60n],
  options: new Map([
    ['__proto__', 1],
    ['é', 2],
  ]),
  parts: [],
  born: 7,
};

describe.each(['open', 'connected'])('on a database that is %s', (kind) => {
  async function start() {
    const origin = await open({ schema });
    return kind === 'open' ? origin : connected((await serve(origin)).server.addresses[0], { schema });
  }

  test('values are written as they are read', async () => {
    const database = await start();
    const uuid = await database.transaction((tx) => tx.table('Item').insert(MESSY));
    const [row] = rowsOf(database);
    expect(row).toEqual({ ...MESSY, _uuid: uuid, _version: expect.any(String) });
    await database.transaction((tx) => tx.table('Item').update(uuid, row));
    expect(rowsOf(database)).toEqual([row]);
    const copy = await database.transaction((tx) => {
      const items = tx.table('Item');
      items.update(uuid.toUpperCase(), {
        ...row,
        name: 'first',
        tag: undefined,
        words: [...row.words, 'x', 'x'].slice(1),
      });
      return items.get(items.insert({ ...row, words: new Set(row.words) }));
    });
    expect(database.read((view) => view.table('Item').find(MESSY))).toMatchObject([{ ...MESSY, _uuid: copy._uuid }]);
    expect(database.read((view) => view.table('Item').get(uuid))).toMatchObject({
      tag: undefined,
      words: [...row.words.slice(1), 'x'],
    });
  });

  test('reads see the transaction’s own writes, and others do not', async () => {
    const database = await start();
    const [a, b] = await database.transaction((tx) => ['a', 'b'].map((name) => tx.table('Item').insert({ name })));
    const seen = await database.transaction((tx) => {
      const items = tx.table('Item');
      items.update(a, { name: 'z' });
      const c = items.insert({ name: 'a' });
      const deletions = [
        items.delete(b),
        items.delete(b),
        items.delete(items.insert({ name: 'gone' })),
        items.delete('x'),
      ];
      for (const { _uuid, n } of items) items.update(_uuid, { n: n + 1 });
      const names = Array.from(items, ({ name, n }) => name + n).sort();
      return [
        deletions,
        names,
        items.size,
        items.find({ name: 'a' })[0]._uuid === c,
        items.get(b),
        rowsOf(database).length,
      ];
    });
    expect(seen).toEqual([[true, false, true, false], ['a1', 'z1'], 2, true, undefined, 2]);
  });

  test.each([
    ['a value outside an enum', (t) => t('Item').insert({ tag: 'c' }), 'Item', 'tag'],
    ['too many elements', (t) => t('Item').insert({ pair: [1, 2, 3] }), 'Item', 'pair'],
    ['a NUL', (t) => t('Item').insert({ name: 'a\0' }), 'Item', 'name'],
    ['NaN', (t) => t('Item').insert({ real: Number.NaN }), 'Item', 'real'],
    ['65 bits', (t) => t('Item').insert({ n: 2n ** 63n }), 'Item', 'n'],
    ['a default that is forbidden', (t) => t('Part').insert({}), 'Part', 'size'],
    ['a change of an immutable column', (t, id) => t('Item').update(id, { born: 1 }), 'Item', 'born'],
    ['a duplicate', (t) => t('Item').insert({ name: 'old' }), 'Item', 'name'],
    ['a dangling reference', (t, id) => t('Item').update(id, { parts: [id] }), 'Item', 'parts'],
    [
      'a weak reference that cannot go',
      (t, id) => t('One').insert({ friend: id }) && t('Item').delete(id),
      'One',
      'friend',
    ],
    ['too many rows', (t, id) => [1, 2].map(() => t('One').insert({ friend: id })), 'One', undefined],
    ['an update of a missing row', (t) => t('Item').update(crypto.randomUUID(), { n: 1 }), 'Item', undefined],
  ])('%s is refused, with its table and column', async (_, write, table, column) => {
    const database = await start();
    const uuid = await database.transaction((tx) => tx.table('Item').insert({ name: 'old' }));
    const before = rowsOf(database);
    const error = await database
      .transaction((tx) => tx.table('Item').insert({ name: 'new' }) && write((name) => tx.table(name), uuid))
      .catch((error) => error);
    expect(error).toBeInstanceOf(OvsdbError);
    expect([error.table, error.column, rowsOf(database)]).toEqual([table, column, before]);
    expect(error.message).toContain(column ?? table);
  });

  test('a row that another has added since a search for it makes the function run again', async () => {
    const database = await start();
    const once = () =>
      database.transaction(
        (tx) => tx.table('Item').find({ n: 5 }).length || tx.table('Item').insert({ n: 5, name: crypto.randomUUID() }),
      );
    await Promise.all([once(), once(), once()]);
    expect(rowsOf(database)).toHaveLength(1);
  });

  test('writes to different columns of a row that was not read do not conflict', async () => {
    const database = await start();
    const uuid = await database.transaction((tx) => tx.table('Item').insert({}));
    let runs = 0;
    const set = (columns) => database.transaction((tx) => void (++runs && tx.table('Item').update(uuid, columns)));
    await Promise.all([set({ n: 1, flag: true }), set({ name: 'x', flag: false })]);
    expect([runs, rowsOf(database)]).toMatchObject([2, [{ n: 1, name: 'x', flag: false }]]);
  });

  test('if the function throws, or is asynchronous, nothing changes', async () => {
    const database = await start();
    const failure = new Error('mine');
    let kept;
    const throwing = (tx) => {
      kept = tx.table('Item');
      kept.insert({});
      throw failure;
    };
    await expect(database.transaction(throwing)).rejects.toBe(failure);
    await expect(database.transaction(async (tx) => tx.table('Item').insert({}))).rejects.toThrow('returned a promise');
    await expect(
      database.transaction((tx) => tx.table('Item').insert({}), { signal: AbortSignal.abort(failure) }),
    ).rejects.toBe(failure);
    for (const use of [() => kept.insert({}), () => kept.size, () => [...kept], () => kept.find({})])
      expect(use).toThrow('only inside the callback of transaction');
    expect(rowsOf(database)).toEqual([]);
  });
});

test.each([
  [(items) => items.insert({ n: '1' }), TypeError, 'table Item: column n must be a safe integer or a bigint, not "1"'],
  [(items) => items.insert({ n: 2 ** 53 }), TypeError, 'column n'],
  [(items) => items.insert({ tag: null }), TypeError, 'column tag must be a string, not null'],
  [(items) => items.insert({ options: { a: 1 } }), TypeError, 'column options must be a Map'],
  [(items) => items.insert({ words: 'ab' }), TypeError, 'column words must be an array'],
  [(items) => items.insert({ nmae: 'a' }), RangeError, 'table Item has no column "nmae"'],
  [(items) => items.insert([]), TypeError, 'an object of columns'],
  [(items) => items.update(items.insert({}), { words: undefined }), TypeError, 'column words'],
  [(items) => items.update(undefined, {}), TypeError, 'the UUID must be a string'],
  [(items) => items.find({}, { limit: -1 }), TypeError, 'the limit'],
  [(items) => items.find({}, { limt: 1 }), TypeError, 'no option "limt"'],
])('a mistake is named: %s', async (use, type, message) => {
  const error = await (await open({ schema })).transaction((tx) => use(tx.table('Item'))).catch((error) => error);
  expect([error.constructor, error.message]).toEqual([type, expect.stringContaining(message)]);
});

test('a transaction is stored, with `durable` or without', async () => {
  const file = newSandbox().path('db');
  const database = await open({ schema, file });
  const uuid = await database.transaction((tx) => tx.table('Item').insert(MESSY), { durable: true });
  await database.transaction((tx) => tx.table('Item').update(uuid, { words: MESSY.words.slice(1) }));
  await database.close();
  expect(rowsOf(await open({ schema, file }))).toMatchObject([{ ...MESSY, words: MESSY.words.slice(1) }]);
  await expect(database.transaction(() => {})).rejects.toMatchObject({ code: 'ERR_CLOSED' });
  expect(database.isConnected).toBe(false);
});

test('a defined schema is a frozen copy that is still JSON, and an invalid one is refused', () => {
  expect([JSON.stringify(schema), Object.isFrozen(schema.tables.Item.columns), Object.isFrozen(SCHEMA)]).toEqual([
    JSON.stringify(SCHEMA),
    true,
    false,
  ]);
  expect(() => defineSchema({ name: 'A', tables: { T: { columns: { c: { type: 'text' } } } } })).toThrow('column "c"');
  expect(() => defineSchema('{}')).toThrow(TypeError);
});

test('attaching with a defined schema checks that the database has its columns', async () => {
  const { heap } = await open({ schema });
  const wanting = (columns) => defineSchema({ name: 'Net', tables: { Item: { columns } } });
  expect(attachDatabase(heap, wanting({ n: { type: 'integer' } })).isConnected).toBe(true);
  expect(() => attachDatabase(heap, wanting({ m: { type: 'integer' } }))).toThrow('table Item has no column m');
  expect(() => attachDatabase(heap, wanting({ n: many('integer') }))).toThrow(
    'holds one integer, not a set of integer',
  );
  expect(() => attachDatabase(heap, SCHEMA)).toThrow('defineSchema');
});

test('an operation’s result names a column that was left at a forbidden default', async () => {
  const [result] = await (await open({ schema })).transact([{ op: 'insert', table: 'Part', row: {} }]);
  expect(result).toMatchObject({ error: 'constraint violation', table: 'Part', column: 'size' });
});

test('a server’s address or a folder is refused as the file, and nothing is created', async () => {
  const sandbox = newSandbox();
  mkdirSync(sandbox.path('folder'));
  for (const file of ['tcp:127.0.0.1:6640', 'unix:db.sock', 'pssl:1'])
    await expect(openDatabase(quietHeap(), { file, schema })).rejects.toThrow('Use connect');
  await expect(openDatabase(quietHeap(), { file: sandbox.path('folder'), schema })).rejects.toThrow('is a folder');
  expect(readdirSync(sandbox.folder)).toEqual(['folder']);
});
