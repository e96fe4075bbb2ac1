// The committing thread's background work, which is cleaning up and serving other threads, must neither block on a dead
// thread's lock nor throw.

import { HeapError } from 'shared-cuckoo';
import { attachDatabase } from 'shared-cuckoo/ovsdb';
import { expect, test } from 'vitest';
import { instances } from '../../../dist/ovsdb/embedded/open-handle.js';
import { commit, insert, mutate, namesIn, open } from '../../support/ovsdb.js';
import { until } from '../../support/processes.js';
import { longTimeoutHeap, recordStalls, recordWarnings, sleep, stopWithLock } from '../../support/stalls.js';
import { anotherThread } from '../../support/steps.js';
import { spawn } from '../../support/workers.js';

const committerOf = (database) => instances.get(database).engine.committer;

/** Stops a thread while it holds the lock under which named objects are opened. Returns a function that recovers it. */
function stopWithNamesLock(heap) {
  let names = 0;
  const opening = (thread) => () => thread.flag(`flag ${names++}`);
  return stopWithLock(heap, opening, opening(heap));
}

test('a thread that cannot be served yet holds up no other, and is served after the recovery', async () => {
  const heap = longTimeoutHeap();
  const warnings = recordWarnings();
  const database = await open({}, heap);
  const [first, second] = [anotherThread(heap), anotherThread(heap)];
  const early = attachDatabase(first, 'Net');
  await commit(early, insert({ name: 'a' }));
  const late = commit(attachDatabase(second, 'Net'), insert({ name: 'c' }));
  const recover = stopWithNamesLock(heap);
  const stalls = recordStalls(heap);
  await commit(early, insert({ name: 'b' }));
  await sleep(600);
  expect(namesIn(database)).toEqual(['a', 'b']);
  recover();
  await late;
  expect([namesIn(database), stalls, warnings]).toEqual([['a', 'b', 'c'], [], []]);
  for (const thread of [first, second]) thread.detach();
});

test('a request is committed once, even if cleaning up after its thread takes several attempts', async () => {
  const heap = longTimeoutHeap();
  const database = await open({}, heap);
  await commit(database, insert({ name: 'a' }));
  const thread = anotherThread(heap);
  const { catalog } = committerOf(database);
  // The thread detaches before it has read the reply, so its request stays in the heap.
  const answer = commit(attachDatabase(thread, 'Net'), mutate([], ['n', '+=', 1])).catch((error) => error.code);
  thread.detach();
  const slots = catalog.slots.size;
  const { map } = heap;
  const n = () => database.read((view) => [...view.table('Item')][0].n);
  await until(() => n() === 1);
  let failures = 0;
  // The first two attempts to destroy the thread's channel fail, as if a lock were busy.
  heap.map = (...args) => {
    const isSweeping = new Error().stack.includes('sweep');
    if (isSweeping && ++failures < 3) throw new HeapError('ERR_LOCK_TIMEOUT', 'busy');
    return map.apply(heap, args);
  };
  await until(() => catalog.wakeWord.notify() >= 0 && catalog.slots.size < slots);
  expect([n(), failures >= 3, await answer]).toEqual([1, true, 'ERR_CLOSED']);
});

test.each([
  [new HeapError('ERR_HEAP_FULL', 'full'), 0],
  [new HeapError('ERR_LOCK_TIMEOUT', 'busy'), 0],
  [new Error('out of order'), 2],
])('serving and cleaning up go on after %s', async (error, reports) => {
  const heap = longTimeoutHeap();
  const warnings = recordWarnings();
  const database = await open({}, heap);
  const { readers } = committerOf(database).history;
  readers.refresh = () => {
    throw error;
  };
  const thread = anotherThread(heap);
  const committed = commit(attachDatabase(thread, 'Net'), insert({ name: 'a' }));
  await sleep(800);
  delete readers.refresh;
  await committed;
  expect(warnings).toEqual(
    Array(reports).fill(expect.stringMatching(/the database Net: .* failed: Error: out of order/)),
  );
  thread.detach();
});

test('a monitor of a busy database lets the event loop turn', async () => {
  const database = await open();
  await commit(database, insert({ name: 'a' }));
  const listener = async ({ heap, load, sleep }) => {
    const attached = (await load('shared-cuckoo/ovsdb')).attachDatabase(heap, 'Net');
    let updates = 0;
    for await (const _ of attached.monitor({ Item: {} }, { signal: AbortSignal.timeout(100) })) {
      sleep(10);
      if (++updates === 1000) break;
    }
    return updates;
  };
  let updates;
  spawn(database.heap, listener).result.then((count) => {
    updates = count;
  });
  while (updates === undefined) await commit(database, mutate([], ['n', '+=', 1]));
  expect(updates).toBeLessThan(1000);
});
