// Who finds out that a process has died, and who is not taken for dead.

import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { cache } from 'shared-cuckoo/cache';
import { checkedModule, verify } from 'shared-cuckoo/checked';
import { describe, expect, test } from 'vitest';
import { Event } from '../../dist/assembly/abi.js';
import { HeapFile } from '../../dist/bindings/processes/heap-file.js';
import { codeOf, thrownBy } from '../support/heaps.js';
import { untilThreads } from '../support/other-processes.js';
import { until } from '../support/processes.js';
import { sleep } from '../support/stalls.js';
import { anotherThread, coreOf } from '../support/steps.js';
import { reached } from '../support/workers.js';
import { inNamespaces, isBlocked, NUMBERS, newProcesses } from './support.js';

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
  const { probes } = await load('../../dist/bindings/core/wasm/host.js');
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

/** Without a turn of the event loop. False if it has given up. */
function spinUntil(done) {
  for (const deadline = performance.now() + 30_000; performance.now() < deadline; ) if (done()) return true;
  return false;
}

/** Returns once the kernel has dropped the thread's lock, and before this thread's timer can have looked. */
function killUnnoticed({ path, child, threadId }) {
  const file = HeapFile.open(path, false);
  child.kill('SIGKILL');
  expect(spinUntil(() => !file.isThreadAlive(threadId))).toBe(true);
  file.close();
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

  test('is recovered by a thread that only tries again and again', async () => {
    const { heap, child } = await withHolder(what);
    child.kill('SIGKILL');
    const succeeds = () => {
      try {
        return heap.withLockTimeout(0, () => need(heap)) === result;
      } catch (error) {
        if (error.code !== 'ERR_LOCK_TIMEOUT') throw error;
      }
    };
    expect(spinUntil(succeeds)).toBe(true);
  });

  test('is named, and not taken for dead, while it is stopped', async () => {
    const { heap, child, threadId } = await withHolder(what);
    child.kill('SIGSTOP');
    expect(thrownBy(() => heap.withLockTimeout(100, () => need(heap)))).toMatchObject({
      code: 'ERR_LOCK_TIMEOUT',
      holder: threadId,
      message: expect.stringContaining(`thread ${threadId} of process ${child.pid}.`),
    });
    expect(codeOf(() => heap.recover(threadId))).toBe('ERR_IN_USE');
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

describe('a process whose death nobody has noticed yet', () => {
  async function withBlocked(task) {
    const { open, spawn, path } = newProcesses();
    const heap = open();
    heap.mutex('ours').lock();
    const child = spawn(task);
    await until(() => isBlocked(heap, 1));
    return { heap, path, child, threadId: heap.atomic('id', 'u32').load() };
  }

  test('keeps no mutex from tryLock', async () => {
    const victim = await withHolder('a mutex');
    killUnnoticed(victim);
    expect(spinUntil(() => victim.heap.mutex('mutex').tryLock()?.ownerDied)).toBe(true);
  });

  test('is no part of a deadlock', async () => {
    const victim = await withBlocked(({ heap }) => {
      heap.atomic('id', 'u32').store(heap.threadId);
      heap.mutex('theirs').lock();
      heap.mutex('ours').lock();
    });
    const theirs = victim.heap.mutex('theirs');
    killUnnoticed(victim);
    expect(theirs.lock().ownerDied).toBe(true);
  });

  test('uses up no notify', async () => {
    const victim = await withBlocked(({ heap }) => {
      heap.atomic('id', 'u32').store(heap.threadId);
      heap.atomic('word', 'i32').wait(0);
    });
    const other = anotherThread(victim.heap);
    const [word, theirs] = [victim.heap, other].map((thread) => thread.atomic('word', 'i32'));
    killUnnoticed(victim);
    expect(word.notify(1)).toBe(0);
    const waiting = theirs.waitAsync(0);
    expect([word.notify(1), await waiting]).toEqual([1, 'ok']);
    other.detach();
  });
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
  await expect(spawn(() => {}).result).rejects.toThrow("All 2 of the heap's thread slots are taken.");
  const newcomer = ({ heap }) => heap.mutex('mutex').tryLock().ownerDied;
  await child.terminate();
  expect([await spawn(newcomer).result, heap.stats().threads]).toEqual([true, 1]);
});

test('a newcomer is told why, if the dead have the last slot and the living never look', async () => {
  const { open, spawn, newSignals } = newProcesses({ maxThreads: 2, lockTimeout: 100 });
  const signals = newSignals();
  const stay = ({ signals, signal, sleep }) => sleep(Number.POSITIVE_INFINITY, signal(signals, 0));
  const [busy, victim] = [spawn(stay, { signals }), spawn(stay, { signals })];
  await reached(signals, 0, 2);
  await victim.terminate();
  expect(open).toThrow('some by dead threads. The live ones are too busy');
  await busy.terminate();
  expect(open().stats().threads).toBe(1);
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

test.each([
  ['a heap', `require('shared-cuckoo/processes').openHeap('heap', { directory })`],
  ['a file lock', `require('shared-cuckoo/control').lockFile(directory + '/lock').catch(() => {})`],
])('a worker that is terminated while it loads koffi for %s does not abort its process', async (_, open) => {
  const { spawn, directory } = newProcesses();
  const parent = async ({ load, random, sleep, directory, opening }) => {
    const { Worker } = await load('node:worker_threads');
    const source = `
      const { parentPort, workerData: directory } = require('node:worker_threads');
      require('shared-cuckoo/processes');
      require('shared-cuckoo/control');
      const { dlopen } = process;
      process.dlopen = (...args) => (parentPort.postMessage(0), dlopen(...args));
      ${opening};
      setInterval(() => {}, 1000);`;
    for (let round = 0; round < 15; round++) {
      const worker = new Worker(source, { eval: true, workerData: directory });
      await new Promise((resolve, reject) => worker.once('message', resolve).once('error', reject));
      sleep(random(10) / 10);
      await worker.terminate();
    }
    return 'survived';
  };
  expect(await spawn(parent, { directory, opening: open }).result).toBe('survived');
});

describe('a process that ends normally', () => {
  test('leaves the heaps of two copies of the package', async () => {
    const { spawn, directory } = newProcesses();
    const task = async ({ load, directory }) => {
      const require = (await load('node:module')).createRequire(process.argv[1]);
      require('shared-cuckoo/processes').openHeap('second', { directory, maxBytes: 2 ** 20 });
      return (await load('node:timers/promises')).setTimeout(1, 'timers run');
    };
    expect([await spawn(task, { directory }).result, readdirSync(directory)]).toEqual(['timers run', []]);
  });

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
