// Strings too long for V8 to hash by their characters.

import { expect, test } from 'vitest';
import { StringMap } from '../../../dist/ovsdb/values/string-map.js';
import { commit, errorOf, items, open, select, serve } from '../../support/ovsdb.js';
import { randomInts, seed } from '../../support/random.js';

const LONGEST_HASHED = 16_383;
const long = (n) => String(n).padStart(17_000, 'x');

test('a StringMap behaves as a Map does, with keys on both sides of the limit', () => {
  const random = randomInts(seed);
  const [map, model] = [new StringMap(), new Map()];
  for (let step = 0; step < 500; step++) {
    const key = String(random(6)).padStart([1, LONGEST_HASHED, LONGEST_HASHED + 1][random(3)], 'é');
    const method = random(2) ? 'set' : 'delete';
    expect([map.get(key), map.has(key)]).toEqual([model.get(key), model.has(key)]);
    for (const each of [map, model]) each[method](key, step);
    expect([map.size, ...map.values()]).toEqual([model.size, ...model.values()]);
  }
  expect(map.keys()).toEqual([...model.keys()]);
});

/** Counts the long strings that become keys of plain maps and sets during `work`. Each makes the next one slower. */
async function countLongKeys(work) {
  const [{ set }, { add }] = [Map.prototype, Set.prototype];
  let count = 0;
  const counting = (method) =>
    function (key, value) {
      if (typeof key === 'string' && key.length > LONGEST_HASHED) count++;
      return method.call(this, key, value);
    };
  Map.prototype.set = counting(set);
  Set.prototype.add = counting(add);
  try {
    await work();
  } finally {
    Map.prototype.set = set;
    Set.prototype.add = add;
  }
  return count;
}

test('no operation or monitor makes a long value the key of a plain map', async () => {
  const database = await open();
  const { client } = await serve(database);
  const inserts = items(10, (n) => ({ name: long(n), words: long(n) }));
  const rows = inserts.map(({ row: { name } }) => ({ name }));
  const where = rows.flatMap(({ name }) => [
    ['name', '==', name],
    ['words', 'includes', name],
    ['words', '==', name],
  ]);
  const count = await countLongKeys(async () => {
    await client.call('monitor_cond', 'Net', 'm', { Item: [{ columns: ['n'], where }] });
    const results = await commit(
      database,
      inserts.map((operation, n) => ({ ...operation, 'uuid-name': long(n) })),
      { op: 'wait', table: 'Item', where: [], columns: ['name'], until: '==', rows, timeout: 0 },
      select([['name', '==', long(3)]], ['n']),
      select([], ['name']),
    );
    expect([results.at(-2).rows, results.at(-1).rows.length]).toEqual([[{ n: 3 }], 10]);
    expect(errorOf(await database.transact([inserts[0]]))).toBe('constraint violation');
    expect(Object.keys((await client.news())[0][2].Item)).toHaveLength(10);
  });
  expect(count).toBe(0);
});
