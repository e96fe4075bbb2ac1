// What the contract's threads do, workers and the main thread alike.

import { fetchAll, rally } from './cache.js';
import { same } from './check.js';
import { takeNumbers } from './ovsdb.js';
import { countInShapes } from './structured.js';

const U32 = { key: 'u32', value: 'u32' };
const LETTERS = ['é', '語', '😀', 'ж'];

export const openRefs = (heap, uninit) =>
  heap.refMap('refs', {
    key: 'u32',
    value: 'u32',
    init: (key) => same(heap.atomic(`live ${key}`, 'i32').inc(), 0) ?? key,
    uninit: uninit ?? ((key) => same(heap.atomic(`live ${key}`, 'i32').dec(), 1)),
  });

export const TASKS = {
  countInShapes,
  fetchAll,
  rally,
  takeNumbers,

  count(heap, keys) {
    const map = heap.map('counts', U32);
    const total = heap.atomic('total', 'f64');
    for (let n = 0; n < keys; n++) {
      map.add(n, 1);
      map.add(n % 3, 1);
      total.add(0.5);
    }
  },

  /** Each value is one letter, repeated as often as that letter calls for. */
  overwrite(heap, rounds) {
    const map = heap.map('texts', { key: 'string', value: 'string' });
    const texts = LETTERS.map((letter, n) => letter.repeat(30 * 12 ** n));
    for (let n = 0; n < rounds; n++) {
      const key = 'ключ'.repeat(20) + (n % 2);
      if (!texts.includes(map.set(key, texts[(n >> 1) % 4]).get(key))) throw new Error('a string was torn');
    }
  },

  async share(heap, rounds) {
    const refs = openRefs(heap);
    const mutex = heap.mutex('mutex');
    const guarded = heap.atomic('guarded', 'u32');
    for (let n = 0; n < rounds; n++) {
      const ref = n % 10 ? refs.ref(n % 2) : await refs.refAsync(n % 2);
      const guard = n % 10 ? mutex.lock() : await mutex.lockAsync();
      guarded.store(guarded.load() + 1);
      guard.unlock();
      ref.unref();
    }
  },

  /** Holds a mutex and a reference, and writes until it is killed or, if it `parks`, stops itself for good. */
  doomed(heap, parks) {
    heap.mutex('mutex').lock();
    globalThis.held = openRefs(heap).ref(7);
    heap.atomic('id', 'u32').store(heap.threadId);
    const [map, written] = [heap.map('counts', U32), heap.atomic('written', 'u32')];
    for (let n = 0; !parks || n < 50_000; n++) {
      map.set(n % 500_000, 1);
      written.store(n + 1);
    }
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
  },
};
