// Recovery from real workers' deaths, with no code from the user.

import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { SharedHeap } from 'shared-cuckoo';
import { describe, expect, test } from 'vitest';
import { BUILDS, expectSound, newHeap } from '../support/heaps.js';
import { killWorkers } from '../support/kills.js';
import { seed } from '../support/random.js';
import { newSignals, reached, signal, spawn } from '../support/workers.js';

test.each(BUILDS)('40 workers terminated in mid-write lose nothing (%s build)', async (build) => {
  const { midWrite } = await killWorkers({ build, kills: 40, seed });
  expect(midWrite).toBeGreaterThan(0);
});

const openRefs = (heap, ended) =>
  heap.refMap('refs', { key: 'string', value: 'string', init: () => 'ours', uninit: (...args) => ended.push(args) });

/** Takes a mutex and a reference, and then ends in the given way. */
async function holder({ heap, ending, signals, signal, waitFor }) {
  heap.mutex('m').lock();
  globalThis.kept = heap.refMap('refs', { key: 'string', value: 'string', init: () => 'theirs' }).ref('k');
  signal(signals, 0);
  if (ending === 'terminate') heap.rcu.read(() => waitFor(signals, 1));
  waitFor(signals, 1);
  if (ending === 'error') throw new Error('planned');
  if (ending === 'process.exit') process.exit(3);
}

describe.each(['terminate', 'error', 'process.exit', 'return'])('after a worker’s %s', (ending) => {
  async function end(worker, signals) {
    const exited = new Promise((resolve) => worker.once('exit', resolve));
    worker.result.catch((error) => expect(error.message).toBe('planned'));
    if (ending === 'terminate') return worker.terminate();
    signal(signals, 1);
    return exited;
  }

  test('all that it held is released, and a survivor runs uninit', async () => {
    const [heap, signals, ended] = [newHeap('checked'), newSignals(), []];
    const refs = openRefs(heap, ended);
    const worker = spawn(heap, holder, { ending, signals });
    await reached(signals, 0);
    expect([heap.stats().threads, refs.size]).toEqual([2, 1]);
    await end(worker, signals);
    expect([heap.stats().threads, refs.size, ended]).toEqual([1, 0, [['theirs', 'k']]]);
    expect(heap.mutex('m').tryLock().ownerDied).toBe(true);
    heap.rcu.synchronize({ timeout: 0 });
    expectSound(heap);
  });

  test('an idle worker that has the callback runs uninit, and a blocked one gets the mutex', async () => {
    const [heap, signals] = [newHeap('release', { lockTimeout: 60_000 }), newSignals()];
    const worker = spawn(heap, holder, { ending, signals });
    await reached(signals, 0);
    const idle = spawn(
      heap,
      ({ heap, signals, signal }) =>
        new Promise((resolve) => {
          const timer = setInterval(() => {}, 1000);
          heap.refMap('refs', {
            key: 'string',
            value: 'string',
            init() {},
            uninit: (value) => clearInterval(timer) ?? resolve(value),
          });
          signal(signals, 2);
        }),
      { signals },
    );
    const blocked = spawn(
      heap,
      ({ heap, signals, signal }) => signal(signals, 2) ?? heap.mutex('m').withLock((guard) => guard.ownerDied),
      { signals },
    );
    await reached(signals, 2, 2);
    await end(worker, signals);
    expect(await Promise.all([idle.result, blocked.result])).toEqual(['theirs', true]);
  });
});

test('an unfinished init goes to a waiter', async () => {
  const [heap, signals] = [newHeap('checked', { lockTimeout: 60_000 }), newSignals()];
  const worker = spawn(
    heap,
    ({ heap, signals, signal, waitFor }) => {
      heap
        .refMap('refs', { key: 'string', value: 'string', init: () => signal(signals, 0) ?? waitFor(signals, 1) })
        .ref('k');
    },
    { signals },
  );
  await reached(signals, 0);
  const ended = [];
  const waiting = openRefs(heap, ended).refAsync('k');
  await worker.terminate();
  const ref = await waiting;
  expect([ref.value, ref.unref(), ended]).toEqual(['ours', true, [['ours', 'k']]]);
  expectSound(heap);
});

