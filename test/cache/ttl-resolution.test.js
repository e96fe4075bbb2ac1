import { setTimeout as sleep } from 'node:timers/promises';
import { cache } from 'shared-cuckoo/cache';
import { expect, onTestFinished, test, vi } from 'vitest';
import { useClock } from '../support/clock.js';
import { newHeap } from '../support/heaps.js';

const TYPES = { key: 'string', value: 'u32' };

/** A cache whose one entry has expired since its last hit read the clock. */
function justExpired(options) {
  const clock = useClock();
  const heap = newHeap();
  const coarse = cache(heap, 'c', { ...TYPES, max: 10, ...options }).set('k', 1, { ttl: 50 });
  expect(coarse.get('k')).toBe(1);
  clock.advance(50);
  return { heap, coarse };
}

test.each([undefined, 0])('with a ttlResolution of %s, a hit is exact', (ttlResolution) => {
  expect(justExpired({ ttlResolution }).coarse.get('k')).toBeUndefined();
});

test.each([1000, undefined])('a reading is reused until its timer fires, in a cache whose ttl is %s', async (ttl) => {
  const { coarse } = justExpired({ ttlResolution: 2, ttl });
  expect([coarse.get('k'), await coarse.fetch('k', () => 2)]).toEqual([1, 1]);
  // Timers of one duration fire in order.
  await sleep(2);
  expect(coarse.get('k')).toBeUndefined();
});

test('a thread that never yields reuses a reading 100 times', () => {
  const { coarse } = justExpired({ ttlResolution: 60_000 });
  const values = Array.from({ length: 300 }, () => coarse.get('k'));
  expect([values.indexOf(undefined), values.lastIndexOf(1)]).toEqual([100, 99]);
});

test.each([
  ['has', (coarse) => coarse.has('k'), false],
  ['peek', (coarse) => coarse.peek('k'), undefined],
  ['getRemainingTTL', (coarse) => coarse.getRemainingTTL('k'), 0],
  ['touch', (coarse) => coarse.touch('k'), false],
  ['another opening’s get', (_, heap) => cache(heap, 'c', TYPES).get('k'), undefined],
])('%s reads the clock, and what it finds expired is then absent for a hit too', (_, call, result) => {
  const { heap, coarse } = justExpired({ ttlResolution: 60_000 });
  expect([call(coarse, heap), coarse.get('k')]).toEqual([result, undefined]);
});

test('setIfAbsent takes the place of an entry that a hit would still return', () => {
  const { coarse } = justExpired({ ttlResolution: 60_000 });
  expect([coarse.get('k'), coarse.setIfAbsent('k', 2), coarse.get('k')]).toEqual([1, true, 2]);
});

test('an old reading does not push the thread’s clock forwards', () => {
  const clock = useClock();
  const coarse = cache(newHeap(), 'c', { ...TYPES, max: 10, ttl: 1000, ttlResolution: 60_000 }).set('k', 1);
  coarse.get('k');
  clock.advance(400);
  coarse.set('other', 2).get('k');
  expect(coarse.getRemainingTTL('k')).toBe(600);
});

test('under fake timers, no reading is reused', () => {
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const coarse = cache(newHeap(), 'c', { ...TYPES, max: 10, ttl: 60_000, ttlResolution: 60_000 }).set('k', 1);
  expect(coarse.get('k')).toBe(1);
  vi.advanceTimersByTime(60_000);
  expect(coarse.get('k')).toBeUndefined();
});

test.each([-1, 0.5, Number.NaN, Number.POSITIVE_INFINITY, 2 ** 31, '1', null])(
  '%s is refused, and creates nothing',
  (ttlResolution) => {
    const heap = newHeap();
    expect(() => cache(heap, 'c', { ...TYPES, max: 10, ttlResolution })).toThrow('cache "c": ttlResolution must be');
    expect(() => cache(heap, 'c', TYPES)).toThrow('does not exist yet');
  },
);
