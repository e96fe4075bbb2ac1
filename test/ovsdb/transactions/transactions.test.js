// Transactions through the embedded API: values, conditions, mutations, indexes, references, `wait` and conversion.

import { describe, expect, test } from 'vitest';
import {
  commit,
  errorOf,
  insert,
  items,
  many,
  mutate,
  NET,
  named,
  namesIn,
  open,
  optional,
  ref,
  remove,
  select,
  update,
  waitFor,
} from '../../support/ovsdb.js';
import { randomInts, seed } from '../../support/random.js';

const MAX = 2n ** 63n - 1n;
const part = (name, row) => ({ op: 'insert', table: 'Part', 'uuid-name': name, row: { name, ...row } });
const to = (name) => ['named-uuid', name];
const rowOf = (database, name) => database.read((view) => view.table('Item').find({ name })[0]);
const single = (columns, more) => ({ name: 'D', tables: { Item: { columns, ...more } } });

describe('values', () => {
  test('come back exactly, with sets sorted by UTF-8 and singletons bare', async () => {
    const database = await open();
    const words = ['😀', '\uffff', '__proto__', '', '"\\\n'];
    const row = {
      name: '@x',
      n: -MAX - 1n,
      real: 0.1 + 0.2,
      tag: ['set', [MAX]],
      words: new Set(words),
      options: new Map([['__proto__', 'x']]),
    };
    const [, { rows }] = await commit(database, insert(row), select([], Object.keys(row)));
    const sorted = ['', '"\\\n', '__proto__', '\uffff', '😀'];
    expect(rows).toEqual([{ ...row, tag: MAX, words: ['set', sorted], options: ['map', [['__proto__', 'x']]] }]);
    expect(rowOf(database, '@x')).toMatchObject({ ...row, tag: MAX, words: sorted, parts: [], note: '' });
  });

  test.each([5e-324, Number.MAX_VALUE, 2 ** 62, 1e21])('the real %s keeps its digits', async (real) => {
    const database = await open();
    await commit(database, insert({ name: 'a', real }));
    expect(database.read((view) => view.table('Item').find({ real })[0].real)).toBe(real);
  });

  test.each([
    [{ n: 1.5 }, 'syntax error'],
    [{ n: MAX + 1n }, 'syntax error'],
    [{ name: 'a\0' }, 'constraint violation'],
    [{ name: '\ud800' }, 'constraint violation'],
    [{ words: ['set', ['a', 'a']] }, 'ovsdb error'],
    [{ tag: ['set', [1, 2]] }, 'syntax error'],
    [{ toString: 1 }, 'unknown column'],
  ])('%o is a %s', async (row, error) => {
    expect(errorOf(await (await open()).transact([insert(row)]))).toBe(error);
  });

  test('constraints hold for defaults and mutations too, and lengths count code points', async () => {
    const short = { type: { key: { type: 'string', minLength: 1, maxLength: 2 } } };
    const schema = single(
      { name: short, n: { type: { key: { type: 'integer', maxInteger: 3 } } }, id: { type: 'real', mutable: false } },
      { maxRows: 2 },
    );
    const database = await open({ schema });
    await commit(database, insert({ name: '😀😀' }));
    const broken = [
      [insert({})],
      [insert({ name: 'abc' })],
      [mutate([], ['n', '+=', 4])],
      [update([], { id: 1 })],
      [insert({ name: 'a' }), insert({ name: 'b' })],
    ];
    for (const operations of broken) expect(errorOf(await database.transact(operations))).toBe('constraint violation');
    expect(namesIn(database)).toEqual(['😀😀']);
  });
});

test.each([
  [-7, '/=', 2, -3],
  [-7, '%=', 2, -1],
  [-7, '*=', 0, 0],
  [2 ** 53 - 1, '+=', 2, 2n ** 53n + 1n],
  [2n ** 53n, '-=', 1, 2 ** 53 - 1],
  [MAX, '+=', 1, 'range error'],
  [-MAX - 1n, '/=', -1, 'range error'],
  [1, '%=', 0, 'domain error'],
])('%s %s %s is %s', async (n, mutator, operand, expected) => {
  const results = await (await open()).transact([
    insert({ n }),
    mutate([], ['n', mutator, operand]),
    select([], ['n']),
  ]);
  expect(errorOf(results) ?? results[2].rows[0].n).toBe(expected);
});

