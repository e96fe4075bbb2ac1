import { describe, expect, test } from 'vitest';
import { BUILDS, codeOf, expectSound, newHeap, withHash } from '../support/heaps.js';
import { randomInts, seed } from '../support/random.js';
import { forEachStep, stepping, withThreads } from '../support/steps.js';
import { KEY_TYPES, VALUE_TYPES } from '../support/types.js';
import { race } from '../support/workers.js';

const ARRAYS = { u32: Uint32Array, i32: Int32Array, f64: Float64Array, u64: BigUint64Array, i64: BigInt64Array };
const pairs = Object.keys(KEY_TYPES).flatMap((key) => Object.keys(VALUE_TYPES).map((value) => [key, value]));

test.each(pairs)('columns of %s and %s have each entry, in arrays of their own', (key, value) => {
  const map = newHeap().map('m', { key, value: VALUE_TYPES[value].type ?? value });
  expect([map.columns().keys.length, map.columns().values.length]).toEqual([0, 0]);
  const all = Array.from({ length: 500 }, (_, n) => KEY_TYPES[key].nth(n));
  for (const [n, each] of all.entries()) map.set(each, VALUE_TYPES[value].nth(n));
  const { keys, values } = map.columns();
  expect([keys.constructor, values.constructor]).toEqual([ARRAYS[key] ?? Array, ARRAYS[value] ?? Array]);
  expect([...keys].map(String).sort()).toEqual(all.map(String).sort());
  expect([...values]).toEqual(map.getMany(keys));
  if (keys.buffer) expect(keys.buffer).toEqual(keys.slice().buffer);
  map.destroy();
  expect(codeOf(() => map.columns())).toBe('ERR_CLOSED');
});

test('a long overflow chain is listed whole', () => {
  const heap = newHeap('checked');
  const map = withHash('constant', () => heap.map('m', { key: 'u32', value: 'u32' }));
  for (let n = 0; n < 8000; n++) map.set(n, n);
  const { keys, values } = map.columns();
  expect([keys, keys.toSorted()]).toEqual([values, Uint32Array.from({ length: 8000 }, (_, n) => n)]);
  expectSound(heap);
});

test('forEach passes its arguments as a Map’s does, and its callback may use the map', () => {
  const map = newHeap().map('m', { key: 'i32', value: 'f64' });
  for (let n = 0; n < 5000; n++) map.set(-n - 1, n / 2);
  const seen = new Map();
  map.forEach(function (value, key, self) {
    if (this.set(key, value).size % 1000 === 0) expect([...self.keys()].length).toBe(5000);
  }, seen);
  expect(seen).toEqual(new Map(map));
});

test('a key that is deleted and inserted again at any step of a listing is not there twice', () => {
  const steps = forEachStep((at) =>
    withThreads(2, (reader, writer) => {
      const types = { key: 'u32', value: 'u32' };
      const [ours, theirs] = [reader.map('m', types), writer.map('m', types)];
      for (let n = 0; n < 70; n++) theirs.set(n, n);
      let reached = false;
      const shuffle = (step) => {
        if (step !== 7 * at) return;
        reached = true;
        for (let n = 0; n < 70; n += 2) theirs.delete(n);
        for (let n = 68; n >= 0; n -= 2) theirs.set(n, n);
      };
      const { keys, values } = stepping(() => ours.columns(), shuffle);
      expect([values, new Set(keys).size, keys.filter((key) => key % 2).length]).toEqual([keys, keys.length, 35]);
      return reached;
    }),
  );
  expect(steps).toBeGreaterThan(30);
});

describe.each(BUILDS)('batches of string and byte keys (%s build)', (build) => {
  const AWKWARD = [
    '',
    'é',
    '\ud800',
    '😀'.repeat(20),
    'x'.repeat(15),
    'x'.repeat(16),
    'x'.repeat(5461),
    '語'.repeat(5461),
    'y'.repeat(60_000),
  ];

  test.each([
    ['string', 'u32'],
    ['string', 'f64'],
    ['string', 'i64'],
    ['bytes', 'i32'],
  ])('from %s to %s agree with single calls', (key, value) => {
    const heap = newHeap(build);
    const [batched, single] = ['batched', 'single'].map((name) => heap.map(name, { key, value }));
    const random = randomInts(seed);
    const text = () => (random(30) ? `${random(3000)}`.repeat(1 + random(2) * 9) : AWKWARD[random(AWKWARD.length)]);
    const some = () => Array.from({ length: 2500 }, () => (key === 'bytes' ? Buffer.from(text()) : text()));
    const number = value === 'i64' ? BigInt : Number;
    for (const [many, one] of [
      ['addMany', 'add'],
      ['setMany', 'set'],
      ['addMany', 'add'],
    ]) {
      const keys = some();
      const values = keys.map(() => number(random(100)));
      batched[many](keys, values);
      for (const [index, each] of keys.entries()) single[one](each, values[index]);
    }
    const keys = some();
    batched.addMany(keys, number(-1));
    for (const each of keys) single.add(each, number(-1));
    const wanted = some();
    expect([batched.size, batched.getMany(wanted)]).toEqual([single.size, wanted.map((each) => single.get(each))]);
    const filled = batched.getMany(wanted, new ARRAYS[value](wanted.length), number(7));
    expect([...filled]).toEqual(wanted.map((each) => single.get(each) ?? number(7)));
    expectSound(heap, build);
  });

  test('lose no add when threads insert the same keys at once', async () => {
    const heap = newHeap(build);
    const task = ({ heap }) => {
      const keys = Array.from({ length: 40_000 }, (_, n) => `key ${n}`);
      heap.map('m', { key: 'string', value: 'u32' }).addMany(keys, 1);
    };
    await race(heap, [task, task, task]);
    const { keys, values } = heap.map('m', { key: 'string', value: 'u32' }).columns();
    expect([new Set(keys).size, new Set(values)]).toEqual([40_000, new Set([3])]);
    expectSound(heap, build);
  });
});

test('a record that a lost race leaves over in a batch does not become the next key’s', () => {
  const types = { key: 'string', value: 'u32' };
  const keys = Array.from({ length: 40 }, (_, n) => `key ${n}`);
  withThreads(2, (first, second) => {
    const [ours, theirs] = [withHash('constant', () => first.map('m', types)), second.map('m', types)];
    let early = 0;
    // Whenever the lock is free, the other thread inserts the key that this one is about to.
    stepping(
      () => ours.addMany(keys, 1),
      () => {
        try {
          const { size, overflowBuckets } = theirs.stats();
          if (overflowBuckets > early && size < 40 && theirs.add(keys[size], 0) === 0) early = overflowBuckets;
        } catch (error) {
          expect(error.code).toBe('ERR_LOCK_TIMEOUT');
        }
      },
    );
    expect([early > 0, Object.fromEntries(ours)]).toEqual([true, Object.fromEntries(keys.map((key) => [key, 1]))]);
    expectSound(second);
  });
});
