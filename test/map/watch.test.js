import { getEventListeners } from 'node:events';
import { describe, expect, test } from 'vitest';
import { Layout } from '../../dist/assembly/abi.js';
import { probes } from '../../dist/bindings/core/wasm/host.js';
import { liveBytes, newHeap, withHash } from '../support/heaps.js';
import { anotherThread, coreOf, killAt, overflowAt, stepping } from '../support/steps.js';
import { newSignals, reached, spawn } from '../support/workers.js';

const TYPES = { key: 'string', value: 'u32' };
const DONE = { done: true, value: undefined };
const turn = () => new Promise((resolve) => setTimeout(resolve, 2));

/** A watcher that has seen the present value, and its wait for the next. */
async function waiting(object, ...args) {
  const watcher = object.watch(...args);
  await watcher.next();
  const next = watcher.next();
  await turn();
  return { watcher, next };
}

describe.each([
  [TYPES, 'k'],
  [{ key: 'u32', value: 'u32' }, 7],
  [{ key: 'f64', value: 'f64' }, 0.5],
])('a watcher of %o', (types, key) => {
  const column = (value, type) =>
    type === 'string' ? [value] : (type === 'u32' ? Uint32Array : Float64Array).of(value);
  test.each([
    ['set', (map) => map.set(key, 2), 2],
    ['add', (map) => map.add(key, 2), 3],
    ['update', (map) => map.update(key, () => 4), 4],
    ['compareAndSet', (map) => map.compareAndSet(key, 1, 5), 5],
    ['setMany', (map) => map.setMany(column(key, types.key), column(6, types.value)), 6],
    ['addMany', (map) => map.addMany(column(key, types.key), 6), 7],
    ['delete', (map) => map.delete(key), undefined],
    ['take', (map) => map.take(key), undefined],
    ['clear', (map) => map.clear(), undefined],
  ])('hears of %s, and of the insert after it', async (_, write, value) => {
    const map = newHeap().map('m', types).set(key, 1);
    const { watcher, next } = await waiting(map, key);
    write(map);
    expect(await next).toEqual({ done: false, value });
    const again = watcher.next();
    await turn();
    map.set(key, 99);
    expect((await again).value).toBe(99);
  });
});

test('a watcher yields the present value first, and nothing for an equal write or another key', async () => {
  const heap = newHeap('checked');
  const map = withHash('constant', () => heap.map('m', { key: 'string', value: 'json' }));
  const watcher = map.watch('k');
  expect(await watcher.next()).toEqual({ done: false, value: undefined });
  map.set('k', [1]);
  (await watcher.next()).value.push('mine');
  const next = watcher.next();
  for (const key of ['k', 'other']) await turn(map.set(key, [1]));
  map.set('k', [2]);
  expect((await next).value).toEqual([2]);
  expect(() => map.watch(1)).toThrow(TypeError);
  expect(() => map.watch('k', { signal: {} })).toThrow(/signal/);
});

test.each([
  ['abort', ({ controller }) => controller.abort()],
  ['destroy', ({ object }) => object.destroy()],
  ['detach', ({ thread }) => thread.detach()],
  ['return', ({ watcher }) => watcher.return()],
])('%s ends the loop over a map or a cell, which keeps nothing', async (_, end) => {
  for (const isCell of [false, true]) {
    const thread = anotherThread(newHeap());
    const controller = new AbortController();
    const { signal } = controller;
    const object = isCell ? thread.cell('c', { value: 'json' }) : thread.map('m', TYPES);
    const { watcher, next } = await (isCell ? waiting(object, { signal }) : waiting(object, 'k', { signal }));
    end({ controller, object, thread, watcher });
    expect([await next, await watcher.next()]).toEqual([DONE, DONE]);
    expect([getEventListeners(signal, 'abort').length, coreOf(thread).sleepers.size]).toEqual([0, 0]);
    thread.detach();
  }
});

test('a loop that begins after destroy ends at once', async () => {
  const map = newHeap().map('m', TYPES);
  map.destroy();
  expect(await map.watch('k').next()).toEqual(DONE);
});

test('more watchers than there are words each hear of their own key', async () => {
  const map = newHeap().map('m', TYPES);
  const all = await Promise.all(Array.from({ length: 3000 }, (_, n) => waiting(map, `${n}`)));
  for (let n = 0; n < 3000; n++) map.set(`${n}`, n);
  expect((await Promise.all(all.map(({ next }) => next))).map(({ value }) => value)).toEqual([...all.keys()]);
});

