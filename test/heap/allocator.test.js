import { describe, expect, test } from 'vitest';
import { BUILDS, expectSound, newHeap, thrownBy } from '../support/heaps.js';
import { KEY_TYPES, VALUE_TYPES } from '../support/types.js';
import { newSignals, race, reached, signal, spawn, times } from '../support/workers.js';

const SMALL = { maxBytes: 2 ** 20 };

/** Sets keys until the heap is full, and returns how many it set. */
function fillUp(map, keyOf, valueFor) {
  let count = 0;
  const error = thrownBy(() => {
    for (; ; count++) map.set(keyOf(count), valueFor(count));
  });
  expect(error).toMatchObject({ code: 'ERR_HEAP_FULL', message: expect.stringContaining('maxBytes') });
  return count;
}

describe.each(BUILDS)('a full heap (%s build)', (build) => {
  test.each([
    ['u32', 'u32'],
    ['u64', 'f64'],
    ['string', 'u32'],
    ['string', 'json'],
  ])('keeps a map from %s to %s whole, deletes, and then takes writes again', (key, value) => {
    const heap = newHeap(build, SMALL);
    const map = heap.map('m', { key, value });
    const [keyOf, valueFor] = [KEY_TYPES[key].nth, VALUE_TYPES[value].nth];
    const count = fillUp(map, keyOf, valueFor);
    expect(heap.stats().usedBytes).toBeGreaterThan(SMALL.maxBytes / 2);
    expect(heap.stats().usedBytes).toBeLessThanOrEqual(SMALL.maxBytes);
    expect([map.size, [...map].length, map.has(keyOf(count))]).toEqual([count, count, false]);
    expectSound(heap, build);
    const all = Array.from({ length: count }, (_, n) => n);
    expect(all.map((n) => map.take(keyOf(n)))).toEqual(all.map(valueFor));
    expect(fillUp(map, keyOf, valueFor)).toBeGreaterThan(0.8 * count);
    map.clear();
    expect(map.set(keyOf(0), valueFor(0)).size).toBe(1);
    expectSound(heap, build);
  });

  test('keeps the old value when the new one does not fit, and still answers for keys that are present', () => {
    const map = newHeap(build, SMALL).map('m', { key: 'u32', value: 'string' }).set(1, 'old');
    const huge = 'x'.repeat(SMALL.maxBytes);
    expect(thrownBy(() => map.set(1, huge)).code).toBe('ERR_HEAP_FULL');
    expect([map.getOrInsert(1, huge), map.setIfAbsent(1, huge)]).toEqual(['old', false]);
  });

  test.each(['u32', 'string'])('says how far a batch of %s keys got', (key) => {
    const map = newHeap(build, SMALL).map('m', { key, value: 'u32' });
    const keys = Array.from({ length: 200_000 }, (_, n) => KEY_TYPES[key].nth(n));
    const { code, completed, message } = thrownBy(() => map.setMany(keys, new Uint32Array(keys.length)));
    expect([code, map.size, map.has(keys[completed - 1]), map.has(keys[completed])]).toEqual([
      'ERR_HEAP_FULL',
      completed,
      true,
      false,
    ]);
    expect(message).toContain(`first ${completed} of 200000`);
  });
});

test('memory freed in one size serves any other', () => {
  const heap = newHeap('release', { maxBytes: 2 ** 23 });
  const map = heap.map('m', { key: 'u32', value: 'bytes' });
  for (const size of [100, 3000, 500_000, 40, 20_000, 1000]) {
    const count = fillUp(
      map,
      (n) => n,
      () => new Uint8Array(size),
    );
    expect(count * (size + 40)).toBeGreaterThan(0.7 * 2 ** 23);
    for (let n = 0; n < count; n++) map.delete(n);
  }
});

test('what a blocked thread has deleted serves the others', async () => {
  const heap = newHeap('release', SMALL);
  const types = { key: 'u32', value: 'bytes' };
  const map = heap.map('m', types);
  const count = fillUp(
    map,
    (n) => n,
    () => new Uint8Array(2000),
  );
  const signals = newSignals();
  const worker = spawn(
    heap,
    ({ heap, types, signals, signal, waitFor }) => {
      heap.map('m', types).delete(0);
      signal(signals, 0);
      waitFor(signals, 1);
    },
    { types, signals },
  );
  await reached(signals, 0);
  expect(heap.stats().retiredBytes).toBe(2048);
  expect(map.set(0, new Uint8Array(2000)).size).toBe(count);
  signal(signals, 1);
  await worker.result;
});

test.each(BUILDS)(
  'threads that free each other’s blocks of all sizes never find a roomy heap full (%s build)',
  async (build) => {
    const heap = newHeap(build, { maxBytes: 2 ** 23 });
    const task = ({ heap, random, assert }) => {
      const map = heap.map('m', { key: 'u32', value: 'bytes' });
      for (let step = 0; step < 20_000; step++) {
        const length = 1 + random(2 ** (1 + random(16)));
        const value = map.set(random(100), new Uint8Array(length).fill(length)).get(random(100));
        if (value) assert.ok(value[0] === value.length % 256 && value.at(-1) === value[0]);
      }
    };
    await race(heap, times(4, task));
    expect(heap.map('m', { key: 'u32', value: 'bytes' }).size).toBe(100);
    expectSound(heap, build);
  },
);

test('a writer that others keep beating to the freed memory does not give up', async () => {
  // More threads than cores: one that is descheduled while pinned lets the others fill the heap with retired blocks.
  const heap = newHeap('release', { maxBytes: 3 * 2 ** 20 });
  const task = ({ heap, random }) => {
    const map = heap.map('m', { key: 'u32', value: 'bytes' });
    const bytes = new Uint8Array(65_536);
    for (let step = 0; step < 100_000; step++)
      map.set(random(100), bytes.subarray(0, 1 + random(2 ** (1 + random(16)))));
    return map.size;
  };
  expect(await race(heap, times(8, task))).toEqual(times(8, 100));
});
