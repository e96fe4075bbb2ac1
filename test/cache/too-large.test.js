// A set that cannot succeed evicts nothing.

import { cache } from 'shared-cuckoo/cache';
import { expect, test } from 'vitest';
import { Status } from '../../dist/assembly/abi.js';
import { cacheTables } from '../../dist/bindings/cache/cache.js';
import { codeOf, newHeap, thrownBy } from '../support/heaps.js';
import { randomInts, seed } from '../support/random.js';

const BYTES = { key: 'u32', value: 'bytes' };
const MiB = 2 ** 20;

function thrownOrNot(action) {
  try {
    action();
  } catch (error) {
    if (error.code !== 'ERR_HEAP_FULL') throw error;
    return error;
  }
}

function fullCache(heap, options) {
  const subject = cache(heap, 'c', { ...BYTES, max: 1e7, ...options });
  for (let n = 0; n < heap.stats().maxBytes / 1000; n++) subject.set(n, new Uint8Array(1000));
  return subject;
}

test.each([0.7, 0.8, 0.95, 1.5])('a value of %d of the heap is more than caches may have', (share) => {
  const subject = fullCache(newHeap('release', { maxBytes: 8 * MiB }));
  const before = subject.stats();
  const error = thrownBy(() => subject.set(0, new Uint8Array(share * 8 * MiB)));
  expect([error.code, subject.stats()]).toEqual(['ERR_HEAP_FULL', before]);
  expect(error.message).toMatch(/the entry takes \d+ bytes .* all caches together may have \d+ bytes of this heap/);
});

test('a value that only its bookkeeping takes over the budget evicts nothing from a full heap', () => {
  const heap = newHeap('release', { maxBytes: 4 * MiB });
  const [large, small] = [fullCache(heap), cache(heap, 'small', { ...BYTES, maxBytes: 50_000 })];
  const map = heap.map('m', BYTES);
  const fill = () => {
    for (let n = 0; ; n++) map.set(n, new Uint8Array(1000));
  };
  expect(codeOf(fill)).toBe('ERR_HEAP_FULL');
  const { size } = large;
  expect(() => small.set(1, new Uint8Array(49_999))).toThrow(/maxBytes is 50000/);
  expect(large.size).toBe(size);
});

test('whatever else the heap holds, a large set succeeds or leaves the cache as it was', () => {
  const random = randomInts(seed);
  const outcomes = new Set();
  for (let trial = 0; trial < 40; trial++) {
    const heap = newHeap('release', { maxBytes: 16 * MiB, maxThreads: 1 });
    const subject = cache(heap, 'c', { ...BYTES, max: 1e7, ttl: random(2) ? 1e6 : undefined });
    const map = heap.map('m', BYTES);
    const views = heap.refMap('r', { ...BYTES, init: (_, length) => new Uint8Array(length) });
    const [entryBytes, others] = [2 ** (7 + random(10)), random(4)];
    for (let n = 0, written = 0; written < 16 * MiB; n++, written += entryBytes + 100) {
      subject.set(n, new Uint8Array(entryBytes));
      if (random(Math.ceil((16 * MiB) / (entryBytes + 100))) >= others) continue;
      // Blocks that are too large for the spare pages, and some that never move again.
      const length = random(2 * MiB);
      thrownOrNot(() => (random(2) ? map.set(n, new Uint8Array(length)) : views.ref(n, length).view()));
    }
    const { size } = subject;
    const error = thrownOrNot(() => subject.set(2 ** 31, new Uint8Array(random(12 * MiB))));
    outcomes.add(error?.code);
    if (error) expect([trial, subject.size]).toEqual([trial, size]);
    heap.detach();
  }
  expect(outcomes).toEqual(new Set([undefined, 'ERR_HEAP_FULL']));
});

test('nothing is evicted for a value that fits on neither side of a large viewed value', () => {
  const heap = newHeap('release', { maxBytes: 16 * MiB });
  const subject = cache(heap, 'c', { ...BYTES, max: 1e7 });
  for (let n = 0; n < 850; n++) subject.set(n, new Uint8Array(8000));
  heap
    .refMap('r', { ...BYTES, init: () => new Uint8Array(2 * MiB) })
    .ref(1)
    .view();
  const { size } = subject;
  expect([codeOf(() => subject.set(0, new Uint8Array(8 * MiB))), subject.size]).toEqual(['ERR_HEAP_FULL', size]);
  expect(subject.set(0, new Uint8Array(7 * MiB)).has(0)).toBe(true);
});

test('a touch whose copy does not fit evicts nothing', () => {
  const heap = newHeap('release', { maxBytes: 16 * MiB });
  const subject = cache(heap, 'c', { ...BYTES, max: 100, ttl: 1e6 }).set(0, new Uint8Array(9 * MiB));
  for (let n = 1; n < 50; n++) subject.set(n, new Uint8Array(100));
  expect([codeOf(() => subject.touch(0)), subject.size]).toEqual(['ERR_HEAP_FULL', 50]);
});

test('a set gives up evicting, if others take the room as fast as it makes any', () => {
  const heap = newHeap('release', { maxBytes: 4 * MiB });
  const subject = cache(heap, 'c', { ...BYTES, max: 1e7 });
  const { wasm } = cacheTables.get(subject).core;
  const { mapStage } = wasm;
  let rounds = 0;
  Object.assign(wasm, { mapStage: () => Status.HeapFull, cacheShed: () => Number(++rounds < 1000) });
  expect([codeOf(() => subject.set(1, new Uint8Array(10))), rounds]).toEqual(['ERR_HEAP_FULL', 16]);
  wasm.mapStage = mapStage;
});
