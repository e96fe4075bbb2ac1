// How transactions share the committing thread: turns between clients, pauses, and limits.

import { SharedHeap } from 'shared-cuckoo';
import { openDatabase } from 'shared-cuckoo/ovsdb';
import { describe, expect, test } from 'vitest';
import { AppendConflict, NO_LOG } from '../../../dist/ovsdb/engine/log.js';
import {
  commit,
  errorOf,
  insert,
  items,
  mutate,
  NET,
  named,
  namesIn,
  newSandbox,
  open,
  remove,
  select,
  serve,
  update,
} from '../../support/ovsdb.js';
import { engineClient, engineOf, useStepClock } from '../../support/ovsdb-work.js';

const ROWS = 200;
const increment = mutate([], ['n', '+=', 1]);
const checkAll = { op: 'wait', table: 'Item', where: [], columns: ['n'], until: '==', rows: [{ n: 0 }] };
const turn = () => new Promise(setImmediate);
const sumIn = (database) => database.read((view) => [...view.table('Item')].reduce((sum, { n }) => sum + n, 0));

/** A database in which a transaction on all rows takes many time slices. */
async function start(options) {
  const database = await open(options);
  await commit(
    database,
    items(ROWS, () => ({ n: 0 })),
  );
  useStepClock();
  return database;
}

/** Resolves once a paused transaction has staged some of its writes. */
async function partlyStaged(database) {
  const { history } = engineOf(database).committer;
  for (const { written } = history; history.written === written; ) await turn();
  expect(engineOf(database).pendingBatch).toBeDefined();
}

describe('turns', () => {
  test.each([
    ['writes', update([['n', '>=', 0]], {})],
    ['only reads', checkAll],
  ])('a client need not wait for another’s pipeline that %s', async (_, operation) => {
    const { client, connect } = await serve(await start());
    const other = await connect();
    let answered = 0;
    const pipeline = Array.from({ length: 30 }, () => client.call('transact', 'Net', operation).then(() => answered++));
    await pipeline[0];
    await other.call('transact', 'Net', update(named('item0'), { tag: 1 }));
    expect(answered).toBeLessThan(10);
    await Promise.all(pipeline);
  });

  test('clients get equal time, and not equal numbers of transactions', async () => {
    const database = await start();
    const [heavy, light] = [engineClient(database), engineClient(database)];
    const order = [];
    await Promise.all([
      ...Array.from({ length: 3 }, () => heavy(increment).then(() => order.push('heavy'))),
      ...Array.from({ length: 20 }, () => light(update(named('item0'), {})).then(() => order.push('light'))),
    ]);
    expect(order).toEqual(['heavy', ...Array(20).fill('light'), 'heavy', 'heavy']);
  });

  test.each([
    ['a conflict', new AppendConflict()],
    ['a refusal', new Error('no room')],
  ])('each client’s transactions stay in order when %s undoes their batch', async (_, error) => {
    const database = await open();
    await commit(database, insert({ name: 'a' }), insert({ name: 'b' }));
    useStepClock(0.2);
    let [appends, undone] = [0, 0];
    engineOf(database).log = {
      ...NO_LOG,
      async append(commits) {
        if (commits.length === 1 || appends++ % 2 === 1) return;
        undone++;
        throw error;
      },
    };
    const results = ['a', 'b'].flatMap((name) => {
      const transact = engineClient(database);
      return Array.from({ length: 40 }, (_, n) => transact(update([...named(name), ['n', '==', n]], { n: n + 1 })));
    });
    expect(await Promise.all(results)).toEqual(Array(80).fill([{ count: 1 }]));
    expect(undone).toBeGreaterThan(1);
  });
});

