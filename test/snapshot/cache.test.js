import { cache } from 'shared-cuckoo/cache';
import { load, save } from 'shared-cuckoo/snapshot';
import { expect, onTestFinished, test, vi } from 'vitest';
import { newHeap } from '../support/heaps.js';
import { bytesOf, chunked, failureOf, filled, NUMBERS } from './support.js';

const HOUR = 3_600_000;
const open = (options) => cache(newHeap(), 'c', { ...NUMBERS, max: 1000, ...options });
const hoursLeft = (target, key) => Math.round(target.getRemainingTTL(key) / HOUR);

test('entries keep their expiry time, and those that expired meanwhile are not set', async () => {
  const from = open()
    .set(1, 1, { ttl: HOUR })
    .set(2, 2, { ttl: 10 * HOUR })
    .set(3, 3);
  const bytes = await bytesOf(from);
  const later = Date.now() + 4 * HOUR;
  vi.spyOn(Date, 'now').mockReturnValue(later);
  onTestFinished(() => vi.restoreAllMocks());
  const to = open({ ttl: 2 * HOUR }).set(1, 100);
  expect(await load(to, chunked(bytes))).toBe(2);
  expect(Object.fromEntries(to)).toEqual({ 1: 100, 2: 2, 3: 3 });
  expect([hoursLeft(to, 2), hoursLeft(to, 3)]).toEqual([6, Number.POSITIVE_INFINITY]);
});

test('stale entries are not saved, and saving is no use of the others', async () => {
  const from = open({ staleTtl: HOUR }).set(1, 1, { ttl: 1 }).set(2, 2);
  while (from.has(1)) await new Promise(setImmediate);
  expect(await load(open(), save(from))).toBe(1);
  expect(from.stats()).toMatchObject({ hits: 0, misses: 0 });
});

test('a map’s entries get the cache’s ttl', async () => {
  const to = open({ ttl: 5 * HOUR });
  expect(await load(to, save(filled(newHeap().map('m', NUMBERS), 3)))).toBe(3);
  expect([to.get(2), hoursLeft(to, 2)]).toEqual([6, 5]);
});

test('a map refuses a cache’s entries', async () => {
  const to = newHeap().map('m', NUMBERS);
  expect((await failureOf(load(to, save(filled(open(), 3))))).code).toBe('ERR_TYPE_MISMATCH');
  expect(to.size).toBe(0);
});

test('a smaller cache evicts', async () => {
  const to = open({ max: 10 });
  expect(await load(to, save(filled(open(), 500)))).toBe(500);
  expect(to.size).toBe(10);
});

test('an entry above maxBytes is refused, as by set', async () => {
  const from = open({ value: 'string' }).set(1, 'x'.repeat(10_000));
  const error = await failureOf(load(open({ value: 'string', maxBytes: 5000 }), save(from)));
  expect(error).toMatchObject({ name: 'RangeError', completed: 0, message: expect.stringContaining('maxBytes') });
});
