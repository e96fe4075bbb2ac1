import { cache } from 'shared-cuckoo/cache';
import { describe, expect, test } from 'vitest';
import { useClock } from '../support/clock.js';
import { expectSound, newHeap } from '../support/heaps.js';
import { abortable, held, never, PLACES, TYPES, turn, twoCallers } from '../support/loads.js';
import { longTimeoutHeap, recordStalls, sleep, stopWithLock } from '../support/stalls.js';
import { anotherThread } from '../support/steps.js';
import { newSignals, race, reached, spawn, times } from '../support/workers.js';

describe.each(PLACES)('with a second caller on %s', (where) => {
  const pair = (options) => twoCallers(where, options);

  test('one load serves both, each with its own copy', async () => {
    const [first, second, end] = pair();
    const load = held();
    const mine = first.fetch('k', load, { ttl: 5000 });
    await load.begun();
    const theirs = second.fetch('k', never);
    await turn();
    load.resolve({ n: 1 });
    expect([await mine, await theirs]).toEqual([{ n: 1 }, { n: 1 }]);
    expect(await mine).not.toBe(await theirs);
    expect(first.getRemainingTTL('k')).toBeLessThanOrEqual(5000);
    end();
  });

  test('a failure, an unfit value and undefined are not cached', async () => {
    const [first, second, end] = pair();
    await expect(first.fetch('k', () => Promise.reject(new Error('down')))).rejects.toThrow('down');
    await expect(first.fetch('k', () => 1n)).rejects.toThrow(TypeError);
    expect(await first.fetch('k', () => undefined)).toBe(undefined);
    expect([first.size, await second.fetch('k', (key) => [key])]).toEqual([0, ['k']]);
    end();
  });

  test.each([
    ['set', (other) => other.set('k', 'new'), 'new'],
    ['delete', (other) => other.delete('k'), 'again'],
    ['clear', (other) => other.clear(), 'again'],
  ])('a load that began before a %s is not stored, nor given to a later caller', async (_, write, expected) => {
    const [first, second, end] = pair();
    const load = held();
    const early = first.fetch('k', load);
    await load.begun();
    write(second);
    const late = second.fetch('k', () => 'again');
    load.resolve('old');
    expect([await early, await late, first.get('k')]).toEqual(['old', expected, expected]);
    end();
  });

  test('a load that found nothing before a delete is not the answer to a later caller', async () => {
    const [first, second, end] = pair();
    const load = held();
    const early = first.fetch('k', load);
    await load.begun();
    second.delete('k');
    const late = second.fetch('k', () => 'created');
    load.resolve(undefined);
    expect([await early, await late]).toEqual([undefined, 'created']);
    end();
  });

  test('a fetch after a delete loads again, however soon after the last load’s store', async () => {
    const [first, second, end] = pair();
    for (let ticks = 0; ticks < 20; ticks++) {
      const early = first.fetch(`${ticks}`, () => 'old');
      while (!second.has(`${ticks}`)) await null;
      for (let tick = 0; tick < ticks; tick++) await null;
      second.delete(`${ticks}`);
      expect([await second.fetch(`${ticks}`, () => 'new'), await early]).toEqual(['new', 'old']);
    }
    end();
  });

  test('a refresh that finds nothing drops the stale value', async () => {
    const clock = useClock();
    const [first, second, end] = pair({ ttl: 10, staleTtl: 1000 });
    first.set('k', 'old');
    clock.advance(50);
    expect(await first.fetch('k', () => undefined)).toBe('old');
    await turn();
    expect(await second.fetch('k', () => undefined)).toBe(undefined);
    end();
  });

  test('a caller that gives up leaves the load to the rest', async () => {
    const [first, second, end] = pair();
    const load = held();
    const controller = new AbortController();
    const mine = first.fetch('k', load, { signal: controller.signal });
    await load.begun();
    await expect(second.fetch('k', never, { timeout: 5 })).rejects.toMatchObject({ code: 'ERR_LOCK_TIMEOUT' });
    const theirs = second.fetch('k', never);
    controller.abort('enough');
    await expect(mine).rejects.toBe('enough');
    load.resolve(7);
    expect(await theirs).toBe(7);
    end();
  });

  test('a stale value answers while one caller refreshes it', async () => {
    const clock = useClock();
    const [first, second, end] = pair({ ttl: 10, staleTtl: 100 });
    first.set('k', 'old');
    for (let n = 0; n < 9; n++) first.set(`${n}`, n, { ttl: 1000 });
    first.get('k');
    clock.advance(50);
    first.set('one too many', 0);
    const load = held();
    expect([await first.fetch('k', load), await second.fetch('k', load), first.get('k')]).toEqual([
      'old',
      'old',
      undefined,
    ]);
    await load.begun();
    load.resolve('new');
    await expect.poll(() => second.get('k')).toBe('new');
    await turn();
    clock.advance(110);
    expect([await second.fetch('k', () => 'newest'), load.calls]).toEqual(['newest', 1]);
    end();
  });
});