test('a parent that is blocked on a worker that throws does not have to time out', async () => {
  const [heap, signals] = [newHeap('release', { lockTimeout: 60_000 }), newSignals()];
  const worker = spawn(heap, holder, { ending: 'error', signals });
  await reached(signals, 0);
  signal(signals, 1);
  expect(heap.mutex('m').lock().ownerDied).toBe(true);
  await expect(worker.result).rejects.toThrow('planned');
});

test('a worker’s own exit listeners can still use the heap', async () => {
  const heap = newHeap();
  await spawn(heap, ({ heap }) => void process.on('exit', () => heap.atomic('flushed', 'u8').inc())).result;
  expect([heap.atomic('flushed', 'u8').load(), heap.stats().threads]).toEqual([1, 1]);
});

test('a worker’s own workers are recovered with it', async () => {
  const [heap, signals] = [newHeap(), newSignals()];
  const helpers = new URL('../support/workers.js', import.meta.url).href;
  const worker = spawn(
    heap,
    async ({ heap, load, helpers, inner, signals }) => {
      await (await load(helpers)).spawn(heap, inner, { ending: 'terminate', signals }).result;
    },
    { helpers, inner: String(holder), signals },
  );
  await reached(signals, 0);
  expect(heap.stats().threads).toBe(3);
  await worker.terminate();
  expect([heap.stats().threads, heap.mutex('m').tryLock().ownerDied]).toEqual([1, true]);
});

test('a worker is recovered though its parent is not attached, or attaches later', async () => {
  for (const hasSibling of [true, false]) {
    const [heap, signals] = [newHeap('release', { lockTimeout: 60_000 }), newSignals()];
    const { handle } = heap;
    const worker = spawn(heap, holder, { ending: 'terminate', signals });
    await reached(signals, 0);
    const sibling =
      hasSibling &&
      spawn(
        heap,
        async ({ heap, signals, signal }) => signal(signals, 0) ?? (await heap.mutex('m').lockAsync()).ownerDied,
        { signals },
      );
    if (sibling) await reached(signals, 0, 2);
    heap.detach();
    await worker.terminate();
    if (sibling) expect(await sibling.result).toBe(true);
    const again = SharedHeap.attach(handle);
    expect(again.stats().threads).toBe(1);
    again.detach();
  }
});

test('watch covers a worker that is older than the import', () => {
  const program = `
    import { once } from 'node:events';
    import { Worker } from 'node:worker_threads';
    const source = "const { parentPort } = require('node:worker_threads'); parentPort.on('message', async (handle) => parentPort.postMessage((await import('shared-cuckoo')).SharedHeap.attach(handle).threadId));";
    const workers = [0, 1].map(() => new Worker(source, { eval: true, execArgv: [] }));
    await Promise.all(workers.map((worker) => once(worker, 'online')));
    const heap = (await import('shared-cuckoo')).SharedHeap.create();
    heap.watch(workers[0]);
    const ids = await Promise.all(workers.map(async (worker) => (worker.postMessage(heap.handle), await once(worker, 'message'))[0]));
    await Promise.all(workers.map((worker) => worker.terminate()));
    console.log(heap.stats().threads, ids.map((id) => heap.recover(id)), heap.stats().threads);`;
  const { stdout, stderr } = spawnSync(process.execPath, ['--input-type=module', '-e', program], {
    encoding: 'utf8',
    env: { NO_COLOR: '1' },
  });
  expect([stdout, stderr]).toEqual(['2 [ false, true ] 1\n', '']);
  expect(() => newHeap().watch({})).toThrow('must be a Worker');
});

test.each(['before', 'after'])(
  'a thread that attaches after a death recovers it, having started %s',
  async (started) => {
    const [heap, signals] = [newHeap(), newSignals()];
    const { handle } = heap;
    const source = `
    const { parentPort } = require('node:worker_threads');
    import('shared-cuckoo').then(({ SharedHeap }) => parentPort.once('message', async (handle) =>
      parentPort.postMessage((await SharedHeap.attach(handle).mutex('m').lockAsync()).ownerDied)));`;
    const early = started === 'before' && new Worker(source, { eval: true });
    const worker = spawn(heap, holder, { ending: 'terminate', signals });
    await reached(signals, 0);
    heap.detach();
    await worker.terminate();
    const late = early || new Worker(source, { eval: true });
    late.postMessage(handle);
    expect(await once(late, 'message')).toEqual([true]);
  },
);
