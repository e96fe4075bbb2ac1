// touch, setIfAbsent, take and watch.

import { cache } from 'shared-cuckoo/cache';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { useClock } from '../support/clock.js';
import { codeOf, expectSound, newHeap } from '../support/heaps.js';
import { TYPES, turn } from '../support/loads.js';
import { anotherThread, coreOf } from '../support/steps.js';
import { race, times } from '../support/workers.js';

const FOREVER = Number.POSITIVE_INFINITY;

describe('touch', () => {
  test('starts the entry’s own time again, or the one that is given', () => {
    const clock = useClock();
    const heap = newHeap('checked');
    const subject = cache(heap, 'c', { ...TYPES, max: 10, ttl: 100, staleTtl: 1000 });
    subject
      .set('default', 1)
      .set('own', 2, { ttl: 70 })
      .set('lasting', 3, { ttl: FOREVER })
      .set('stale', 4, { ttl: 5 });
    const keys = ['default', 'own', 'lasting', 'stale', 'absent'];
    const touchAll = (options) => keys.map((key) => subject.touch(key, options) && subject.getRemainingTTL(key));
    clock.advance(60);
    expect(touchAll()).toEqual([100, 70, FOREVER, false, false]);
    clock.advance(60);
    expect(touchAll({ ttl: FOREVER })).toEqual([FOREVER, FOREVER, FOREVER, false, false]);
    clock.advance(500);
    expect([touchAll({ ttl: 7 }), touchAll({})]).toEqual(Array(2).fill([7, 7, 7, false, false]));
    expect(keys.map((key) => subject.get(key))).toEqual([1, 2, 3, undefined, undefined]);
    clock.advance(7);
    expect(subject.size).toBe(0);
    expect(() => subject.touch('own', { ttl: 0 })).toThrow(/the ttl must be/);
    expectSound(heap);
  });

  test('counts as use, and keeps a frozen object', () => {
    const subject = cache(newHeap(), 'c', { ...TYPES, max: 100, frozen: true });
    subject.set('timed', [1], { ttl: 1e6 }).set('lasting', [2]);
    const object = subject.peek('timed');
    for (const key of ['timed', 'lasting']) subject.touch(key);
    for (let n = 0; n < 1000; n++) subject.set(`${n}`, n);
    expect([subject.get('timed') === object, subject.has('lasting')]).toEqual([true, true]);
  });

  test('changes nothing if the room for an expiry would pass the budget', () => {
    const subject = cache(newHeap(), 'c', { key: 'u32', value: 'u32', maxBytes: 120 }).set(1, 2);
    expect(() => subject.touch(1, { ttl: 5 })).toThrow(/maxBytes is 120/);
    expect([subject.get(1), subject.getRemainingTTL(1)]).toEqual([2, FOREVER]);
  });

  test('loses no increment of another thread’s', async () => {
    const heap = newHeap('checked');
    const types = { key: 'u32', value: 'u32' };
    const subject = cache(heap, 'c', { ...types, max: 10, ttl: 1e6 });
    const worker = async ({ heap, load, types, index }) => {
      const subject = (await load('shared-cuckoo/cache')).cache(heap, 'c', types);
      for (let n = 0; n < 20_000; n++) index % 2 ? subject.touch(1) : subject.increment(1, 1);
    };
    await race(heap, times(4, worker), { types });
    expect(subject.get(1)).toBe(40_000);
    expectSound(heap);
  });
});

test('to setIfAbsent and take, a stale entry is absent, and goes', async () => {
  const clock = useClock();
  const subject = cache(newHeap(), 'c', { ...TYPES, max: 10, ttl: 10, staleTtl: 1000 });
  expect([
    subject.setIfAbsent('a', null, { ttl: 5 }),
    subject.setIfAbsent('a', 2),
    subject.getRemainingTTL('a'),
  ]).toEqual([true, false, 5]);
  expect([subject.take('a'), subject.take('a')]).toEqual([null, undefined]);
  subject.set('a', 'stale').set('b', 'stale');
  clock.advance(10);
  expect([subject.setIfAbsent('a', 'new'), subject.take('b')]).toEqual([true, undefined]);
  expect([subject.get('a'), await subject.fetch('b', () => 'loaded')]).toEqual(['new', 'loaded']);
});

