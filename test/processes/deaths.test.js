// Who finds out that a process has died, and who is not taken for dead.

import { once } from 'node:events';
import { cache } from 'shared-cuckoo/cache';
import { checkedModule, verify } from 'shared-cuckoo/checked';
import { describe, expect, test } from 'vitest';
import { Event } from '../../dist/assembly/abi.js';
import { codeOf, thrownBy } from '../support/heaps.js';
import { untilThreads } from '../support/other-processes.js';
import { until } from '../support/processes.js';
import { sleep } from '../support/stalls.js';
import { coreOf } from '../support/steps.js';
import { reached } from '../support/workers.js';
import { inNamespaces, NUMBERS, newProcesses } from './support.js';

const REFS = { key: 'u32', value: 'u32' };
const CACHE = { key: 'u32', value: 'u32', max: 10 };

/** Takes something, says so, and never goes on. */
async function holder({ heap, load, what, signals, signal, sleep }) {
  const stay = () => {
    signals[1] = heap.threadId;
    sleep(Number.POSITIVE_INFINITY, signal(signals, 0));
  };
  const types = { key: 'u32', value: 'u32' };
  if (what === 'a mutex') heap.mutex('mutex').withLock(stay);
  if (what === 'a read section') heap.rcu.read(stay);
  if (what === 'an init') heap.refMap('refs', { ...types, init: stay }).ref(1);
  if (what === 'a load')
    await (await load('shared-cuckoo/cache')).cache(heap, 'c', { ...types, max: 10 }).fetch(1, stay);
  // The segment's lock is held at the step before its release, which follows the store.
  const map = heap.map('m', types).set(1, 0);
  const { probes } = await load('../../dist/bindings/core/host.js');
  const { SharedHeap } = await load('shared-cuckoo');
  const view = SharedHeap.attach({ ...heap.handle, id: 'reader' }).map('m', types);
  probes.step = () => {
    const { step } = probes;
    probes.step = undefined;
    if (view.get(1) === 1) stay();
    probes.step = step;
  };
  map.set(1, 1);
}

async function withHolder(what, options, spawnOptions) {
  const processes = newProcesses({ module: checkedModule, ...options });
  const [heap, signals] = [processes.open(), processes.newSignals()];
  const child = processes.spawn(holder, { what, signals }, spawnOptions);
  await Promise.race([reached(signals, 0), child.result]);
  return { ...processes, heap, child, threadId: signals[1] };
}

/** What needs each thing, by blocking; and its result once the holder is recovered. */
const NEEDS = {
  'a mutex': [(heap) => heap.mutex('mutex').withLock(({ ownerDied }) => ownerDied), true],
  'a read section': [(heap) => heap.rcu.barrier(), undefined],
  'an init': [(heap) => heap.refMap('refs', { ...REFS, init: () => 7 }).ref(1).value, 7],
  'a segment’s lock': [(heap) => heap.map('m', NUMBERS).add(1, 1), 2],
};

describe.each(Object.entries(NEEDS))('a process that holds %s', (what, [need, result]) => {
  test('is recovered by a thread that it blocks, whose event loop never turns', async () => {
    const { heap, child } = await withHolder(what);
    child.kill('SIGKILL');
    expect(need(heap)).toBe(result);
    await untilThreads(heap, 1);
    verify(heap);
  });

  test('is named, and not taken for dead, while it is stopped', async () => {
    const { heap, child, threadId } = await withHolder(what);
    child.kill('SIGSTOP');
    expect(thrownBy(() => heap.withLockTimeout(100, () => need(heap)))).toMatchObject({
      code: 'ERR_LOCK_TIMEOUT',
      holder: threadId,
    });
    await sleep(700);
    expect([
      codeOf(() => heap.withLockTimeout(20, () => need(heap))),
      coreOf(heap).wasm.eventTotal(Event.Recovery),
    ]).toEqual(['ERR_LOCK_TIMEOUT', 0]);
    child.kill('SIGKILL');
    expect(need(heap)).toBe(result);
  });
});

test('a write that a dead process’s read section keeps from room ends that by itself', async () => {
  const { heap, child } = await withHolder('a read section', { maxBytes: 2 ** 21 });
  const map = heap.map('large', { key: 'u32', value: 'bytes' });
  child.kill('SIGKILL');
  for (let n = 0; n < 100; n++) map.set(1, new Uint8Array(100_000).fill(n));
  expect(map.get(1)[0]).toBe(99);
});

test('a waiting fetch takes over a dead process’s load', async () => {
  const { heap, child } = await withHolder('a load');
  const fetched = cache(heap, 'c', CACHE).fetch(1, () => 7);
  expect(await Promise.race([fetched, sleep(100)])).toBe(undefined);
  child.kill('SIGKILL');
  expect(await fetched).toBe(7);
});

