// What works between threads works between processes. test/runtimes runs the whole contract over them.

import { cache } from 'shared-cuckoo/cache';
import { checkedModule } from 'shared-cuckoo/checked';
import { coverage, stopwatch } from 'shared-cuckoo/diagnostics';
import { attachDatabase } from 'shared-cuckoo/ovsdb';
import { describe, expect, test } from 'vitest';
import { BUILDS, expectSound } from '../support/heaps.js';
import { isLinearizable } from '../support/linearizable.js';
import { commit, insert, NET, namesIn, open } from '../support/ovsdb.js';
import { KEYS, methodsFor, recorder, resizer } from '../support/recorders.js';
import { reached, times } from '../support/workers.js';
import { inNamespaces, newProcesses } from './support.js';

describe.each(BUILDS)('%s build', (build) => {
  test.each([
    { key: 'u32', value: 'u32' },
    { key: 'string', value: 'json' },
  ])('every single-key operation from $key to $value is linearizable', async (types) => {
    const { open, race, newSignals } = newProcesses({ module: build === 'checked' ? checkedModule : undefined });
    const heap = open();
    const data = { types, methods: methodsFor(types), keys: KEYS, signals: newSignals() };
    const histories = (await race([...times(4, recorder), resizer], data)).slice(0, 4);
    for (let key = 0; key < KEYS; key++) expect(isLinearizable(histories.map((history) => history[key]))).toBe(true);
    expectSound(heap, build);
  });
});

test('stopwatches and counters add up over processes, and outlive them', async () => {
  const { open, race } = newProcesses();
  const heap = open();
  const task = async ({ heap, load, index }) => {
    const { coverage, stopwatch } = await load('shared-cuckoo/diagnostics');
    const [counter, watch] = [coverage(heap, 'requests'), stopwatch(heap, 'latency')];
    for (let n = 0; n < 10_000; n++) watch.record(1 + index, counter.inc());
  };
  await race(times(3, task));
  expect(coverage(heap, 'requests').read()).toBe(30_000);
  expect(stopwatch(heap, 'latency').stats()).toMatchObject({ count: 30_000, min: 1, max: 3, mean: 2 });
});

test('a grace period waits for another process’s reader', async () => {
  const { open, spawn, newSignals } = newProcesses();
  const [heap, signals] = [open(), newSignals()];
  const reader = spawn(
    ({ heap, signals, signal, waitFor }) => heap.rcu.read(() => waitFor(signals, 1, signal(signals, 0))),
    { signals },
  );
  await reached(signals, 0);
  await expect(heap.rcu.synchronizeAsync({ timeout: 50 })).rejects.toMatchObject({ code: 'ERR_LOCK_TIMEOUT' });
  signals[1] = 1;
  await Promise.all([heap.rcu.synchronizeAsync(), reader.result]);
});

test('a write in one process aborts a load in another, and is seen by a watcher in a third', async () => {
  const { open, spawn, newSignals } = newProcesses();
  const options = { key: 'string', value: 'string', max: 10 };
  const [pages, signals] = [cache(open(), 'pages', options), newSignals()];
  const loader = async ({ heap, load, options, signals, signal }) => {
    const alive = setInterval(() => {}, 1000);
    const untilAborted = (_, context) =>
      new Promise((_, reject) => signal(signals, 0, context.signal.addEventListener('abort', reject)));
    const value = await (await load('shared-cuckoo/cache')).cache(heap, 'pages', options).fetch('k', untilAborted);
    clearInterval(alive);
    return value;
  };
  const watcher = async ({ heap, load, options, signals, signal }) => {
    const seen = [];
    for await (const value of (await load('shared-cuckoo/cache')).cache(heap, 'pages', options).watch('k')) {
      if (seen.push(value) === 2) return seen;
      signal(signals, 0);
    }
  };
  const results = [loader, watcher].map((task) => spawn(task, { options, signals }).result);
  await reached(signals, 0, 2);
  pages.set('k', 'written');
  expect(await Promise.all(results)).toEqual(['written', [undefined, 'written']]);
});

test('a process whose clocks are a year ahead agrees on the time', async (context) => {
  const wrapper = inNamespaces(context, '--time', '--fork', '--monotonic=31536000');
  const { open, spawn } = newProcesses();
  const options = { key: 'string', value: 'u32', max: 10, ttl: 3_600_000 };
  const pages = cache(open(), 'pages', options).set('ours', 1);
  const task = async ({ heap, load, options }) =>
    (await load('shared-cuckoo/cache')).cache(heap, 'pages', options).set('theirs', 2).getRemainingTTL('ours');
  const left = [
    await spawn(task, { options }, { wrapper }).result,
    ...['ours', 'theirs'].map((key) => pages.getRemainingTTL(key)),
  ];
  expect(left.map((milliseconds) => Math.ceil(milliseconds / 600_000))).toEqual([6, 6, 6]);
});

describe('a database', () => {
  test('takes another process’s transactions, and tells its monitor', async () => {
    const processes = newProcesses();
    const database = await open({}, processes.open());
    const task = async ({ heap, load, operation }) => {
      const attached = (await load('shared-cuckoo/ovsdb')).attachDatabase(heap, 'Net');
      const updates = attached.monitor({ Item: { columns: ['name'] } });
      await updates.next();
      await attached.transact([operation]);
      const names = [];
      for await (const { Item } of updates)
        if (names.push(...Object.values(Item).map((row) => row.new.name)) === 2) break;
      return names.sort();
    };
    const { result } = processes.spawn(task, { operation: insert({ name: 'theirs' }) });
    await expect.poll(() => namesIn(database), { timeout: 60_000 }).toEqual(['theirs']);
    await commit(database, insert({ name: 'ours' }));
    expect(await result).toEqual(['ours', 'theirs']);
  });

  test('outlives the process that commits: calls fail, reads go on, and another takes over', async () => {
    const processes = newProcesses();
    const [heap, signals] = [processes.open(), processes.newSignals()];
    const host = async ({ heap, load, schema, signals, signal }) => {
      await (await load('shared-cuckoo/ovsdb')).openDatabase(heap, { schema });
      signal(signals, 0);
    };
    const child = processes.spawn(host, { schema: NET, signals });
    await reached(signals, 0);
    const attached = attachDatabase(heap, 'Net');
    await commit(attached, insert({ name: 'before' }));
    await child.terminate();
    await expect(commit(attached, insert({ name: 'lost' }))).rejects.toMatchObject({ code: 'ERR_CLOSED' });
    expect(namesIn(attached)).toEqual(['before']);
    await open({}, heap);
    await commit(attached, insert({ name: 'after' }));
    expect(namesIn(attached)).toEqual(['after', 'before']);
  });
});
