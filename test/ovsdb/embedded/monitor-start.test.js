// A monitor starts at the call that creates it.

import { expect, test, vi } from 'vitest';
import { RequestClient } from '../../../dist/ovsdb/embedded/rpc/request-client.js';
import { commit, insert, named, open, remove, update } from '../../support/ovsdb.js';

const namesOf = ({ Item = {} }) =>
  Object.values(Item)
    .map((change) => `${change.old?.name}>${change.new?.name}`)
    .sort();

test.each([
  [true, false],
  [false, false],
  [true, true],
  [false, true],
])('it misses no commit, with initial: %s, and a request that arrives late: %s', async (initial, isLate) => {
  const database = await open();
  await commit(
    database,
    ['a', 'b', 'c'].map((name) => insert({ name })),
  );
  const requestClient = RequestClient.of(database.heap, 'Net');
  const direct = vi.spyOn(requestClient, 'direct');
  // A worker's request reaches the committing thread only after whatever that is committing.
  if (isLate) direct.mockImplementationOnce(() => {});
  const updates = database.monitor({ Item: { where: [['n', '==', 0]], select: { initial } } });
  await commit(
    database,
    remove(named('a')),
    update(named('b'), { name: 'B' }),
    insert({ name: 'd' }),
    insert({ n: 1 }),
  );
  if (isLate) requestClient.direct(direct.mock.calls[0][0]);
  expect(namesOf((await updates.next()).value)).toEqual(initial ? ['undefined>a', 'undefined>b', 'undefined>c'] : []);
  expect(namesOf((await updates.next()).value)).toEqual(['a>undefined', 'b>B', 'undefined>d']);
  await commit(database, remove(named('c')));
  expect(namesOf((await updates.next()).value)).toEqual(['c>undefined']);
});
