// What is kept for a reader that has stalled, and that all of it is freed afterwards.

import { attachDatabase } from 'shared-cuckoo/ovsdb';
import { expect, test } from 'vitest';
import { RequestClient } from '../../../dist/ovsdb/embedded/rpc/request-client.js';
import { commit, items, NET, namesIn, open, quietHeap, remove } from '../../support/ovsdb.js';
import { collectGarbage, engineOf } from '../../support/ovsdb-work.js';
import { until } from '../../support/processes.js';
import { newSignals, reached, spawn } from '../../support/workers.js';

/** Each round leaves 2,000 removal records, with their undo records. */
async function churn(database, rounds) {
  for (let round = 0; round < rounds; round++) {
    await commit(
      database,
      items(1000, (n) => ({ name: `${round} ${n}` })),
    );
    await commit(database, remove([['tag', '==', ['set', []]]]));
  }
}

const keepers = () => items(3, () => ({ tag: 1 }));

/** Waits for purging to end, and checks that the store has only the three rows, their index entries and their count. */
async function purged(database) {
  const { committer } = engineOf(database);
  const { store } = committer.beginPublished().readView;
  await until(() => !committer.history.hasPurgeItems);
  expect([store.undoLog.size, store.allRecords.reduce((sum, { size }) => sum + size, 0)]).toEqual([0, 7]);
}

async function objectBytes() {
  await collectGarbage();
  return process.memoryUsage().heapUsed;
}

test('a stalled reader’s old rows take little memory outside the heap', async () => {
  const database = await open({}, quietHeap({ maxBytes: 2 ** 28 }));
  await commit(database, keepers());
  await churn(database, 3);
  const { reader } = engineOf(database).committer;
  const readView = reader.hold();
  const before = await objectBytes();
  await churn(database, 20);
  // As objects, the 40,000 items would take over 100 bytes each.
  expect((await objectBytes()) - before).toBeLessThan(40_000 * 60);
  expect([...readView.scan(readView.schema.table('Item'))].flat()).toHaveLength(3);
  reader.release(readView);
  await purged(database);
});

test('a new committing thread frees what a dead one had packed', async () => {
  const heap = quietHeap({ maxBytes: 2 ** 28 });
  const signals = newSignals();
  const worker = spawn(
    heap,
    async ({ heap, load, schema, signals, signal }) => {
      await (await load('shared-cuckoo/ovsdb')).openDatabase(heap, { schema });
      signal(signals, 0);
      await new Promise(() => {});
    },
    { schema: NET, signals },
  );
  await reached(signals, 0, 1);
  const attached = attachDatabase(heap, 'Net');
  await commit(attached, keepers());
  const { reader } = RequestClient.of(heap, 'Net');
  const readView = reader.hold();
  await churn(attached, 3);
  expect([...readView.store.undoLog.keys()].some((key) => key < 0)).toBe(true);
  await worker.terminate();
  reader.release(readView);
  const database = await open({}, heap);
  await purged(database);
  expect(namesIn(database)).toEqual(['item0', 'item1', 'item2']);
});
