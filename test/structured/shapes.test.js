import { SharedHeap } from 'shared-cuckoo';
import { verify } from 'shared-cuckoo/checked';
import { commands, prometheus } from 'shared-cuckoo/diagnostics';
import { expect, onTestFinished, test } from 'vitest';
import { codeOf, liveBytes, newHeap } from '../support/heaps.js';
import { anotherThread, forEachStep, killAt, overflowAt, stepping, withThreads } from '../support/steps.js';
import { race, times } from '../support/workers.js';
import { fieldName, openMap, openShapes } from './support.js';

const SMALL = { maxBytes: 2 ** 18 };
const shaped = (n) => ({ [fieldName(n)]: n });
const NEW = { outer: { inner: 1 }, more: true };

function joined(heap) {
  const thread = anotherThread(heap);
  onTestFinished(() => thread.detach());
  return thread;
}

/** The log has no gap, and no shape twice. */
function shapesOf(heap) {
  const log = openShapes(heap);
  const shapes = Array.from({ length: log.size }, (_, id) => log.get(id).join());
  expect(new Set(shapes).size).toBe(shapes.length);
  return shapes;
}

test('a shape is stored once, for all maps and threads', () => {
  const heap = newHeap();
  const long = 'k'.repeat(60);
  const map = openMap(heap).set(0, { [long]: 0, b: 0 });
  const before = liveBytes(heap);
  for (let n = 1; n <= 1000; n++) map.set(n, { [long]: n, b: 0 });
  expect(liveBytes(heap) - before).toBeLessThan(1000 * long.length);
  openMap(joined(heap)).set(1, [{ [long]: 1, b: 1 }, { b: 1 }, { b: 1, [long]: 1 }]);
  expect(shapesOf(heap)).toEqual([`${long},b`, 'b', `b,${long}`]);
});

test('each heap has its own shapes', () => {
  const maps = [newHeap(), newHeap()].map(openMap);
  for (const [n, map] of maps.entries()) map.set(0, shaped(n));
  expect(maps.map((map) => map.get(0))).toEqual([0, 1].map(shaped));
});

test('dictionaries take no shapes', () => {
  const heap = newHeap();
  const keys = ['17', '2026-01-01', 'f47ac10b', '/a/b', 'ada@example.com', 'two words', 'k'.repeat(65)];
  const wide = Object.assign({}, ...Array.from({ length: 65 }, (_, n) => shaped(n)));
  const value = [wide, ...keys.map((key) => ({ [key]: 1 }))];
  expect([openMap(heap).set(0, value).get(0), shapesOf(heap)]).toEqual([value, []]);
});

test('shapes stop at their bound, and values from before and after it compare equal in every thread', () => {
  const heap = newHeap('release', SMALL);
  const [map, early] = [heap, joined(heap)].map(openMap);
  for (let n = 0; n < 500; n++) map.set(n, shaped(n));
  const { length } = shapesOf(heap);
  expect(length).toBeGreaterThan(40);
  expect(length).toBeLessThan(64);
  for (const other of [early, openMap(joined(heap)), map]) {
    for (let n = 499; n >= 0; n--) expect(other.compareAndSet(n, shaped(n), other.get(n))).toBe(true);
  }
  expect(shapesOf(heap)).toHaveLength(length);
});

test('a full heap refuses a new shape, and what it holds can still be read, compared and deleted', () => {
  const heap = newHeap('release', SMALL);
  const [map, other] = [heap, joined(heap)].map(openMap);
  map.set(0, NEW);
  const ballast = heap.map('ballast', { key: 'u32', value: 'bytes' });
  const value = { ['k'.repeat(60)]: 1, ['l'.repeat(60)]: 2 };
  for (const size of [4000, 120, 8]) {
    while (!fails(() => ballast.set(ballast.size, new Uint8Array(size))));
  }
  expect([codeOf(() => map.set(1, value)), shapesOf(heap).length]).toEqual(['ERR_HEAP_FULL', 2]);
  expect(other.compareAndSet(0, other.get(0), undefined)).toBe(true);
  ballast.clear();
  map.set(1, value);
  expect([other.compareAndSet(1, value, 0), shapesOf(heap).length]).toEqual([true, 3]);
});

function fails(write) {
  try {
    write();
    return false;
  } catch (error) {
    if (error.code !== 'ERR_HEAP_FULL') throw error;
    return true;
  }
}