test.each([
  [[['n', '<', 2]], [0, 1]],
  [
    [
      ['n', '>=', 1],
      ['n', '!=', 2],
    ],
    [1, 3],
  ],
  [[['tag', '>', 0]], [1, 3]],
  [[['tag', '==', ['set', []]]], [0, 2]],
  [[['words', 'includes', ['set', ['all', 'w2']]]], [2]],
  [[['words', 'excludes', ['set', ['w1', 'w2']]]], [0, 3]],
  [[['options', 'includes', ['map', [['k', 'v1']]]]], [1]],
  [[true, ['name', '==', 'item3']], [3]],
  [[false], []],
])('the condition %j finds %j', async (where, expected) => {
  const database = await open();
  await commit(
    database,
    items(4, (n) => ({
      tag: new Set(n % 2 ? [n] : []),
      words: new Set(['all', `w${n}`]),
      options: new Map([['k', `v${n}`]]),
    })),
  );
  const [{ rows }] = await commit(database, { ...select(where, ['n']), sort: ['n'] });
  expect(rows.map(({ n }) => n)).toEqual(expected);
});

test('a select merges equal rows, and sees its own transaction through an index or a scan', async () => {
  const database = await open();
  await commit(
    database,
    items(3, () => ({ tag: 1 })),
  );
  const found = (where) => select(where, ['n']);
  const rename = (from, name) => update(named(from), { name });
  const results = await commit(
    database,
    select([], ['tag']),
    rename('item0', 'a'),
    found(named('item0')),
    rename('a', 'b'),
    found(named('b')),
    remove(named('item1')),
    found([['n', '>', 0]]),
  );
  expect(results.flatMap(({ rows }) => (rows ? [rows] : []))).toEqual([[{ tag: 1 }], [], [{ n: 0 }], [{ n: 2 }]]);
});

test('a failure undoes all; later operations give null, and a failed commit adds an element', async () => {
  const database = await open();
  const aborted = await database.transact([insert({ name: 'a' }), { op: 'abort' }, select()]);
  expect(aborted).toMatchObject([{ uuid: expect.anything() }, { error: 'aborted' }, null]);
  expect(await database.transact([insert({}), insert({})])).toMatchObject([{}, {}, { error: 'constraint violation' }]);
  expect(namesIn(database)).toEqual([]);
});

test('index values can swap, and long ones that start alike stay apart', async () => {
  const database = await open();
  const [a, b] = ['a', 'b'].map((end) => 'x'.repeat(100_000) + end);
  await commit(database, insert({ name: a, n: 1 }), insert({ name: b, n: 2 }));
  await commit(database, update([['n', '==', 1]], { name: b }), update([['n', '==', 2]], { name: a }));
  expect([rowOf(database, a).n, rowOf(database, b).n]).toEqual([2, 1]);
  expect(errorOf(await database.transact([insert({ name: a })]))).toBe('constraint violation');
});

test('_version changes only when the row does', async () => {
  const database = await open();
  await commit(database, insert({ name: 'a' }));
  const { _version } = rowOf(database, 'a');
  await commit(
    database,
    mutate([], ['n', '+=', 1], ['n', '-=', 1], ['friends', 'insert', ['uuid', crypto.randomUUID()]]),
  );
  expect(rowOf(database, 'a')._version).toBe(_version);
  await commit(database, update([], { n: 1 }));
  expect(rowOf(database, 'a')._version).not.toBe(_version);
});

