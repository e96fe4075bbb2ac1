// One thread's view of a cache: its contract, its limits and its expiry.

import { cache } from 'shared-cuckoo/cache';
import { structured } from 'shared-cuckoo/structured';
import { describe, expect, test } from 'vitest';
import { useClock } from '../support/clock.js';
import { BUILDS, codeOf, expectSound, liveBytes, newHeap, thrownBy, withHash } from '../support/heaps.js';
import { randomInts, seed } from '../support/random.js';
import { anotherThread } from '../support/steps.js';

const NUMBERS = { key: 'u32', value: 'f64' };
const TEXT = { key: 'string', value: 'json' };
const BYTES = { key: 'u32', value: 'bytes' };
const MiB = 2 ** 20;

describe.each([
  ['seeded', NUMBERS, Number, Number],
  ['seeded', TEXT, String, (n) => ['é'.repeat(n % 90), n]],
  ['seeded', { ...TEXT, frozen: true }, (n) => `a rather long key, number ${n}`, (n) => ({ n })],
  ['seeded', { key: 'u64', value: 'i64' }, BigInt, (n) => -BigInt(n)],
  ['constant', TEXT, String, String],
])('with a %s hash and %o', (hash, types, keyOf, valueFor) => {
  test.each([
    [{ max: 1000 }, false],
    [{ max: 40 }, true],
    [{ maxBytes: 9000 }, true],
    [{ max: 1 }, true],
  ])('a cache of %o agrees with a Map, but for what it evicts', (limits, evicts) => {
    const clock = useClock();
    const heap = newHeap('checked');
    const subject = withHash(hash, () => cache(heap, 'c', { ...types, ...limits, ttl: 300 }));
    const random = randomInts(seed);
    const model = new Map();
    for (let step = 0; step < 4000; step++) {
      const key = keyOf(random(200));
      const action = random(100);
      for (const [each, { expires }] of model) if (expires <= clock.now) model.delete(each);
      if (action < 45) {
        const ttl = [undefined, Number.POSITIVE_INFINITY, 1 + random(1000)][random(3)];
        subject.set(key, valueFor(step), { ttl });
        model.set(key, { value: valueFor(step), expires: clock.now + (ttl ?? 300) });
        for (const each of evicts ? model.keys() : []) if (each !== key && !subject.has(each)) model.delete(each);
      } else if (action < 55) expect(subject.delete(key)).toBe(model.delete(key));
      else if (action < 65) clock.advance(random(20));
      else if (action === 65 && random(10) === 0) [subject, model].map((each) => each.clear());
      else if (action === 66) {
        expect(new Map(subject)).toEqual(new Map([...model].map(([each, { value }]) => [each, value])));
        expect(subject.size).toBe(model.size);
        expect(subject.size).toBeLessThanOrEqual(subject.max);
        expect(subject.stats().bytes).toBeLessThanOrEqual(subject.maxBytes);
        expectSound(heap);
      }
      expect(subject.get(key)).toEqual(model.get(key)?.expires > clock.now ? model.get(key).value : undefined);
      expect(subject.getRemainingTTL(key)).toBeCloseTo(Math.max(0, (model.get(key)?.expires ?? 0) - clock.now));
    }
    expect(subject.stats().evictions > 0).toBe(evicts);
    subject.destroy();
    expectSound(heap);
  });
});

