// Work on a row reads only those chunks of its large sets that it needs.

import { expect, test } from 'vitest';
import { ChunkStore } from '../../../dist/ovsdb/rows/chunk-store.js';
import { commit, insert, mutate, named, open, select, serve, update } from '../../support/ovsdb.js';
import { forgetChunks, spyOnMethod } from '../../support/ovsdb-work.js';

test('touching a row does not read its large sets, and changing an element reads few chunks', async () => {
  const database = await open();
  const words = Array.from({ length: 6400 }, (_, n) => `w${n}`);
  await commit(database, insert({ name: 'wide', words: ['set', words] }));
  const { client } = await serve(database);
  await client.call('monitor_cond', 'Net', 'm', { Item: [{ columns: ['n', 'words'], select: { initial: false } }] });
  // The thread must not still have the 100 chunks from when it wrote them.
  await forgetChunks(database);
  const loads = spyOnMethod(ChunkStore, 'load');
  await commit(database, update(named('wide'), { n: 1 }), select([], ['name']));
  await client.call('transact', 'Net', select([], ['name', 'n']));
  expect(loads).not.toHaveBeenCalled();
  await commit(database, mutate(named('wide'), ['words', 'insert', 'w3000a']));
  expect(loads.mock.calls.length).toBeGreaterThan(0);
  expect(loads.mock.calls.length).toBeLessThan(12);
  expect((await client.news()).slice(-2).map(([, , { Item }]) => Object.values(Item))).toEqual([
    [{ modify: { n: 1 } }],
    [{ modify: { words: 'w3000a' } }],
  ]);
});