describe('references', () => {
  test('keep rows alive in chains and cycles, but not by themselves', async () => {
    const database = await open();
    const chain = Array.from({ length: 20_000 }, (_, n) => part(`c${n}`, n ? { next: to(`c${n - 1}`) } : {}));
    const loose = [
      part('self', { next: to('self') }),
      part('x', { next: to('y') }),
      part('y', { next: to('x') }),
      part('none'),
    ];
    await commit(database, insert({ parts: to('c19999') }), chain, loose);
    expect(namesIn(database, 'Part')).toHaveLength(20_002);
    await commit(database, remove());
    expect(namesIn(database, 'Part')).toEqual(['x', 'y']);
  });

  test('that are strong must lead somewhere', async () => {
    const database = await open();
    const uuid = crypto.randomUUID();
    await commit(database, insert({ parts: to('__proto__') }), { ...part('__proto__'), uuid });
    expect(rowOf(database, '').parts).toEqual([uuid]);
    for (const operation of [{ op: 'delete', table: 'Part', where: [] }, insert({ name: 'b', parts: to('never') })]) {
      expect(errorOf(await database.transact([operation]))).toBe('referential integrity violation');
    }
  });

  test('that are weak go with their row, unless the column would be empty', async () => {
    const database = await open({
      schema: single({
        name: { type: 'string' },
        boss: { type: { key: ref('Item', 'weak') } },
        seen: many('string', ref('Item', 'weak')),
      }),
    });
    const row = (name, more) => insert({ name, boss: to('a'), ...more }, { 'uuid-name': name });
    await commit(
      database,
      row('a'),
      row('b'),
      row('c', {
        seen: new Map([
          ['x', to('b')],
          ['y', to('b')],
          ['z', to('c')],
        ]),
      }),
    );
    await commit(database, remove(named('b')));
    expect([...rowOf(database, 'c').seen.keys()]).toEqual(['z']);
    expect(errorOf(await database.transact([remove(named('a'))]))).toBe('constraint violation');
  });

  test('a pair that loses its weak side lets go of its strong one', async () => {
    const Item = {
      isRoot: true,
      columns: {
        name: { type: 'string' },
        pairs: many(ref('Item', 'weak'), ref('Part')),
        pet: optional(ref('Part', 'weak')),
      },
    };
    const database = await open({ schema: { ...NET, tables: { ...NET.tables, Item } } });
    await commit(
      database,
      insert({ name: 'a' }, { 'uuid-name': 'a' }),
      part('p'),
      insert({ name: 'b', pairs: new Map([[to('a'), to('p')]]), pet: to('p') }),
    );
    await commit(database, remove(named('a')));
    expect([namesIn(database, 'Part'), rowOf(database, 'b').pet]).toEqual([[], undefined]);
  });
});

test('a large map agrees with a Map as it grows and shrinks, and so does a monitor of it', async () => {
  const random = randomInts(seed);
  const database = await open();
  await commit(database, insert({}));
  const model = new Map();
  const updates = database.monitor({ Item: {} });
  await updates.next();
  for (let step = 0; step < 300; step++) {
    const keys = new Set(Array.from({ length: [1, 5, 400][random(3)] }, () => `k${random(1200)}`));
    const inserts = random(100) < (step < 120 ? 80 : 8);
    const pairs = new Map(Array.from(keys, (key) => [key, `${step}`]));
    await commit(
      database,
      mutate([], ['options', ...(inserts ? ['insert', pairs] : ['delete', keys])], ['n', '+=', 1]),
    );
    for (const key of keys) inserts ? model.set(key, model.get(key) ?? `${step}`) : model.delete(key);
    const sorted = String([...model].sort(([a], [b]) => (a < b ? -1 : 1)));
    expect(String([...rowOf(database, '').options])).toBe(sorted);
    expect(String([...Object.values((await updates.next()).value.Item)[0].new.options])).toBe(sorted);
    expect(database.read((view) => view.table('Item').find({ options: model }))).toHaveLength(1);
  }
});

describe('wait', () => {
  test('blocks only its own transaction, until it holds', async () => {
    const database = await open();
    const waiting = commit(database, insert({ name: 'second' }), waitFor('first'));
    await commit(database, insert({ name: 'other' }));
    expect(namesIn(database)).toEqual(['other']);
    await commit(database, insert({ name: 'first' }));
    await waiting;
    expect(namesIn(database)).toEqual(['first', 'other', 'second']);
  });

  test('times out, or ends on abort or close, with nothing changed', async () => {
    const database = await open();
    const operations = (timeout) => [insert({}), waitFor('never', { timeout })];
    for (const timeout of [0, 20]) expect(errorOf(await database.transact(operations(timeout)))).toBe('timed out');
    await expect(database.transact(operations(MAX), { signal: AbortSignal.timeout(20) })).rejects.toMatchObject({
      name: 'TimeoutError',
    });
    expect(namesIn(database)).toEqual([]);
    await Promise.all([
      expect(database.transact(operations())).rejects.toMatchObject({ code: 'ERR_CLOSED' }),
      database.close(),
    ]);
  });
});

