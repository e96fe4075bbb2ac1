// The part of the contract that needs workers. The main thread always joins in.

import { SharedHeap } from 'shared-cuckoo';
import { codeOf, delay, runCases, same, until } from './check.js';
import { databaseOnAllThreads } from './ovsdb.js';
import { countsInShapes } from './structured.js';
import { openRefs, TASKS } from './tasks.js';

const U32 = { key: 'u32', value: 'u32' };

const CASES = {
  async 'no add is lost while the map grows'({ heap, together }) {
    const threads = await together('count', 30_000);
    const map = heap.map('counts', U32);
    same([...map].filter(([, count]) => count !== threads).length, 3);
    same([map.size, map.get(0), heap.atomic('total', 'f64').load()], [30_000, threads * 10_001, threads * 15_000]);
  },

  async 'long strings that are being overwritten are never torn'({ heap, together }) {
    await together('overwrite', 400);
    same(heap.map('texts', { key: 'string', value: 'string' }).size, 2);
  },

  async 'threads agree on the shapes of structured values'({ heap, together }) {
    const threads = await together('countInShapes', 300);
    same(countsInShapes(heap, 300), Array(300).fill(threads));
  },

  async 'threads share a cache’s loads and its time'({ heap, together }) {
    await together('fetchAll', 50);
    same(heap.atomic('loads', 'u32').load(), 50);
  },

  'all threads read and write one database': databaseOnAllThreads,

  async 'the main thread and a worker hear of each other’s writes'({ heap, start }) {
    const { done } = start('rally', 1);
    await TASKS.rally(heap, 0);
    same(await done, 'ok');
  },

  async 'a RefMap and a mutex exclude as they should'({ heap, together }) {
    const threads = await together('share', 1000);
    same([heap.atomic('guarded', 'u32').load(), openRefs(heap).size], [threads * 1000, 0]);
  },

  'the main thread blocks only where it may'({ heap }) {
    same(
      codeOf(() => heap.atomic('a', 'i32').wait(0, 1)),
      typeof document === 'undefined' ? 'no error' : 'ERR_UNSUPPORTED',
    );
  },

  async 'a killed worker loses nothing, and is recovered'({ heap, start, areProcesses }) {
    const isDeno = 'Deno' in globalThis && !areProcesses;
    const ended = [];
    const refs = openRefs(heap, (key) => ended.push(key));
    const written = heap.atomic('written', 'u32');
    const { worker } = start('doomed', isDeno);
    await until('it has written', () => written.load() >= 50_000);
    const next = heap.mutex('mutex').lockAsync();
    if (isDeno) {
      // Deno gives no safe notice; but this worker has parked itself for good.
      same(
        codeOf(() => heap.watch(worker)),
        'ERR_UNSUPPORTED',
      );
      heap.recover(heap.atomic('id', 'u32').load());
    }
    worker.terminate();
    await until('it is recovered', () => heap.stats().threads === 1 && ended.length > 0);
    const count = Math.min(written.load(), 500_000);
    const map = heap.map('counts', U32);
    same(
      map
        .getMany(
          new Uint32Array(count).map((_, n) => n),
          new Uint32Array(count),
        )
        .indexOf(0),
      -1,
    );
    same([(await next).ownerDied, ended, refs.size, map.size === [...map.keys()].length], [true, [7], 0, true]);
    TASKS.count(heap, 50_000);
  },
};

/** `startWorker` runs worker.js. If `openHeap` is given, the heaps are its, and the workers stand for processes. */
export function runWithWorkers(startWorker, openHeap) {
  return runCases(CASES, () => {
    const heap = (openHeap ?? SharedHeap.create)({ lockTimeout: 60_000 });
    const workers = [];
    const start = (task, argument) => {
      const worker = startWorker();
      workers.push(worker);
      const done = new Promise((resolve) => {
        if (worker.once) worker.once('message', resolve).once('error', resolve);
        else
          Object.assign(worker, { onmessage: ({ data }) => resolve(data), onerror: ({ message }) => resolve(message) });
      });
      worker.postMessage({ handle: heap.handle, task, argument });
      return { worker, done };
    };
    /** Workers start at their own pace, so this thread repeats the task until they end. Returns how often it ran in all. */
    const together = async (task, argument) => {
      const outcomes = [];
      for (let n = 0; n < 3; n++) start(task, argument).done.then((outcome) => outcomes.push(outcome));
      let runs = 3;
      for (; outcomes.length < 3; runs++) {
        await TASKS[task](heap, argument);
        await delay(0);
      }
      same(outcomes, ['ok', 'ok', 'ok']);
      return runs;
    };
    const tearDown = () => {
      for (const worker of workers) worker.terminate();
      heap.detach();
    };
    return { heap, start, together, tearDown, areProcesses: openHeap !== undefined };
  });
}
