import { expect, test } from 'vitest';
import { HASHES, newHeap, withHash } from '../support/heaps.js';
import { spawn } from '../support/workers.js';

const TYPES = { key: 'u32', value: 'string' };
const range = (from, to) => Array.from({ length: to - from }, (_, n) => from + n);
const ascending = (numbers) => numbers.sort((a, b) => a - b);

function filled(heap, count) {
  const map = heap.map('m', TYPES);
  for (const n of range(0, count)) map.set(n, `v${n}`);
  return map;
}

test('a lasting key is visited once while the loop grows and shrinks the map', () => {
  const map = filled(newHeap('checked'), 500);
  const seen = [];
  for (const key of map.keys()) {
    if (key >= 500) continue;
    if (seen.push(key) % 100 === 10) for (const n of range(500, 6000)) map.set(n, '');
    if (seen.length % 100 === 60) for (const n of range(500, 6000)) map.delete(n);
  }
  expect(ascending(seen)).toEqual(range(0, 500));
});

test('a paused iterator holds no shared memory', () => {
  const heap = newHeap();
  const map = filled(heap, 10_000);
  const iterator = map.entries();
  iterator.next();
  map.destroy();
  expect(heap.stats().usedBytes).toBe(0);
  const [key, value] = iterator.next().value;
  expect(value).toBe(`v${key}`);
});

test('another thread can resume a cursor that went through JSON', async () => {
  const heap = newHeap();
  const first = filled(heap, 3000).scan(undefined, 1234);
  const rest = await spawn(
    heap,
    ({ heap, types, cursor }) => heap.map('m', types).scan(JSON.parse(cursor), Number.POSITIVE_INFINITY),
    { types: TYPES, cursor: JSON.stringify(first.cursor) },
  ).result;
  expect([first.entries.length, rest.cursor]).toEqual([1234, undefined]);
  expect(ascending([...first.entries, ...rest.entries].map(([key]) => key))).toEqual(range(0, 3000));
});

test.each(HASHES)('pages of one entry reach every key under the %s hash, though each is deleted', (hash) => {
  const map = withHash(hash, () => filled(newHeap('checked'), 120));
  const seen = [];
  let cursor;
  do {
    const page = map.scan(cursor, 1);
    expect(page.entries.length).toBeLessThanOrEqual(1);
    for (const [key] of page.entries) if (seen.push(key) % 2) map.delete(key);
    cursor = page.cursor;
  } while (cursor !== undefined);
  expect(ascending(seen)).toEqual(range(0, 120));
});

test('large values are listed a few at a time', () => {
  const map = newHeap().map('m', { key: 'u32', value: 'bytes' });
  for (const n of range(0, 200)) map.set(n, new Uint8Array(600_000).fill(n));
  const iterator = map.entries();
  const [key, value] = iterator.next().value;
  expect([value.length, value.at(-1)]).toEqual([600_000, key]);
  map.clear();
  expect([...iterator]).toEqual([]);
});

test('a bad cursor or limit is refused', () => {
  const map = filled(newHeap(), 1);
  for (const cursor of ['', 'x', '-1', '4294967296']) expect(() => map.scan(cursor)).toThrow(RangeError);
  for (const cursor of [0, null, {}]) expect(() => map.scan(cursor)).toThrow(TypeError);
  for (const limit of [0, -1, 1.5]) expect(() => map.scan(undefined, limit)).toThrow(RangeError);
});
