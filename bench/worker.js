// A worker of the pool in pool.js.

import { parentPort, workerData } from 'node:worker_threads';
import { cache } from 'shared-cuckoo/cache';
import { fresh } from './measure.js';
import { LockedTable } from './peers/locked-table.js';
import { LRUCache } from './peers/lru-cache.js';
import { warm } from './warm.js';

/** Each does the operations from `from` up to `to`, and returns its share of the answer. */
const LOOPS = {
  /** Every `period`th operation overwrites its key with the value that it has. */
  mixed(map, from, to, { keys, values, period }) {
    let sum = 0;
    for (let i = from, untilWrite = period; i < to; i++) {
      if (--untilWrite === 0) {
        untilWrite = period;
        map.set(keys[i], values[i]);
        sum += values[i];
      } else {
        sum += map.get(keys[i]);
      }
    }
    return sum;
  },
  /** Every hundredth operation deletes the key that the last such one inserted, or inserts one. */
  mutating(map, from, to, { keys, values, spare }) {
    let sum = 0;
    for (let i = from; i < to; i++) {
      const step = (i - from) % 200;
      if (step === 0) map.set(spare[i], 0);
      else if (step === 100) map.delete(spare[i - 100]);
      sum += step % 100 === 0 ? values[i] : map.get(keys[i]);
    }
    return sum;
  },
  insert(map, from, to, { keys }) {
    for (let i = from; i < to; i++) map.set(keys[i], i);
    return 0;
  },
  get(map, from, to, { keys }) {
    let sum = 0;
    for (let i = from; i < to; i++) sum += map.get(keys[i]);
    return sum;
  },
  miss(map, from, to, { keys }) {
    let misses = 0;
    for (let i = from; i < to; i++) if (map.get(keys[i]) === undefined) misses++;
    return misses;
  },
  set(map, from, to, { keys, values }) {
    for (let i = from; i < to; i++) map.set(keys[i], values[i]);
    return 0;
  },
  add(map, from, to, { keys }) {
    for (let i = from; i < to; i++) map.add(keys[i], 1);
    return 0;
  },
  delete(map, from, to, { keys }) {
    let deleted = 0;
    for (let i = from; i < to; i++) if (map.delete(keys[i])) deleted++;
    return deleted;
  },
  addToHot(map, from, to, { keys, hot }) {
    for (let i = from; i < to; i++) map.add(keys[i] % hot, 1);
    return 0;
  },
  /** Counts the misses. */
  serve(store, from, to, { keys }) {
    let loads = 0;
    for (let i = from; i < to; i++) if (store.get(keys[i]) === undefined) store.set(keys[i], ++loads);
    return loads;
  },
  /** Every thread searches for every key, but removes those of its share that are marked. */
  search(map, from, to, { keys, marks, below }) {
    let found = 0;
    for (let i = 0; i < keys.length; i++) {
      if (marks[i] >= below) found += map.get(keys[i]) === i ? 1 : 0;
      else if (i >= from && i < to) map.delete(keys[i]);
    }
    return found;
  },
};

const { SharedHeap } = await import(workerData.entry);
const heap = SharedHeap.attach(workerData.handle);
warm(heap);
const copies = new Map();
const U32 = { key: 'u32', value: 'u32' };

function open(target) {
  if (typeof target === 'string') return heap.map(target, U32);
  if (target.cache) return cache(heap, target.cache, U32);
  return target.lru ? new LRUCache({ max: target.lru }) : new LockedTable(target);
}

parentPort.on('message', ({ target, loop, from, to, data, gate, threads }) => {
  const map = open(target);
  const copy = `${loop} ${map.constructor.name}`;
  if (!copies.has(copy)) copies.set(copy, fresh(LOOPS[loop]));
  if (Atomics.add(gate, 0, 1) + 1 === threads) Atomics.notify(gate, 0);
  for (let seen = Atomics.load(gate, 0); seen < threads; seen = Atomics.load(gate, 0)) Atomics.wait(gate, 0, seen);
  const start = process.hrtime.bigint();
  const answer = copies.get(copy)(map, from, to, data);
  parentPort.postMessage({ answer, start, end: process.hrtime.bigint() });
});
parentPort.postMessage('ready');
