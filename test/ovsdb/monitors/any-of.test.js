// The work that a condition with many clauses costs.

import { expect, test } from 'vitest';
import { AnyOf } from '../../../dist/ovsdb/monitors/any-of.js';
import { ColumnType } from '../../../dist/ovsdb/values/cell.js';
import { commit, items, named, open, serve, update } from '../../support/ovsdb.js';
import { spyOnMethod } from '../../support/ovsdb-work.js';

const ROWS = 300;
const includes = (n) => ['words', 'includes', `w${n}`];
const clauses = (count) => Array.from({ length: count }, (_, n) => includes(n));

async function start() {
  const database = await open();
  await commit(
    database,
    items(ROWS, (n) => ({ words: new Set([`w${n}`, 'common']) })),
  );
  return { database, ...(await serve(database)) };
}

test('a change of conditions tests all rows only against the clauses that differ', async () => {
  const { client } = await start();
  const searches = spyOnMethod(ColumnType, 'countCommon');
  await client.call('monitor_cond', 'Net', 'm', { Item: [{ columns: ['n'], where: clauses(200) }] });
  expect(searches.mock.calls.length).toBeLessThanOrEqual(ROWS);
  const matches = spyOnMethod(AnyOf, 'matches');
  await client.call('monitor_cond_change', 'm', 'm', { Item: [{ where: clauses(201).slice(1) }] });
  const [[, , { Item }]] = await client.news();
  expect(new Set(Object.values(Item))).toEqual(new Set([{ delete: null }, { insert: { n: 200 } }]));
  // Each of the two rows is tested against the old condition and the new.
  expect(matches.mock.contexts.filter(({ clauseCount }) => clauseCount > 2)).toHaveLength(4);
});

test('a commit is tested only against the monitors that name one of its row’s elements', async () => {
  const { database, client } = await start();
  for (let n = 0; n < 50; n++) {
    await client.call('monitor_cond', 'Net', n, { Item: [{ columns: ['n'], where: [includes(n), includes(n + 50)] }] });
  }
  const matches = spyOnMethod(AnyOf, 'matches');
  await commit(database, update(named('item57'), { n: -1 }));
  expect((await client.news()).map(([, id]) => id)).toEqual([7]);
  expect(new Set(matches.mock.contexts).size).toBe(1);
});
