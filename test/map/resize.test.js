import { expect, test } from 'vitest';
import { codeOf, expectSound, liveBytes, newHeap, withHash } from '../support/heaps.js';
import { KEY_TYPES } from '../support/types.js';

const U32 = { key: 'u32', value: 'u32' };
const { nth } = KEY_TYPES.u32;

function fill(map, from, to, keyOf = nth) {
  for (let n = from; n < to; n++) map.set(keyOf(n), n);
  return map;
}

test('takes at most 20 bytes an entry at every size from 100,000 up, and 15 on average', () => {
  const heap = newHeap();
  const map = fill(heap.map('m', U32), 0, 100_000);
  const samples = [];
  for (let size = 100_000; size < 1_600_000; ) {
    samples.push(heap.stats().usedBytes / size);
    const next = Math.round(size * 1.02);
    fill(map, size, next);
    size = next;
  }
  expect(Math.max(...samples)).toBeLessThanOrEqual(20);
  expect(samples.reduce((a, b) => a + b) / samples.length).toBeLessThanOrEqual(15);
});

test('gives memory back as keys go, in any order', () => {
  const heap = newHeap();
  const map = heap.map('m', U32);
  const empty = liveBytes(heap);
  const full = fill(map, 0, 200_000).stats();
  for (let n = 10_000; n < 200_000; n++) map.delete(nth(n));
  expect(map.stats().bytes).toBeLessThan(full.bytes / 5);
  expect(map.stats().merges).toBeGreaterThan(0);
  for (const key of map.keys()) map.delete(key);
  expect(liveBytes(heap)).toBe(empty);
});

test.each([
  ['in the order of iteration', (keys) => keys],
  ['in the opposite order', (keys) => keys.reverse()],
  ['in an unrelated order', (keys) => keys.sort()],
])('a map that loses nine keys in ten %s shrinks to a load above 20%%', (_, arrange) => {
  const map = fill(newHeap().map('m', U32), 0, 200_000);
  for (const key of arrange([...map.keys()])) if (map.get(key) % 10) map.delete(key);
  expect(map.stats().loadFactor).toBeGreaterThan(0.2);
});

test('reserve makes room ahead, keeps it through deletes, and can be undone', () => {
  const heap = newHeap();
  const map = heap.map('m', U32).set(1, 1);
  const before = liveBytes(heap);
  map.reserve(300_000);
  const reserved = map.stats();
  expect(reserved.bytes / 300_000).toBeLessThan(20);
  expect([map.take(1), map.stats().slots]).toEqual([1, reserved.slots]);
  // Chance may overfill the odd segment.
  expect(fill(map, 0, 300_000).stats().splits - reserved.splits).toBeLessThan(4);
  for (let n = 0; n < 300_000; n++) map.delete(nth(n));
  map.reserve(0);
  expect(liveBytes(heap)).toBe(before);
});

test('the capacity option reserves, and never takes room away', () => {
  const heap = newHeap();
  const { slots } = heap.map('m', { ...U32, capacity: 50_000 }).stats();
  expect(slots).toBeGreaterThan(50_000);
  expect(heap.map('m', { ...U32, capacity: 10 }).stats().slots).toBe(slots);
});

test.each([10_000_000, 95_000])('a reservation of %d that does not fit leaves the heap as it was', (count) => {
  const heap = newHeap('release', { maxBytes: 2 ** 20 });
  const map = heap.map('m', U32);
  const before = liveBytes(heap);
  expect(codeOf(() => map.reserve(count))).toBe('ERR_HEAP_FULL');
  expect(liveBytes(heap)).toBe(before);
});

test('keys that arrive in iteration order make an ordinary table', () => {
  const map = fill(newHeap().map('m', U32), 0, 200_000);
  const { bytes } = map.stats();
  const keys = [...map.keys()];
  map.clear();
  const again = fill(map, 0, keys.length, (n) => keys[n]).stats();
  expect(again.bytes).toBeLessThan(1.1 * bytes);
  expect(again.overflowBuckets).toBe(0);
});

test('equal hashes are chained, and split nothing', () => {
  const heap = newHeap('checked');
  const map = withHash('constant', () => heap.map('m', U32));
  const empty = liveBytes(heap);
  const stats = fill(map, 0, 6000).stats();
  expect(stats).toMatchObject({ size: 6000, splits: 0 });
  expect(stats.overflowBuckets).toBeGreaterThan(6000 / 7 - 3);
  expect(new Set(map.keys()).size).toBe(6000);
  expectSound(heap);
  for (let n = 0; n < 6000; n++) map.delete(nth(n));
  expect(liveBytes(heap)).toBe(empty);
});

test('each map has its own seed', () => {
  const heap = newHeap();
  const [a, b] = ['a', 'b'].map((name) => [...fill(heap.map(name, U32), 0, 100).keys()]);
  expect(a).not.toEqual(b);
});

test.each([
  ['differ only in their high bits', 'u32', (n) => (n << 15) >>> 0],
  ['are consecutive', 'u32', (n) => n],
  ['differ only in the highest of 64 bits', 'u64', (n) => BigInt(n) << 47n],
  ['are whole floating-point numbers', 'f64', (n) => n],
  ['share a long prefix', 'string', (n) => 'p'.repeat(200) + n],
  ['share a long suffix', 'string', (n) => n + 's'.repeat(200)],
])('keys that %s cost no more than random ones', (_, key, keyOf) => {
  const heap = newHeap();
  const cost = (name, make) => fill(heap.map(name, { key, value: 'u32' }), 0, 130_000, make).stats();
  const patterned = cost('patterned', keyOf);
  const random = cost('random', key === 'f64' ? (n) => Math.sin(n) : KEY_TYPES[key].nth);
  expect(patterned.bytes).toBeLessThan(1.15 * random.bytes);
  expect(patterned.displacements).toBeLessThan(1.25 * random.displacements);
  expect(patterned.overflowBuckets).toBe(0);
});

test.each([
  ['the top bits', (n) => BigInt(n) << 47n],
  ['the same bits of both halves', (n) => (BigInt(n) << 47n) | (BigInt(n) << 15n)],
])('64-bit keys that differ in %s are spread alike by every seed', (_, keyOf) => {
  const heap = newHeap();
  const keys = BigUint64Array.from({ length: 130_000 }, (_, n) => keyOf(n));
  const costs = Array.from({ length: 12 }, () => {
    const map = heap.map('m', { key: 'u64', value: 'u32' }).addMany(keys, 1);
    const { displacements } = map.stats();
    map.destroy();
    return displacements;
  });
  // Random keys deviate by 1%. A lattice deviates by 25%.
  expect(Math.max(...costs)).toBeLessThan(1.15 * Math.min(...costs));
});