describe('opening', () => {
  test('limits belong to the cache', () => {
    const heap = newHeap();
    expect(() => cache(heap, 'c', NUMBERS)).toThrow(/needs max or maxBytes/);
    cache(heap, 'c', { ...NUMBERS, max: 10, ttl: 5000 }).set(1, 2);
    const other = anotherThread(heap);
    const opened = cache(other, 'c', NUMBERS);
    expect([opened.max, opened.maxBytes, opened.ttl, opened.get(1)]).toEqual([10, Number.POSITIVE_INFINITY, 5000, 2]);
    for (const options of [{ max: 11 }, { ttl: 1 }, { maxBytes: 99 }, { value: 'u32' }])
      expect(codeOf(() => cache(other, 'c', { ...NUMBERS, ...options }))).toBe('ERR_TYPE_MISMATCH');
    const { max, maxBytes, ttl, staleTtl } = opened;
    expect(cache(other, 'c', { ...NUMBERS, max, maxBytes, ttl, staleTtl }).get(1)).toBe(2);
    expect(codeOf(() => heap.map('c', NUMBERS))).toBe('ERR_TYPE_MISMATCH');
    other.detach();
  });

  test.each([{ max: 0 }, { max: 1.5 }, { max: '9' }, { maxBytes: -1 }, { ttl: 0 }, { ttl: Number.NaN }, { size: 3 }])(
    '%o is refused by name',
    (options) => {
      const error = thrownBy(() => cache(newHeap(), 'c', { ...NUMBERS, max: 5, ...options }));
      expect(error.message).toMatch(new RegExp(`cache "c".*${Object.keys(options)[0]}`));
    },
  );

  test('a destroyed cache refuses every call, and gives its memory back', async () => {
    const heap = newHeap('checked');
    const subject = cache(heap, 'c', { ...NUMBERS, max: 500, ttl: 1e6 });
    for (let n = 0; n < 2000; n++) subject.set(n, n);
    subject.destroy();
    for (const name of ['get', 'has', 'peek', 'delete', 'clear', 'stats', 'purgeStale'])
      expect(codeOf(() => subject[name](1))).toBe('ERR_CLOSED');
    expect([codeOf(() => subject.set(1, 1)), codeOf(() => [...subject])]).toEqual(['ERR_CLOSED', 'ERR_CLOSED']);
    await expect(subject.fetch(1, Number)).rejects.toMatchObject({ code: 'ERR_CLOSED' });
    expect(liveBytes(heap)).toBeLessThan(8192);
    expectSound(heap);
  });
});

