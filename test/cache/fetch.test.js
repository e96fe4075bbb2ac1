import { cache } from 'shared-cuckoo/cache';
import { describe, expect, test } from 'vitest';
import { cacheTables } from '../../dist/bindings/cache/cache.js';
import { useClock } from '../support/clock.js';
import { expectSound, newHeap } from '../support/heaps.js';
import { anotherThread } from '../support/steps.js';
import { newSignals, race, reached, spawn, times } from '../support/workers.js';

const TYPES = { key: 'string', value: 'json' };
const turn = () => new Promise((resolve) => setTimeout(resolve));
const never = () => expect.fail('there was a second load');

/** A load that the test ends. */
function held() {
  const load = () =>
    new Promise((resolve, reject) => {
      Object.assign(load, { resolve, reject }).calls++;
    });
  load.calls = 0;
  load.begun = (calls = 1) => expect.poll(() => load.calls, { interval: 1, timeout: 60_000 }).toBe(calls);
  return load;
}

describe.each(['this thread', 'another thread'])('with a second caller on %s', (where) => {
  function pair(options) {
    const heap = newHeap('checked');
    const first = cache(heap, 'c', { ...TYPES, max: 10, ...options });
    const other = where === 'this thread' ? heap : anotherThread(heap);
    const end = () => {
      if (other !== heap) other.detach();
      expectSound(heap);
    };
    return [first, cache(other, 'c', TYPES), end];
  }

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

test('a load that begins in the middle of a set does not overwrite it', async () => {
  const heap = newHeap('checked');
  const other = anotherThread(heap);
  const [writer, reader] = [heap, other].map((thread) => cache(thread, 'c', { ...TYPES, max: 1000 }));
  // The set has looked for a load before this one began. Hiding its entry from the load's look puts its store after that.
  const table = cacheTables.get(reader);
  const { read } = table;
  const fetched = reader.fetch('k', () => 'loaded');
  writer.set('k', 'set');
  table.read = () => undefined;
  expect(await fetched).toBe('loaded');
  table.read = read;
  expect(writer.get('k')).toBe('set');
  other.detach();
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