describe('a paused transaction', () => {
  test('is invisible to reads and new monitors, which go on meanwhile, until all of it commits', async () => {
    const database = await start();
    const done = engineClient(database)(increment);
    await partlyStaged(database);
    engineOf(database).committer.purge();
    const read = engineClient(database, undefined, 'readNow')(select([['n', '==', 0]], ['name']));
    const updates = database.monitor({ Item: { columns: ['n'] } });
    const values = async () => Object.values((await updates.next()).value.Item).map((change) => change.new.n);
    expect([sumIn(database), await values()]).toEqual([0, Array(ROWS).fill(0)]);
    expect([await done, await values()]).toEqual([[{ count: ROWS }], Array(ROWS).fill(1)]);
    expect((await read)[0].rows).toHaveLength(ROWS);
  });

  test.each([
    ['compaction', (database) => database.compact()],
    ['conversion', (database) => database.convert({ ...NET, version: '2.0.0' })],
    ['closing', (database) => database.close()],
  ])('is kept whole by a %s that starts meanwhile', async (_, act) => {
    const file = newSandbox().path('net.db');
    const database = await start({ file });
    const done = engineClient(database)(increment);
    await partlyStaged(database);
    await act(database);
    expect(await done).toEqual([{ count: ROWS }]);
    await database.close();
    expect(sumIn(await open({ file, schema: undefined }))).toBe(ROWS);
  });

  test('leaves nothing in the file if its thread detaches from the heap', async () => {
    const file = newSandbox().path('net.db');
    const heap = SharedHeap.create();
    const database = await openDatabase(heap, { schema: NET, file });
    await commit(
      database,
      items(ROWS, () => ({ n: 0 })),
    );
    useStepClock();
    const done = engineClient(database)(increment);
    await partlyStaged(database);
    const read = engineClient(database, undefined, 'readNow')(checkAll);
    heap.detach();
    await expect(database.close()).rejects.toMatchObject({ code: 'ERR_CLOSED' });
    expect([errorOf(await done), errorOf(await read)]).toEqual(['internal error', 'internal error']);
    expect(sumIn(await open({ file, schema: undefined }))).toBe(0);
  });

  test('that only reads keeps its view while others commit and purge', async () => {
    const database = await start();
    const order = [];
    const read = engineClient(database, undefined, 'readNow')(Array(5).fill(select([['n', '>=', 0]], ['name'])));
    read.then(() => order.push('read'));
    await engineClient(database)(remove(named('item0')));
    order.push('write');
    expect((await read).map(({ rows }) => rows?.length)).toEqual(Array(5).fill(ROWS));
    expect(order).toEqual(['write', 'read']);
  });

  test('that only reads finishes before the database closes, unless its client has limits', async () => {
    const database = await start();
    const own = database.transact([checkAll]);
    const limited = engineClient(database, { bytes: 2 ** 30, milliseconds: 1000 }, 'readNow')(checkAll);
    await database.close();
    expect([await own, await limited]).toEqual([[{}], undefined]);
  });
});

describe('limits', () => {
  test.each([
    ['inserts', items(1000, (n) => ({ name: `new${n}` }))],
    ['a large value in many rows', [update([], { note: 'x'.repeat(10_000) })]],
    ['selected rows', Array(10).fill(select())],
  ])('a transaction may not take too much memory with %s', async (_, operations) => {
    const database = await start();
    const transact = engineClient(database, { bytes: 400_000, milliseconds: Number.POSITIVE_INFINITY });
    expect(errorOf(await transact(increment, operations))).toBe('resources exhausted');
    expect([sumIn(database), await transact(increment)]).toEqual([0, [{ count: ROWS }]]);
  });

  test('a transaction may outlast its time only while nobody else waits', async () => {
    const database = await start();
    const transact = engineClient(database, { bytes: 2 ** 30, milliseconds: 50 });
    expect(await Promise.all([transact(increment), transact(increment)])).toEqual(Array(2).fill([{ count: ROWS }]));
    const [slow] = await Promise.all([transact(increment), engineClient(database)(insert({ name: 'other' }))]);
    expect([errorOf(slow), sumIn(database), namesIn(database).length]).toEqual([
      'resources exhausted',
      2 * ROWS,
      ROWS + 1,
    ]);
    const [last] = await Promise.all([transact(increment), database.close()]);
    expect(errorOf(last)).toBe('resources exhausted');
  });
});