describe('eviction', () => {
  test('a scan does not displace what is in use, and has and peek are not use', () => {
    const subject = cache(newHeap(), 'c', { ...NUMBERS, max: 1000 });
    for (let n = 0; n < 1000; n++) subject.set(n, n)[n < 500 ? 'get' : n % 2 ? 'has' : 'peek'](n);
    for (let n = 1000; n < 20_000; n++) subject.set(n, n);
    expect([...subject.keys()].filter((key) => key < 1000).sort((a, b) => a - b)).toEqual([...Array(500).keys()]);
    expect(subject.stats()).toMatchObject({ size: 1000, hits: 500, misses: 0, evictions: 19_000, expirations: 0 });
  });

  test('only an entry larger than the whole budget is refused, and the old value stays', () => {
    const heap = newHeap('checked');
    const subject = cache(heap, 'c', { ...BYTES, maxBytes: 100_000 });
    for (let n = 0; n < 2000; n++) subject.set(n, new Uint8Array(50));
    subject.set(1, new Uint8Array(95_000));
    expect(() => subject.set(1, new Uint8Array(100_000))).toThrow(/takes \d+ bytes .* maxBytes is 100000/);
    expect(subject.get(1)).toHaveLength(95_000);
    expect(subject.stats().bytes).toBeLessThanOrEqual(100_000);
    expectSound(heap);
  });

  test('the budget covers what the heap gives the cache', () => {
    for (const length of [1, 100, 3000]) {
      const heap = newHeap();
      const subject = cache(heap, 'c', { ...BYTES, maxBytes: 4 * MiB, ttl: 1e6 });
      for (let n = 0; n < (12 * MiB) / (length + 100); n++) subject.set(n, new Uint8Array(length));
      expect(subject.stats().bytes / subject.maxBytes).toBeGreaterThan(0.99);
      expect(liveBytes(heap) / subject.maxBytes).toBeLessThan(1.01);
    }
  });

  test('a value that will be refused evicts nothing, however large', () => {
    const heap = newHeap('release', { maxBytes: 4 * MiB });
    const [large, small] = [2 * MiB, 1000].map((maxBytes) => cache(heap, `${maxBytes}`, { ...BYTES, maxBytes }));
    for (let n = 0; n < 1500; n++) large.set(n, new Uint8Array(1000));
    for (const length of [3 * MiB, 5 * MiB])
      expect(() => small.set(1, new Uint8Array(length))).toThrow(/maxBytes is 1000/);
    expect(large.size).toBe(1500);
  });

  test('one large value can take the place of many small ones, and of their queues', () => {
    const subject = cache(newHeap('release', { maxBytes: 16 * MiB }), 'c', { ...BYTES, max: 1e7, ttl: 1e6 });
    for (let n = 0; n < 160_000; n++) subject.set(n, new Uint8Array(8));
    subject.set(0, new Uint8Array(10 * MiB));
    expect([subject.size > 0, subject.get(0).length]).toEqual([true, 10 * MiB]);
  });

  test('caches that are filled in turn share two thirds of the heap, and give way to a map that grows', async () => {
    const heap = newHeap('release', { maxBytes: 16 * MiB });
    const caches = ['a', 'b', 'c', 'd', 'e'].map((name) => cache(heap, name, { ...BYTES, max: 1e7 }));
    for (const each of caches) for (let n = 0; n < 20_000; n++) each.set(n, new Uint8Array(1000));
    const use = () => liveBytes(heap) / (16 * MiB);
    expect(use()).toBeLessThan(0.7);
    expect(Math.min(...caches.map((each) => each.stats().bytes))).toBeGreaterThan(1.4 * MiB);
    const map = heap.map('m', BYTES);
    for (let n = 0; n < 3000; n++) map.set(n, new Uint8Array(1000));
    await expect.poll(use, { timeout: 60_000 }).toBeLessThan(0.7);
  });

  test('a value of a new shape is stored in a heap that is full', () => {
    const heap = newHeap('release', { maxBytes: MiB });
    const subject = cache(heap, 'c', { key: 'u32', value: structured, max: 1e6 });
    for (let n = 0; n < 300; n++) subject.set(n, 'x'.repeat(1000));
    const map = heap.map('m', { key: 'string', value: 'u32' });
    const fill = () => {
      for (let n = 0; ; n++) map.set(`${n}`, n);
    };
    expect(codeOf(fill)).toBe('ERR_HEAP_FULL');
    const value = Object.fromEntries([...'abcdefghijklmnop'].map((letter) => [letter.repeat(30), 1]));
    expect(subject.set(1, value).get(1)).toEqual(value);
  });

  describe.each(BUILDS)('(%s build)', (build) => {
    test('caches whose budgets exceed the heap never fail, nor starve a map, as sizes drift', () => {
      const heap = newHeap(build, { maxBytes: 8 * MiB });
      const caches = ['a', 'b'].map((name) => cache(heap, name, { ...BYTES, maxBytes: 64 * MiB }));
      const map = heap.map('m', BYTES);
      const bytes = new Uint8Array(70_000);
      let key = 0;
      for (const [round, length] of [200, 5000, 700, 70_000, 60, 20_000].entries()) {
        for (let written = 0; written < 9 * MiB; written += length + 200) {
          const subject = caches[round < 2 ? 0 : key % 2];
          if (!subject.set(++key, bytes.subarray(0, length)).has(key)) expect.fail(`key ${key} was not kept`);
          if (key % 50 === 0) map.set(key % 1000, bytes.subarray(0, (key * 7919) % 60_000));
        }
      }
      expect(Math.min(...caches.map((each) => each.stats().bytes))).toBeGreaterThan(MiB / 4);
      expectSound(heap, build);
    });

    test('a write evicts from another cache when a map has taken the rest of the heap', () => {
      const heap = newHeap(build, { maxBytes: 4 * MiB });
      const pages = cache(heap, 'pages', { ...BYTES, maxBytes: 2 * MiB });
      const limits = cache(heap, 'limits', { ...NUMBERS, max: 1e6 });
      for (let n = 0; n < 3000; n++) pages.set(n, new Uint8Array(1000));
      const map = heap.map('m', BYTES);
      const fill = () => {
        for (let n = 0; ; n++) map.set(n, new Uint8Array(40));
      };
      expect(codeOf(fill)).toBe('ERR_HEAP_FULL');
      for (let n = 0; n < 5000; n++) expect(limits.increment(n, 1).value).toBe(1);
      expectSound(heap, build);
    });
  });
});