test('convert keeps what both schemas have, applies the new one in full, or changes nothing', async () => {
  const database = await open();
  await commit(
    database,
    items(2, (n) => ({ parts: to(`p${n}`) })),
    part('p0'),
    part('p1'),
  );
  const changed = (columns, indexes) => ({
    ...NET,
    tables: { ...NET.tables, Item: { isRoot: true, columns, indexes } },
  });
  await expect(database.convert(changed({ n: { type: 'string' } }))).rejects.toThrow(/table Item, row .*, column n/);
  await expect(database.convert(changed({ extra: { type: 'string' } }, [['extra']]))).rejects.toThrow(
    'identical values',
  );
  await expect(database.convert({ ...NET, name: 'Other' })).rejects.toThrow('not Net');
  expect(namesIn(database, 'Part')).toEqual(['p0', 'p1']);
  await database.convert(changed({ name: { type: 'string' }, n: many('real'), extra: { type: 'boolean' } }));
  expect([rowOf(database, 'item1'), namesIn(database, 'Part')]).toMatchObject([{ n: [1], extra: false }, []]);
});

test('a number beyond 2^53 is stored as the integer that it is', async () => {
  const database = await open();
  await commit(database, insert({ name: 'a', n: 2 ** 62 }), insert({ name: 'b', n: -1e18 - 128 }));
  expect([rowOf(database, 'a').n, rowOf(database, 'b').n]).toEqual([2n ** 62n, -(10n ** 18n) - 128n]);
});

describe('the error for a bad value in a row', () => {
  const schema = single({
    tags: many('string'),
    pairs: many('string', 'string'),
    n: { type: { key: { type: 'integer', maxInteger: 3 } } },
    id: { type: 'uuid' },
  });
  const errorsFor = async (row) => {
    const database = await open({ schema });
    const operations = [insert(row), update([], row), waitFor('', { where: [], columns: [], rows: [row] })];
    return Promise.all(operations.map(async (operation) => (await database.transact([operation]))[0]));
  };

  test.each([
    ['tags', ['a', 'b'], 'expected ["set", [...]]', '["a","b"]'],
    ['tags', ['set', [1]], 'expected a string', '1'],
    ['pairs', 'a', 'expected ["map", [...]]', '"a"'],
    ['pairs', ['map', ['a']], 'expected [key, value]', '"a"'],
    ['n', 1.5, 'expected a 64-bit integer', '1.5'],
    ['id', 'a', 'expected ["uuid", "00000000-0000-0000-0000-000000000000"] or the like', '"a"'],
  ])('names the column %s if %j has the wrong type', async (column, value, message, syntax) => {
    const error = {
      error: 'syntax error',
      details: `table Item, column ${column}: ${message}`,
      syntax,
      table: 'Item',
      column,
    };
    expect(await errorsFor({ [column]: value })).toEqual([error, error, error]);
  });

  test.each([
    [{ n: 4 }, '4 is greater than maximum allowed value 3'],
    [{ id: ['named-uuid', '1'] }, 'named-uuid string is not a valid <id>'],
    [{ tags: ['set', ['a', 'a']] }, 'a set has the same element twice'],
  ])('names the column for %j, which has the right type', async (row, details) => {
    const error = { details, table: 'Item', column: Object.keys(row)[0] };
    expect(await errorsFor(row)).toMatchObject([error, error, error]);
  });

  test('is a rejection that names the column if the value is undefined', async () => {
    const database = await open({ schema });
    await expect(database.transact([update([], { tags: undefined })])).rejects.toThrow('undefined for "tags"');
  });
});

test('a new column’s default, which it refuses, does not block the next conversion', async () => {
  const name = { type: 'string' };
  const least = (minInteger) => ({ type: { key: { type: 'integer', minInteger } } });
  const database = await open({ schema: single({ name, old: least(0) }) });
  await commit(database, insert({ name: 'a' }));
  await database.convert(single({ name, old: least(0), n: least(1) }));
  await database.convert(database.schema);
  expect(rowOf(database, 'a').n).toBe(0);
  await expect(database.convert(single({ name, old: least(1) }))).rejects.toThrow('column old');
});
