// The refresh behind a stale answer.

import { cache } from 'shared-cuckoo/cache';
import { describe, expect, test } from 'vitest';
import { useClock } from '../support/clock.js';
import { newHeap } from '../support/heaps.js';
import { abortable, held, PLACES, TYPES, turn, twoCallers } from '../support/loads.js';
import { recordWarnings } from '../support/stalls.js';

/** A cache whose key 'k' is stale, and what its `onRefreshError` hears. */
function stale(options) {
  const clock = useClock();
  const heard = [];
  const onRefreshError = (error, key) => heard.push([key, error]);
  const subject = cache(newHeap(), 'c', {
    ...TYPES,
    max: 10,
    ttl: 10,
    staleTtl: Number.POSITIVE_INFINITY,
    onRefreshError,
    ...options,
  });
  subject.set('k', 'old');
  clock.advance(10);
  return { subject, heard, clock };
}

describe.each(PLACES)('with a second caller on %s', (where) => {
  test('a failing refresh is tried again after twice as long each time, until one succeeds', async () => {
    const clock = useClock();
    const heard = [];
    const options = { onRefreshError: (error, key) => heard.push(`${key}: ${error.message}`) };
    const [first, second, end] = twoCallers(where, { ttl: 10, staleTtl: 1e6, ...options }, options);
    first.set('k', 'old');
    clock.advance(10);
    const times = [];
    const failing = () => Promise.reject(new Error(`failure ${times.push(clock.now)}`));
    const fetchFromBoth = async (load) => {
      expect(await Promise.all([first, second, first].map((each) => each.fetch('k', load)))).toEqual(
        Array(3).fill('old'),
      );
      await turn();
    };
    const delays = [250, 500, 1000, 2000, 4000, 8000, 16_000, 30_000, 30_000];
    await fetchFromBoth(failing);
    for (const delay of delays) {
      for (const step of [delay - 1, 1]) await fetchFromBoth(failing, clock.advance(step));
    }
    expect(times.slice(1).map((time, n) => time - times[n])).toEqual(delays);
    expect(heard).toEqual(times.map((_, n) => `k: failure ${n + 1}`));
    expect(first.stats()).toMatchObject({ loads: 10, loadFailures: 10, staleHits: 57, misses: 57, hits: 0 });

    // A success starts the delays afresh.
    await fetchFromBoth(() => 'old', clock.advance(30_000));
    for (const step of [10, 249, 1]) await fetchFromBoth(failing, clock.advance(step));
    expect([times.length, times[11] - times[10]]).toEqual([12, 250]);
    end();
  });
});

test('a load gets the stale value, and may return it', async () => {
  const { subject } = stale();
  const seen = [];
  const revalidate = (_, context) => seen.push({ ...context }.stale) && (context.stale ?? 'fresh');
  expect([await subject.fetch('k', revalidate), await subject.fetch('new', revalidate)]).toEqual(['old', 'fresh']);
  await turn();
  expect([seen, subject.get('k')]).toEqual([['old', undefined], 'old']);
});

test.each([
  ['is too large for the cache takes the old one out of service', 'x'.repeat(5000), RangeError, 'new'],
  ['is of the wrong type is a failure, after which the old one stays', 1n, TypeError, 'old'],
])('a refreshed value that %s, and is reported', async (_, value, Class, served) => {
  const { subject, heard } = stale({ maxBytes: 4096 });
  expect(await subject.fetch('k', () => value)).toBe('old');
  await turn();
  expect([await subject.fetch('k', () => 'new'), heard]).toEqual([served, [['k', expect.any(Class)]]]);
});

test('a forced call runs its own load, though a refresh has just been asked for', async () => {
  const { subject } = stale();
  const calls = [
    subject.fetch('k', () => 'refreshed'),
    subject.fetch('k', () => 'forced', { forceRefresh: true, ttl: 77 }),
  ];
  expect([await Promise.all(calls), subject.getRemainingTTL('k')]).toEqual([['old', 'forced'], 77]);
});

test('a forced value that is too large is returned, and takes the live one out of service', async () => {
  const subject = cache(newHeap(), 'c', { ...TYPES, maxBytes: 4096 }).set('k', 'old');
  expect(await subject.fetch('k', () => 'x'.repeat(5000), { forceRefresh: true })).toHaveLength(5000);
  expect(subject.has('k')).toBe(false);
});

test('a refresh that its signal has aborted is no failure, and is not tried again', async () => {
  const { subject, heard } = stale();
  const load = abortable();
  await subject.fetch('k', load);
  await load.begun();
  subject.delete('k');
  await expect.poll(() => load.context.signal.aborted).toBe(true);
  await turn();
  expect([heard, load.calls, subject.stats().loadFailures]).toEqual([[], 1, 0]);
});

test('a call that finds no stale value any more shares the refresh, and its failure', async () => {
  const { subject, heard, clock } = stale({ staleTtl: 100 });
  const load = held();
  await subject.fetch('k', load);
  await load.begun();
  clock.advance(100);
  const waiting = subject.fetch('k', load);
  load.reject(new Error('down'));
  await expect(waiting).rejects.toThrow('down');
  await turn();
  expect([heard.length, load.calls, await subject.fetch('k', () => 'new')]).toEqual([1, 1, 'new']);
});

test.each([
  ['throws', () => JSON.parse('{')],
  ['rejects', async () => JSON.parse('{')],
])('an onRefreshError that %s is a warning', async (_, onRefreshError) => {
  const warnings = recordWarnings();
  const { subject } = stale({ onRefreshError });
  await subject.fetch('k', () => Promise.reject(new Error('down')));
  await turn();
  expect(warnings).toEqual([expect.stringMatching(/cache "c": onRefreshError threw: SyntaxError/)]);
});