describe('expiry', () => {
  test('increment keeps the window that its first call began', () => {
    const clock = useClock();
    const subject = cache(newHeap(), 'c', { key: 'string', value: 'u32', max: 10 });
    const hit = () => subject.increment('ip', 2, { ttl: 100 });
    expect(hit()).toEqual({ value: 2, remainingTTL: expect.closeTo(100) });
    clock.advance(70);
    expect(hit()).toEqual({ value: 4, remainingTTL: expect.closeTo(30) });
    clock.advance(30);
    expect(hit()).toEqual({ value: 2, remainingTTL: expect.closeTo(100) });
    expect(() => cache(newHeap(), 'c', { ...TEXT, max: 1 }).increment('k', 1)).toThrow(/increment needs numeric/);
  });

  test('expired entries make room before live ones are evicted', () => {
    const clock = useClock();
    const subject = cache(newHeap(), 'c', { ...NUMBERS, max: 100 });
    for (let n = 0; n < 100; n++) subject.set(n, n, { ttl: n % 2 ? 10 : 1000 });
    clock.advance(10);
    for (let n = 100; n < 150; n++) subject.set(n, n);
    expect(subject.stats()).toMatchObject({ size: 100, evictions: 0, expirations: 50 });
  });

  test('a cache that nobody calls gives up its room', async () => {
    const heap = newHeap();
    const subject = cache(heap, 'c', { ...BYTES, max: 20_000, ttl: 500 });
    const empty = liveBytes(heap);
    for (let n = 0; n < 20_000; n++) subject.set(n, new Uint8Array(200));
    await expect.poll(() => liveBytes(heap) - empty, { timeout: 60_000 }).toBeLessThan(50_000);
    expect(subject.stats().expirations).toBe(20_000);
  });

  test('purgeStale removes what staleTtl would keep', () => {
    const clock = useClock();
    const subject = cache(newHeap(), 'c', { ...NUMBERS, max: 9, ttl: 10, staleTtl: 1000 }).set(1, 1);
    expect(subject.purgeStale()).toBe(false);
    clock.advance(10);
    expect([subject.get(1), subject.size, subject.stats().bytes > 0]).toEqual([undefined, 0, true]);
    expect([subject.purgeStale(), subject.stats().bytes]).toEqual([true, 0]);
  });

  test('what has expired for one thread has for one whose clock is behind', () => {
    const clock = useClock();
    const heap = newHeap();
    const subject = cache(heap, 'c', { ...NUMBERS, max: 9 }).set(1, 1, { ttl: 10 });
    const other = anotherThread(heap);
    const late = cache(other, 'c', NUMBERS);
    clock.advance(10);
    expect(subject.has(1)).toBe(false);
    clock.advance(-3_600_000);
    expect([late.has(1), subject.has(1)]).toEqual([false, false]);
    late.set(2, 2, { ttl: 10 });
    clock.advance(9);
    expect([late.has(2), subject.has(2)]).toEqual([true, true]);
    clock.advance(1);
    expect([late.has(2), subject.has(2)]).toEqual([false, false]);
    other.detach();
  });
});