test('two threads that answer each other never miss the last change', async () => {
  const heap = newHeap();
  const player = async ({ heap, types, parity }) => {
    const map = heap.map('m', types);
    let played = 0;
    for await (const value of map.watch('ball')) {
      if (value === 10_000) return played;
      if (value % 2 === parity) played += +map.compareAndSet('ball', value, value + 1);
    }
  };
  const workers = [0, 1].map((parity) => spawn(heap, player, { types: TYPES, parity }));
  heap.map('m', TYPES).set('ball', 0);
  expect(await Promise.all(workers.map(({ result }) => result))).toEqual([5000, 5000]);
});

test('a killed watcher leaves nothing', async () => {
  const heap = newHeap();
  const map = heap.map('m', TYPES).set('k', 1);
  const [before, signals] = [liveBytes(heap), newSignals()];
  const watcher = async ({ heap, types, signals, signal }) => {
    for await (const _ of heap.map('m', types).watch('k')) setTimeout(signal, 5, signals, 0);
  };
  const worker = spawn(heap, watcher, { types: TYPES, signals });
  await reached(signals, 0);
  await worker.terminate();
  expect([map.set('k', 2).get('k'), liveBytes(heap)]).toEqual([2, before]);
});

test('a write that has happened is heard of, at whichever step its thread was killed', async () => {
  for (let step = 0, killed = true; killed; step++) {
    const heap = newHeap('checked', { maxBytes: 2 ** 21 });
    const map = heap.map('m', TYPES).set('k', 1);
    const victim = anotherThread(heap);
    const theirs = victim.map('m', TYPES);
    const { next } = await waiting(map, 'k');
    killed = killAt(step, victim, () => theirs.set('k', 2));
    if (killed) heap.recover(victim.threadId);
    if (map.get('k') === 1) map.set('k', 2);
    expect((await Promise.race([next, new Promise((resolve) => setTimeout(resolve, 20_000, {}).unref())])).value).toBe(
      2,
    );
    victim.detach();
  }
});

test('a write at any step of going to sleep is heard of', async () => {
  const heap = newHeap('checked');
  const map = heap.map('m', TYPES).set('k', 0);
  const other = anotherThread(heap);
  const theirs = other.map('m', TYPES);
  for (let at = 0, met = true; met; at++) {
    const watcher = map.watch('k');
    await watcher.next();
    let steps = 0;
    met = false;
    probes.step = () => {
      if (steps++ !== at) return;
      met = true;
      stepping(
        () => theirs.set('k', at + 1),
        () => {},
      );
    };
    const next = watcher.next();
    await turn();
    probes.step = undefined;
    if (!met) theirs.set('k', at + 1);
    expect((await next).value).toBe(at + 1);
  }
  other.detach();
});

test('a loop whose key has changed at each pass still lets timers run, and so hears its signal', async () => {
  const map = newHeap().map('m', TYPES).set('k', 0);
  let passes = 0;
  for await (const value of map.watch('k', { signal: AbortSignal.timeout(5) })) {
    if (++passes === 1e6) break;
    map.set('k', value + 1);
  }
  expect(passes).toBeLessThan(1e6);
});

describe.each(['another thread', 'the one thread of an unshared heap'])('a write by %s', (where) => {
  const JSON_TYPES = { key: 'string', value: 'json' };
  test.each([
    ['set of a number', { key: 'u32', value: 'u32' }, 7, (map, key) => map.set(key, 2)],
    ['set of a string key', TYPES, 'k', (map, key) => map.set(key, 2)],
    ['set of a record', JSON_TYPES, 'k', (map, key) => map.set(key, 2)],
    ['take', JSON_TYPES, 'k', (map, key) => map.take(key)],
    ['compareAndSet', JSON_TYPES, 'k', (map, key) => map.compareAndSet(key, 1, 2)],
    ['setMany', TYPES, 'k', (map, key) => map.setMany([key], [2])],
    ['clear', TYPES, 'k', (map) => map.clear()],
  ])('is heard of, at whichever step a stack overflow cuts a %s short', async (_, types, key, write) => {
    const heap = newHeap('checked', { maxBytes: 2 ** 21 });
    const writer = where === 'another thread' ? anotherThread(heap) : heap;
    const [map, theirs] = [heap, writer].map((thread) => thread.map('m', types));
    // A call of the writer's would make the repair. Taking the heap's own handle would share it.
    const { memory, module } = coreOf(heap);
    const reader = anotherThread({ handle: { version: Layout.Version, memory, module } });
    let heard = 0;
    for (let step = 0, isCut = true; isCut; step++) {
      theirs.set(key, 1);
      const { watcher, next } = await waiting(map, key);
      isCut = overflowAt(step, () => write(theirs, key));
      const value = reader.map('m', types).get(key);
      if (value !== 1) expect((await next).value).toBe(value);
      heard += Number(isCut && value !== 1);
      await watcher.return();
    }
    expect(heard).toBeGreaterThan(0);
    for (const thread of [reader, writer]) thread.detach();
  });
});
