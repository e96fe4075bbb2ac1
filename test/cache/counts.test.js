// A cache's figures are true, and cost neither a wait for a lock nor a pass over the entries under one.

import { cache } from 'shared-cuckoo/cache';
import { prometheus } from 'shared-cuckoo/diagnostics';
import { expect, test } from 'vitest';
import { useClock } from '../support/clock.js';
import { expectSound, newHeap } from '../support/heaps.js';
import { randomInts, seed } from '../support/random.js';
import { longTimeoutHeap, recordStalls, stopWithLock } from '../support/stalls.js';
import { stepping } from '../support/steps.js';

const NUMBERS = { key: 'u32', value: 'u32' };

function stepsOf(action) {
  let steps = 0;
  stepping(action, () => steps++);
  return steps;
}

test('counting a cache costs the same, however many stale entries it holds', () => {
  const clock = useClock();
  const [few, many] = [10, 10_000].map((count) => {
    const subject = cache(newHeap('checked'), 'c', { ...NUMBERS, max: 20_000, ttl: 10, staleTtl: 1e6 });
    for (let n = 0; n < count; n++) subject.set(n, n);
    clock.advance(10);
    subject.set(count, 0);
    // The first counts have the expiries to deal with, as the timer would.
    for (let n = 0; n < 4; n++) expect(subject.size).toBe(1);
    return stepsOf(() => expect(subject.stats()).toMatchObject({ size: 1, expirations: 0 }));
  });
  expect(many).toBe(few);
});

test('after very many entries have expired at once, a count is exact and removes only a few', () => {
  const clock = useClock();
  const subject = cache(newHeap(), 'c', { ...NUMBERS, max: 1e6 });
  for (let n = 0; n < 200_000; n++) subject.set(n, n, { ttl: n % 100 ? 10 : 1000 });
  clock.advance(10);
  const { size, expirations } = subject.stats();
  expect([size, expirations > 0, expirations < 20_000]).toEqual([2000, true, true]);
  expect([subject.purgeStale(), subject.stats()]).toMatchObject([true, { size: 2000, expirations: 198_000 }]);
});

test('a scrape is exact beside a dead thread’s lock, and does not wait for it', () => {
  const clock = useClock();
  const heap = longTimeoutHeap();
  const open = (thread) => cache(thread, 'c', { ...NUMBERS, max: 10 });
  const subject = open(heap).set(1, 1, { ttl: 10 }).set(2, 2);
  prometheus(heap);
  const recover = stopWithLock(
    heap,
    (victim) => open(victim).delete.bind(open(victim), 3),
    () => subject.delete(3),
  );
  clock.advance(10);
  const stalls = recordStalls(heap);
  expect([subject.size, stalls]).toEqual([1, []]);
  expect(prometheus(heap)).toContain('shared_cuckoo_cache_entries{name="c"} 1\n');
  recover();
});

test.each([50, Number.POSITIVE_INFINITY])('the size agrees with a model, with a staleTtl of %d', (staleTtl) => {
  const clock = useClock();
  const heap = newHeap('checked');
  const subject = cache(heap, 'c', { ...NUMBERS, max: 1000, staleTtl });
  const [random, expiries] = [randomInts(seed), new Map()];
  for (let step = 0; step < 6000; step++) {
    const [key, action, ttl] = [random(300), random(100), 1 + random(200)];
    const isLive = expiries.get(key) > clock.now;
    if (action < 40) subject.set(key, 1, { ttl });
    else if (action < 50) expect(subject.increment(key, 1, { ttl }).value > 1).toBe(isLive);
    else if (action < 60) expect([subject.delete(key), expiries.delete(key)][0]).toBe(isLive);
    else if (action < 80) clock.advance(random(5));
    else if (action === 80) subject.purgeStale();
    else if (action === 81) expectSound(heap);
    else expect(subject.size).toBe([...expiries.values()].filter((expires) => expires > clock.now).length);
    if (action < 40 || (action < 50 && !isLive)) expiries.set(key, clock.now + ttl);
  }
});

test('the time that is left is never more than the ttl, on any thread', () => {
  const clock = useClock();
  const heap = newHeap();
  const subject = cache(heap, 'c', { ...NUMBERS, max: 1000 });
  const random = randomInts(seed);
  for (let key = 0; key < 1000; key++) {
    const ttl = [0.1, 1000 / 3, 60_000, 2 ** 53 - 1][key % 4];
    clock.advance(random(1000) / 777);
    expect(subject.increment(key, 1, { ttl }).remainingTTL).toBeLessThanOrEqual(ttl);
    // As a thread whose clock is a little behind sees it.
    clock.advance(-1);
    expect(subject.getRemainingTTL(key)).toBeLessThanOrEqual(ttl);
    clock.advance(1);
  }
});
