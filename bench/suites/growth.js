// What growing costs in pauses and in memory, and what starting costs. These use heaps of their own,
// whose pages are touched for the first time.

import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { SharedHeap } from 'shared-cuckoo';
import { numberKeys, scramble, sized } from '../keys.js';
import { fresh, OURS } from '../measure.js';

const U32 = { key: 'u32', value: 'u32' };

const { longest } = {
  longest(map, keys) {
    let longest = 0;
    for (let i = 0, before = performance.now(); i < keys.length; i++) {
      map.set(keys[i], i);
      const now = performance.now();
      longest = Math.max(longest, now - before);
      before = now;
    }
    if (map.size !== keys.length) throw new Error(`${map.size} keys of ${keys.length}`);
    return longest;
  },
};

/** @param {string} work @param {string} unit @param {number[]} ours */
const figure = (work, unit, ours) => ({ work, unit, samples: { [OURS]: ours } });

/** @param {import('../main.js').Context} context */
export async function* growth({ full }) {
  const size = full ? 1e7 : 2e6;
  const keys = numberKeys(size);
  const samples = { [OURS]: [], Map: [] };
  for (let round = 0; round < 3; round++) {
    globalThis.gc?.();
    samples[OURS].push(fresh(longest)(SharedHeap.create().map('m', U32), keys));
    samples.Map.push(fresh(longest)(new Map(), keys));
  }
  yield { work: `longest insert on the way to ${sized(size)} keys`, unit: 'ms', samples };

  const heap = SharedHeap.create();
  const map = heap.map('m', U32);
  const perEntry = [];
  for (let count = 0, next = 1e5; next <= size; next = Math.round(1.01 * next)) {
    for (; count < next; count++) map.set(keys[count], count);
    perEntry.push(heap.stats().usedBytes / count);
  }
  yield figure(`memory from 100k to ${sized(size)} keys: most`, 'bytes an entry', [Math.max(...perEntry)]);
  yield figure(`memory from 100k to ${sized(size)} keys: mean`, 'bytes an entry', [
    perEntry.reduce((a, b) => a + b) / perEntry.length,
  ]);

  // A heap that a map has filled was large enough for every moment of its growth, holes included.
  const peaks = [2, 16, ...(full ? [128] : [])].map((mebibytes) => {
    const tight = SharedHeap.create({ maxBytes: mebibytes * 2 ** 20 });
    const growing = tight.map('m', U32);
    try {
      for (let n = 0; ; n++) growing.set(scramble(n), n);
    } catch (error) {
      if (error.code !== 'ERR_HEAP_FULL') throw error;
    }
    return tight.stats().maxBytes / growing.stats().bytes;
  });
  yield figure('memory: peak while growing, over final', 'times', [Math.max(...peaks)]);

  const [creations, attachments] = [[], []];
  const attach = `
    const { parentPort, workerData } = require('node:worker_threads');
    import(workerData.library).then(({ SharedHeap }) => {
      const started = performance.now();
      SharedHeap.attach(workerData.handle);
      parentPort.postMessage(performance.now() - started);
    });`;
  for (let round = 0; round < 9; round++) {
    const started = performance.now();
    const created = SharedHeap.create();
    creations.push(performance.now() - started);
    const workerData = { handle: created.handle, library: import.meta.resolve('shared-cuckoo') };
    attachments.push((await once(new Worker(attach, { eval: true, workerData }), 'message'))[0]);
    created.detach();
  }
  yield figure('SharedHeap.create', 'ms', creations);
  yield figure('SharedHeap.attach, a worker’s first', 'ms', attachments);
}