test('a load may fetch other keys, and a value too large to keep is still returned', async () => {
  const subject = cache(newHeap(), 'c', { ...TYPES, maxBytes: 2000, frozen: true });
  const load = async (key) => (key.length > 3 ? {} : { next: await subject.fetch(`${key}+`, load) });
  expect(await subject.fetch('k', load)).toEqual({ next: { next: { next: {} } } });
  expect(Object.isFrozen(await subject.fetch('other', () => ({})))).toBe(true);
  const large = [subject.fetch('large', () => 'x'.repeat(3000)), subject.fetch('large', never)];
  expect((await Promise.all(large)).map(({ length }) => length)).toEqual([3000, 3000]);
  expect(subject.has('large')).toBe(false);
});

test('a load that never ends does not keep the callers that have given up', async () => {
  const subject = cache(newHeap(), 'c', { ...TYPES, max: 10 });
  const load = held();
  const first = subject.fetch('k', load);
  const giveUp = () => subject.fetch('k', never, { timeout: 0 }).catch((error) => new WeakRef(error));
  const errors = await Promise.all(Array.from({ length: 100 }, giveUp));
  await turn();
  globalThis.gc();
  expect(errors.filter((error) => error.deref()).length).toBeLessThan(5);
  load.resolve(1);
  expect(await first).toBe(1);
});

test('four threads that want the same 300 keys load each once', async () => {
  const heap = newHeap('checked');
  cache(heap, 'c', { ...TYPES, max: 1000 });
  const worker = async ({ heap, load, types, assert }) => {
    const subject = (await load('shared-cuckoo/cache')).cache(heap, 'c', types);
    let loads = 0;
    const slowly = (key) => new Promise((resolve) => setTimeout(resolve, ++loads % 3, [key]));
    const want = async (key) => assert.deepEqual(await subject.fetch(key, slowly), [key]);
    for (let n = 0; n < 300; n += 3) await Promise.all([0, 1, 2, 1].map((more) => want(`${n + more}`)));
    return loads;
  };
  const loads = await race(heap, times(4, worker), { types: TYPES });
  expect(loads.reduce((a, b) => a + b)).toBe(300);
  expectSound(heap);
});

test('a waiter takes over from a killed loader', async () => {
  const heap = newHeap('checked');
  const subject = cache(heap, 'c', { ...TYPES, max: 10 });
  const signals = newSignals();
  const loader = async ({ heap, load, types, signals, signal, sleep }) =>
    (await load('shared-cuckoo/cache')).cache(heap, 'c', types).fetch('k', () => sleep(signal(signals, 0)));
  const worker = spawn(heap, loader, { types: TYPES, signals });
  await reached(signals, 0);
  let loads = 0;
  const waiting = subject.fetch('k', () => ++loads);
  await new Promise((resolve) => setTimeout(resolve, 300));
  expect(loads).toBe(0);
  await worker.terminate();
  expect([await waiting, subject.get('k')]).toEqual([1, 1]);
  expectSound(heap);
});

describe('a ttl that is a function of the value', () => {
  test('is the entry’s, with undefined for the cache’s, and 0 or less for not keeping it', async () => {
    const clock = useClock();
    const subject = cache(newHeap(), 'c', { ...TYPES, max: 10, ttl: 500, staleTtl: 1000 });
    const fetch = (key, value) => subject.fetch(key, () => value, { ttl: ({ life }) => life });
    for (const [key, life] of Object.entries({ a: 20, b: undefined, c: 0, d: -5 }))
      expect(await fetch(key, { life })).toEqual({ life });
    expect([...'abcd'].map((key) => subject.getRemainingTTL(key))).toEqual([20, 500, 0, 0]);
    clock.advance(20);
    expect(await fetch('a', { life: 0 })).toEqual({ life: 20 });
    await turn();
    expect(await fetch('a', { life: 30 })).toEqual({ life: 30 });
  });

  test.each([
    [() => Number.NaN, /result of the ttl function must be .* not NaN/],
    [() => '60', /result of the ttl function must be/],
    [async () => 60, /not a promise/],
    [(value) => value.missing.life, /Cannot read/],
  ])('rejects the call if it fails, and keeps nothing (%#)', async (ttl, message) => {
    const subject = cache(newHeap(), 'c', { ...TYPES, max: 10 });
    await expect(subject.fetch('k', () => ({}), { ttl })).rejects.toThrow(message);
    expect([subject.size, await subject.fetch('k', () => 1)]).toEqual([0, 1]);
  });
});