test('a thread that is killed at any step leaves shapes that the others can use', () => {
  const counts = new Set();
  forEachStep((step) =>
    withThreads(2, (survivor, victim) => {
      const [map, doomed] = [survivor, victim].map(openMap);
      if (!killAt(step, victim, () => doomed.set(1, NEW))) return false;
      survivor.recover(victim.threadId);
      counts.add(shapesOf(survivor).length);
      expect([undefined, NEW]).toContainEqual(map.get(1));
      map.set(2, shaped(2)).setIfAbsent(1, NEW);
      expect([map.compareAndSet(1, NEW, 0), map.get(2), shapesOf(survivor).length]).toEqual([true, shaped(2), 3]);
      verify(survivor);
      return true;
    }),
  );
  expect([...counts]).toEqual([0, 1, 2]);
});

test('a thread whose stack overflows at any step goes on with the same shapes as the others', () => {
  const steps = forEachStep((step) =>
    withThreads(2, (first, second) => {
      const [map, other] = [first, second].map(openMap);
      if (!overflowAt(step, () => map.set(1, NEW))) return false;
      other.set(2, shaped(2));
      map.set(1, NEW);
      expect([other.compareAndSet(1, NEW, 0), map.get(2), shapesOf(first).length]).toEqual([true, shaped(2), 3]);
      return true;
    }),
  );
  expect(steps).toBeGreaterThan(20);
});

test.each([
  ['the same shapes', NEW, 0],
  ['another shape', shaped(999), 0],
  ['the last shape that fits', shaped(999), 57],
])('a rival may add %s at any step', (_, rivalValue, filled) => {
  const orders = new Set();
  const trial = (at) => (first, second) => {
    const [map, rival] = [first, second].map(openMap);
    for (let n = 0; n < filled; n++) map.set(0, shaped(n));
    let reached = false;
    const between = (step) => {
      if (step !== at) return;
      reached = true;
      try {
        rival.set(2, rivalValue);
      } catch (error) {
        // The paused thread holds the lock.
        if (error.code !== 'ERR_LOCK_TIMEOUT') throw error;
      }
    };
    stepping(() => map.set(1, NEW), between);
    rival.setIfAbsent(2, rivalValue);
    expect([rival.get(1), map.get(2)]).toEqual([NEW, rivalValue]);
    expect([rival.compareAndSet(1, NEW, 0), map.compareAndSet(2, rivalValue, 0)]).toEqual([true, true]);
    orders.add(shapesOf(first).slice(filled).join(' '));
    return reached;
  };
  expect(forEachStep((at) => withThreads(2, trial(at), SMALL))).toBeGreaterThan(20);
  if (filled) expect([...orders].sort()).toEqual(['fjjj', 'outer,more']);
  else expect(orders.size).toBe(rivalValue === NEW ? 1 : 3);
});

test('workers that race to add shapes, up to the bound and past it, agree on every value', async () => {
  const heap = newHeap('release', { maxBytes: 2 ** 23, lockTimeout: 60_000 });
  const keys = Array.from({ length: 3000 }, (_, n) => fieldName(n));
  async function count({ heap, load, keys, index }) {
    const { structured } = await load('shared-cuckoo/structured');
    const map = heap.map('m', { key: 'u32', value: structured });
    for (let i = 0; i < keys.length; i++) {
      const n = i ^ index;
      // It finds the count by comparing bytes, so one that differs between threads ends in a wrong total.
      const step = (seen) => map.compareAndSet(n, seen ? { [keys[n]]: seen } : undefined, { [keys[n]]: seen + 1 });
      [0, 1, 2].some(step);
    }
  }
  await race(heap, times(3, count), { keys });
  expect(openMap(heap).getMany([...keys.keys()])).toEqual(keys.map((key) => ({ [key]: 3 })));
  expect(shapesOf(heap).length).toBeGreaterThan(1500);
  expect(shapesOf(heap).length).toBeLessThan(2000);
});

test('the diagnostics list and dump the map, and leave the shapes out', async () => {
  const heap = newHeap();
  openMap(heap).set(1, { a: 2 });
  const list = await commands(heap).run('heap/list');
  expect(list).toContain('codec "structured"');
  expect(list + prometheus(heap)).not.toContain('shapes');
  expect(await commands(heap).run('map/dump', ['m'])).toBe('1: 920002\n');
});

test('a heap that has shapes is still collected', async () => {
  const heap = new WeakRef(SharedHeap.create(SMALL));
  openMap(heap.deref()).set(1, NEW).get(1);
  await new Promise((resolve) => setTimeout(resolve));
  globalThis.gc();
  expect(heap.deref()).toBeUndefined();
});