test('a process that holds nobody up is recovered by a timer, and its last reference gets its uninit', async () => {
  const { open, spawn, newSignals } = newProcesses();
  const [heap, signals, ended] = [open(), newSignals(), []];
  heap.refMap('refs', { ...REFS, init: Number, uninit: (value) => ended.push(value) });
  const task = ({ heap, types, signals, signal, sleep }) =>
    sleep(Number.POSITIVE_INFINITY, heap.refMap('refs', { ...types, init: Number }).ref(7), signal(signals, 0));
  const child = spawn(task, { types: REFS, signals });
  await reached(signals, 0);
  await child.terminate();
  await until(() => ended.length > 0);
  expect([ended, heap.stats().threads]).toEqual([[7], 1]);
});

test('a newcomer gets the slot of a dead process, when that was the last', async () => {
  const { heap, child, spawn } = await withHolder('a mutex', { maxThreads: 2 });
  await expect(spawn(() => {}).result).rejects.toThrow('ERR_THREAD_LIMIT');
  const newcomer = ({ heap }) => heap.mutex('mutex').tryLock().ownerDied;
  await child.terminate();
  expect([await spawn(newcomer).result, heap.stats().threads]).toEqual([true, 1]);
});

describe('workers', () => {
  /** Starts a worker that locks the mutex of that name, and has imported only the main entry or opens the heap itself. */
  const parent = async ({ heap, load, mutex, opens, signals, signal, waitFor }) => {
    const { Worker } = await load('node:worker_threads');
    const { path } = heap.handle.file;
    const source = `
      const { parentPort, workerData: { handle, directory, mutex } } = require('node:worker_threads');
      const heap = handle ? require('shared-cuckoo').SharedHeap.attach(handle) : require('shared-cuckoo/processes').openHeap('heap', { directory });
      heap.mutex(mutex).lock();
      parentPort.postMessage(0);
      heap.atomic('never', 'i32').wait(0);`;
    const workerData = { handle: !opens && heap.handle, directory: path.replace(/\/[^/]*$/, ''), mutex };
    const worker = new Worker(source, { eval: true, workerData });
    await new Promise((resolve, reject) => worker.once('message', resolve).once('error', reject));
    signal(signals, 0);
    waitFor(signals, 1);
    await worker.terminate();
    return [heap.mutex(mutex).tryLock()?.ownerDied, heap.mutex('second').tryLock()?.ownerDied];
  };

  test.for([
    ['by its handle', false, []],
    ['by its name', true, []],
    [
      'in containers where both parents have the process id 1',
      false,
      ['--pid', '--fork', '--mount-proc', '--kill-child'],
    ],
  ])(
    'of two processes with the same thread ids die separately, having joined the heap %s',
    async ([, opens, flags], context) => {
      const wrapper = flags.length > 0 ? inNamespaces(context, ...flags) : [];
      const { open, spawn, newSignals } = newProcesses();
      const heap = open();
      const [first, second] = ['first', 'second'].map((mutex) => {
        const signals = newSignals();
        return { signals, child: spawn(parent, { mutex, opens, signals }, { wrapper }) };
      });
      for (const { signals, child } of [first, second]) await Promise.race([reached(signals, 0), child.result]);
      first.signals[1] = 1;
      expect(await first.child.result).toEqual([true, undefined]);
      expect(heap.stats().threads).toBe(3);
      second.child.kill('SIGKILL');
      expect(heap.mutex('second').lock().ownerDied).toBe(true);
      await untilThreads(heap, 1);
    },
  );

  test('are recovered, though their parent has never loaded the package', async () => {
    const { open, directory } = newProcesses();
    const heap = open();
    const worker = `
      require('shared-cuckoo/processes').openHeap('heap', { directory: ${JSON.stringify(directory)} }).mutex('mutex').lock();
      require('node:worker_threads').parentPort.postMessage(0);
      for (;;);`;
    const program = `
      const worker = new (require('node:worker_threads').Worker)(${JSON.stringify(worker)}, { eval: true });
      worker.once('message', () => worker.terminate().then(() => console.log('terminated')));
      process.stdin.resume();`;
    const child = (await import('node:child_process')).spawn(process.execPath, ['-e', program]);
    await once(child.stdout, 'data');
    expect(heap.mutex('mutex').lock().ownerDied).toBe(true);
    await once(child.stdin.end() && child, 'close');
  });
});

describe('a process that ends normally', () => {
  test.each([
    ['by having nothing left to do', () => {}],
    ['by process.exit, with a wait under way', ({ heap }) => process.exit(0, heap.atomic('a', 'i32').waitAsync(0))],
    [
      'with an exit listener that uses the heap',
      ({ heap }) => void process.on('exit', () => heap.atomic('a', 'i32').inc()),
    ],
  ])('%s needs no recovery', async (_, task) => {
    const { open, spawn } = newProcesses();
    const heap = open();
    const child = spawn(task);
    await child.result;
    expect([heap.stats().threads, coreOf(heap).wasm.eventTotal(Event.Recovery), child.errors]).toEqual([1, 0, '']);
  });
});
