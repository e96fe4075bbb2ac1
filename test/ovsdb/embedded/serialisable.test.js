// Racing transactions are serialisable, and all get through.

import { setTimeout as sleep } from 'node:timers/promises';
import { attachDatabase } from 'shared-cuckoo/ovsdb';
import { expect, onTestFinished, test } from 'vitest';
import { instances } from '../../../dist/ovsdb/embedded/open-handle.js';
import { connected, open, serve } from '../../support/ovsdb.js';
import { cellsIn, checkSerial, runRandomTransactions, SERIAL, SERIAL_INDEXES } from '../../support/ovsdb-serial.js';
import { randomInts, seed } from '../../support/random.js';
import { newSignals, race, reached, signal, spawn, times } from '../../support/workers.js';

function orderOfCommits(database) {
  const order = [];
  instances.get(database).engine.observers.add({
    onCommit({ changes }) {
      for (const [table, rows] of changes)
        if (table.name === 'Mark') for (const { after } of rows.values()) order.push(JSON.parse(after[2]));
    },
  });
  return order;
}

async function randomWorker({ heap, load, random, index, name }) {
  const { attachDatabase } = await load('shared-cuckoo/ovsdb');
  const { runRandomTransactions, SERIAL } = await load('./ovsdb-serial.js');
  return runRandomTransactions(attachDatabase(heap, SERIAL), `${name}${index}`, 120, random);
}

test.each([
  ['workers', 0],
  ['workers, clients and the clients’ workers', 2],
])('the history of racing %s fits a serial model', async (_, clientCount) => {
  const database = await open({ schema: SERIAL, secondaryIndexes: SERIAL_INDEXES });
  const order = orderOfCommits(database);
  const { server } = await serve(database);
  const options = { schema: SERIAL, secondaryIndexes: SERIAL_INDEXES };
  const clients = await Promise.all(times(clientCount).map(() => connected(server.addresses[0], options)));
  const results = await Promise.all([
    race(database.heap, times(2, randomWorker), { name: 'worker' }),
    ...clients.map(({ heap }, n) => race(heap, [randomWorker], { name: `client${n}worker` })),
    ...[database, ...clients].map((one, n) => runRandomTransactions(one, `main${n}`, 120, randomInts(seed + n))),
  ]).then((all) => all.flat());
  const rows = checkSerial(order, Object.assign({}, ...results.map(({ notes }) => notes)));
  for (const one of [database, ...clients]) {
    await one.transaction(() => {});
    expect(cellsIn(one)).toEqual(rows);
  }
  expect(results.reduce((sum, { runs }) => sum + runs, 0)).toBeGreaterThan(order.length);
});

const increment = (tx) => {
  const [{ _uuid, n }] = tx.table('Cell');
  tx.table('Cell').update(_uuid, { n: n + 1 });
  return n;
};

async function withCounter() {
  const database = await open({ schema: SERIAL });
  await database.transaction((tx) => tx.table('Cell').insert({}));
  return database;
}

test.each(['local', 'connected'])(
  '500 increments at once on a %s database all count, in few runs each',
  async (kind) => {
    const local = await withCounter();
    const database =
      kind === 'local' ? local : await connected((await serve(local)).server.addresses[0], { schema: SERIAL });
    let runs = 0;
    const seen = await Promise.all(times(500).map(() => database.transaction((tx) => ++runs && increment(tx))));
    expect(seen.sort((a, b) => a - b)).toEqual([...times(500).keys()]);
    expect(runs).toBeLessThanOrEqual(4 * 500);
  },
);

test.each(['another thread', 'another client'])(
  'a slow transaction gets through beside %s that never pauses',
  async (kind) => {
    const database = await withCounter();
    const address = kind === 'another client' && (await serve(database)).server.addresses[0];
    const [quick, slow] = address
      ? await Promise.all(times(2).map(() => connected(address, { schema: SERIAL })))
      : [database, database];
    const worker = spawn(slow.heap, async ({ heap, load, sleep }) => {
      let runs = 0;
      await (await load('shared-cuckoo/ovsdb')).attachDatabase(heap, 'Serial').transaction((tx) => {
        const [{ _uuid, n }] = tx.table('Cell');
        runs++;
        sleep(60);
        tx.table('Cell').update(_uuid, { n: n + 1 });
      });
      return runs;
    });
    let [runs, count] = [undefined, 0];
    const ended = worker.result.then((result) => {
      runs = result;
    });
    for (; runs === undefined; count++) await quick.transaction(increment);
    await ended;
    expect([runs > 1, cellsIn(database)[0].n]).toEqual([true, count + 1]);
  },
);

/** A worker whose transaction hangs as soon as it has a turn, which is in its fourth run. */
async function hangingInItsTurn(database) {
  const signals = newSignals();
  const worker = spawn(
    database.heap,
    async ({ heap, load, signal, waitFor, signals }) => {
      let runs = 0;
      return (await load('shared-cuckoo/ovsdb')).attachDatabase(heap, 'Serial').transaction((tx) => {
        const [{ _uuid, n }] = tx.table('Cell');
        signal(signals, 0);
        waitFor(signals, 1, Math.min(++runs, 4));
        tx.table('Cell').update(_uuid, { n: n + 1 });
        return n;
      });
    },
    { signals },
  );
  onTestFinished(() => worker.terminate());
  for (const run of [1, 2, 3]) {
    await reached(signals, 0, run);
    await database.transaction(increment);
    signal(signals, 1);
  }
  await reached(signals, 0, 4);
  return { worker, signals };
}

test('a thread that hangs in its turn loses it, and its stale reads do not commit', async () => {
  const database = await withCounter();
  const { worker, signals } = await hangingInItsTurn(database);
  expect(await database.transaction(increment)).toBe(3);
  signal(signals, 1);
  expect([await worker.result, cellsIn(database)[0].n]).toEqual([4, 5]);
});

test('a thread that is killed in its turn holds nobody up for good', async () => {
  const database = await withCounter();
  await (await hangingInItsTurn(database)).worker.terminate();
  expect(await Promise.all(times(20).map(() => database.transaction(increment)))).toHaveLength(20);
});

test.each(['abort', 'close'])('transactions that wait for a turn end on %s, and have changed nothing', async (how) => {
  const database = await withCounter();
  const [attached, controller] = [attachDatabase(database.heap, SERIAL), new AbortController()];
  const all = Promise.allSettled(times(300).map(() => attached.transaction(increment, { signal: controller.signal })));
  while (cellsIn(database)[0].n < 10) await sleep(0);
  await (how === 'abort' ? controller.abort() : attached.close());
  const outcomes = await all;
  const reasons = outcomes.flatMap(({ reason }) => (reason ? (how === 'abort' ? reason.name : reason.code) : []));
  expect(reasons.filter((reason) => reason !== (how === 'abort' ? 'AbortError' : 'ERR_CLOSED'))).toEqual([]);
  expect(await database.transaction(increment)).toBe(300 - reasons.length);
});