test('bad options are refused by name, on a hit too', async () => {
  const subject = cache(newHeap(), 'c', { ...TYPES, max: 10 }).set('k', 1);
  for (const options of [{ ttl: 0 }, { forceRefresh: 'yes' }, { force: true }, { timeout: -1 }, { signal: 1 }])
    await expect(subject.fetch('k', never, options)).rejects.toThrow(
      new RegExp(`cache "c".*${Object.keys(options)[0]}`),
    );
  expect(() => cache(newHeap(), 'c', { ...TYPES, max: 1, onRefreshError: 1 })).toThrow(
    /onRefreshError must be a function/,
  );
});

test.each([
  [{ key: 'u32', value: 'u32' }, 7, 8],
  [{ key: 'f64', value: 'f64' }, Number.NaN, 0.5],
  [{ key: 'i64', value: 'string' }, -5n, ''],
  [{ key: 'bytes', value: 'bytes' }, Uint8Array.of(0, 1, 2), Uint8Array.of(3)],
  [{ key: 'string', value: 'json' }, '', null],
  [{ key: 'string', value: 'json' }, `\ud800${'é'.repeat(32_000)}`, false],
])('a load under way is found by its key, of whatever type (%#)', async (types, key, value) => {
  const heap = newHeap('checked');
  const subject = cache(heap, 'c', { ...types, max: 10 });
  const load = held();
  const early = subject.fetch(key, load);
  await load.begun();
  const seen = [];
  expect([subject.deleteWhere((each) => seen.push(each) > 0), seen]).toEqual([0, [key]]);
  load.resolve(value);
  expect([await early, subject.size]).toEqual([value, 0]);
  expect([await subject.fetch(key, () => value), await subject.fetch(key, never)]).toEqual([value, value]);
  expectSound(heap);
});

describe('beside a dead thread’s lock', () => {
  const open = (thread) => cache(thread, 'c', { ...TYPES, max: 10 });
  const stopWriter = (heap) =>
    stopWithLock(
      heap,
      (victim) => open(victim).delete.bind(open(victim), 'other'),
      () => open(heap).delete('other'),
    );

  test.each(['before', 'during'])(
    'a fetch does not block, and goes on after the recovery (%s its load)',
    async (when) => {
      const heap = longTimeoutHeap();
      const load = held();
      let recover = when === 'before' && stopWriter(heap);
      const fetched = open(heap).fetch('k', when === 'before' ? () => 'loaded' : load);
      if (when === 'during') {
        await load.begun();
        recover = stopWriter(heap);
        load.resolve('loaded');
      }
      const stalls = recordStalls(heap);
      await sleep(50);
      recover();
      expect([await fetched, open(heap).get('k'), stalls]).toEqual(['loaded', 'loaded', []]);
    },
  );

  test('a fetch that cannot claim its key times out, and one that cannot store its value returns it', async () => {
    const heap = longTimeoutHeap({ lockTimeout: 30 });
    const load = held();
    const fetched = open(heap).fetch('k', load);
    await load.begun();
    const recover = stopWriter(heap);
    load.resolve('loaded');
    await expect(open(heap).fetch('new', never)).rejects.toMatchObject({ code: 'ERR_LOCK_TIMEOUT' });
    expect(await fetched).toBe('loaded');
    recover();
    expect(await open(heap).fetch('k', () => 'again')).toBe('again');
  });
});

test.each([
  ['its cache is destroyed', (subject) => subject.destroy()],
  ['its thread detaches', (_, thread) => thread.detach()],
])('when %s, a load is aborted and its callers get ERR_CLOSED', async (_, end) => {
  const heap = newHeap('checked');
  const thread = anotherThread(heap);
  const subject = cache(thread, 'c', { ...TYPES, max: 10 });
  const load = abortable();
  const calls = [subject.fetch('k', load), subject.fetch('k', never)].map((call) => call.catch(({ code }) => code));
  await load.begun();
  end(subject, thread);
  expect(await Promise.all(calls)).toEqual(['ERR_CLOSED', 'ERR_CLOSED']);
  expect(await cache(heap, 'c', { ...TYPES, max: 10 }).fetch('k', () => 1)).toBe(1);
  thread.detach();
  expectSound(heap);
});

test('the claims of threads that have gone are cleared away, and those of loads that have ended', async () => {
  const heap = newHeap('checked');
  const subject = cache(heap, 'c', { ...TYPES, max: 1000 });
  await Promise.allSettled([subject.fetch('a', () => 1), subject.fetch('b', never), subject.fetch('c', () => {})]);
  const claims = heap.map('\0cache:loads', { key: 'u64', value: 'bytes' });
  expect(claims.size).toBe(0);
  const thread = anotherThread(heap);
  for (let n = 0; n < 300; n++) cache(thread, 'c', TYPES).fetch(`${n}`, held());
  const mine = held();
  subject.fetch('mine', mine);
  await mine.begun();
  expect(claims.size).toBe(301);
  thread.detach();
  await expect.poll(() => claims.size, { timeout: 60_000 }).toBe(1);
  expectSound(heap);
});
