// Histories of value sizes that leave a heap's free space in pieces. Each keeps the heap below 70% use
// whenever it demands that a write succeed. For the tests and `npm run stress`.

import assert from 'node:assert/strict';
import { randomInts } from './random.js';

/** A map whose values are checkable, with the means to fill and thin it. */
export class Store {
  lengths = new Map();
  #keys = [];
  #next = 0;

  constructor(heap, seed, key = 'u32') {
    this.heap = heap;
    this.random = randomInts(seed);
    this.max = heap.stats().maxBytes;
    this.largest = Math.floor(this.max / 100);
    this.map = heap.map(`store ${key}`, { key, value: 'bytes' });
    this.keyOf = key === 'string' ? (n) => `key ${n}` : key === 'u64' ? BigInt : Number;
    this.bytes = Uint8Array.from({ length: this.largest * 8 + 251 }, (_, n) => n % 251);
  }

  get use() {
    const { usedBytes, retiredBytes } = this.heap.stats();
    return (usedBytes - retiredBytes) / this.max;
  }

  valueFor(n, length) {
    return this.bytes.subarray(n % 251, (n % 251) + length);
  }

  add(length) {
    const n = this.#next++;
    this.map.set(this.keyOf(n), this.valueFor(n, length));
    this.lengths.set(n, length);
    this.#keys.push(n);
  }

  /** Adds values until the heap refuses one, which it must not below `least` use. Returns the use. */
  fill(lengthOf, least = 0.7, each) {
    for (let n = 0; ; n++) {
      const length = Math.floor(lengthOf(n));
      try {
        each?.(n);
        this.add(length);
      } catch (error) {
        if (error.code !== 'ERR_HEAP_FULL') throw error;
        const { use } = this;
        assert.ok(use >= least, `${length} bytes were refused at ${(100 * use).toFixed(1)}% use: ${error.message}`);
        return use;
      }
    }
  }

  /** Deletes the values for which `isDoomed(length, index)` holds. */
  thin(isDoomed) {
    this.#keys = this.#keys.filter((n, index) => {
      if (!isDoomed(this.lengths.get(n), index)) return true;
      assert.ok(this.map.delete(this.keyOf(n)));
      return !this.lengths.delete(n);
    });
  }

  check() {
    assert.equal(this.map.size, this.lengths.size);
    for (const [n, length] of this.lengths) {
      if (Buffer.compare(this.map.get(this.keyOf(n)), this.valueFor(n, length))) assert.fail(`value ${n} has changed`);
    }
  }
}

/** Each returns the uses at which the heap refused a value. */
export const HISTORIES = {
  'sizes that drift upwards': (store) =>
    [40, 100, 130, 250, 400, 1000, 3500, 5000, 20_000, store.largest].map((length) => {
      store.thin(() => store.random(10) > 0);
      return store.fill(() => length);
    }),

  'the largest value among small ones': (store) =>
    [300, 2100, 4200].map((length) => {
      store.thin((stored) => stored === store.largest);
      store.fill(() => length, 0);
      store.thin(() => store.random(100) < 35);
      return store.fill(() => store.largest);
    }),

  'holes that are all too small for any block': (store) =>
    [0.3, 0.6, 0.95].map((share) => {
      store.thin(() => true);
      store.fill((n) => store.largest * (n % 2 ? share : 0.99));
      store.thin((length) => length < 0.98 * store.largest);
      return store.fill(() => store.largest);
    }),

  'holes between values that are too large to move': (store) =>
    [1.1, 2, 3.2, 7].map((share) => {
      store.thin(() => true);
      store.fill((n) => store.largest * (n % 2 ? 0.95 : share), 0);
      store.thin((length) => length < store.largest);
      return store.fill(() => store.largest);
    }),

  'random sizes and random deletions': (store) =>
    Array.from({ length: 12 }, () => {
      const logarithm = () => Math.log(store.max / 2 ** 17) + (Math.log(2 ** 17 / 100) * store.random(1001)) / 1000;
      const [a, b, doomed] = [logarithm(), logarithm(), 30 + store.random(70)];
      store.thin(() => store.random(100) < doomed);
      return store.fill(() => Math.exp(a + ((b - a) * store.random(1000)) / 1000));
    }),

  'named objects that are made while the heap is in use'(store) {
    const uses = [];
    for (let round = 0; round < 6; round++) {
      const length = store.max / 2 ** (9 + round);
      const every = 2 ** (round + 1);
      store.fill(
        () => length,
        0.7,
        (n) => n % every || store.heap.mutex(`${round} ${n} ${'x'.repeat(store.random(500))}`),
      );
      store.thin(() => store.random(100) < 60);
      uses.push(store.fill(() => store.largest));
      store.thin((stored) => stored === store.largest);
    }
    return uses;
  },
};