test('take leaves the entry if its codec throws', () => {
  const value = { name: 'picky', encode: (n) => Uint8Array.of(n), decode: ([n]) => (n ? n : JSON.parse('{')) };
  const subject = cache(newHeap(), 'c', { key: 'u32', value, max: 10 }).set(1, 0);
  expect(() => subject.take(1)).toThrow(SyntaxError);
  expect(subject.has(1)).toBe(true);
});

test('of racing threads, each value that one has set is taken by exactly one', async () => {
  const heap = newHeap('checked');
  const types = { key: 'u32', value: 'f64' };
  const subject = cache(heap, 'c', { ...types, max: 100 });
  const worker = async ({ heap, load, types, index, random }) => {
    const subject = (await load('shared-cuckoo/cache')).cache(heap, 'c', types);
    const [given, taken] = [[], []];
    for (let n = index; n < 40_000; n += 4) {
      if (subject.setIfAbsent(random(3), n)) given.push(n);
      taken.push(subject.take(random(3)));
    }
    return { given, taken };
  };
  const results = await race(heap, times(4, worker), { types });
  const sorted = (numbers) => numbers.filter((n) => n !== undefined).sort((a, b) => a - b);
  const taken = sorted([...results.flatMap((each) => each.taken), ...subject.values()]);
  expect([taken.length > 1000, taken]).toEqual([true, sorted(results.flatMap(({ given }) => given))]);
});

describe('watch', () => {
  afterEach(() => vi.useRealTimers());

  /** The next value after `action`, which comes once the watcher is asleep. */
  async function after(watcher, action) {
    const next = watcher.next();
    await turn().then(turn);
    await action();
    return (await next).value;
  }

  test('sees each kind of write by another thread, and eviction, but counts as no use', async () => {
    const heap = newHeap('checked');
    const options = { key: 'string', value: 'u32', max: 5 };
    const other = anotherThread(heap);
    const [subject, theirs] = [cache(heap, 'c', options), cache(other, 'c', options)];
    const watcher = subject.watch('k');
    expect(await watcher.next()).toEqual({ done: false, value: undefined });
    const crowd = () => [...'abcdefghij'].map((key) => theirs.set(key, 0));
    for (const [action, value] of [
      [() => theirs.set('k', 1), 1],
      [() => theirs.increment('k', 1), 2],
      [() => theirs.take('k'), undefined],
      [() => theirs.setIfAbsent('k', 3), 3],
      [() => theirs.deletePrefix('k'), undefined],
      [() => theirs.fetch('k', () => 4), 4],
      [() => theirs.clear(), undefined],
      [() => theirs.set('k', 5), 5],
      [crowd, undefined],
    ])
      expect(await after(watcher, action)).toBe(value);
    const last = watcher.next();
    await turn().then(() => theirs.destroy());
    expect([(await last).done, coreOf(heap).sleepers.size]).toEqual([true, 0]);
    other.detach();
  });

  test('sees an expiry at its moment, stale or not, and follows a touch', async () => {
    const subject = cache(newHeap(), 'c', { ...TYPES, max: 10, ttl: 2 ** 32, staleTtl: 1e6 });
    const { setImmediate } = globalThis;
    vi.useFakeTimers();
    const seen = [];
    const controller = new AbortController();
    const loop = (async () => {
      for await (const value of subject.set('k', 1).watch('k', { signal: controller.signal })) seen.push(value);
    })();
    const timerIsSet = async () => {
      while (vi.getTimerCount() === 0) await new Promise((resolve) => setImmediate(resolve));
    };
    await timerIsSet();
    subject.touch('k', { ttl: 100 });
    vi.clearAllTimers();
    await timerIsSet();
    vi.advanceTimersByTime(99);
    expect([vi.getTimerCount(), seen]).toEqual([1, [1]]);
    vi.advanceTimersByTime(1);
    while (seen.length < 2) await new Promise((resolve) => setImmediate(resolve));
    controller.abort();
    await loop;
    expect([seen, vi.getTimerCount()]).toEqual([[1, undefined], 0]);
  });
});

test('a destroyed cache refuses them all', () => {
  const subject = cache(newHeap(), 'c', { ...TYPES, max: 10 });
  subject.destroy();
  for (const name of ['touch', 'take', 'deletePrefix']) expect(codeOf(() => subject[name]('k'))).toBe('ERR_CLOSED');
  expect(codeOf(() => subject.setIfAbsent('k', 1))).toBe('ERR_CLOSED');
});
