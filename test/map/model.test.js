// Random programs, run on a SharedMap and on a Map, must give the same answers.

import fc from 'fast-check';
import { expect, test } from 'vitest';
import { expectSound, HASHES, newHeap, withHash } from '../support/heaps.js';
import { seed } from '../support/random.js';
import { identity, KEY_TYPES, sortedEntries, VALUE_TYPES } from '../support/types.js';

const key = fc.nat(700);
const value = fc.nat(3);
const maybeValue = fc.option(value, { nil: undefined });
const step = (name, ...args) => fc.tuple(fc.constant(name), ...args);
const program = fc.array(
  fc.oneof(
    { weight: 4, arbitrary: step('fill', key, fc.nat(300), value) },
    { weight: 4, arbitrary: step('drain', key, fc.nat(600)) },
    { weight: 3, arbitrary: step('set', key, value) },
    { weight: 3, arbitrary: step('take', key) },
    { weight: 3, arbitrary: step('getOrInsert', key, value) },
    { weight: 3, arbitrary: step('compareAndSet', key, maybeValue, maybeValue) },
    { weight: 2, arbitrary: step('scan', fc.integer({ min: 20, max: 200 })) },
    { weight: 1, arbitrary: step('reserve', fc.nat(1000)) },
    { weight: 1, arbitrary: step('clear') },
  ),
  { maxLength: 30, size: 'max' },
);

function run(steps, map, keyOf, valueFor) {
  const model = new Map();
  const orAbsent = (n) => (n === undefined ? undefined : valueFor(n));
  const expected = () => sortedEntries([...model].map(([k, v]) => [keyOf(k), valueFor(v)]));
  const actions = {
    fill(first, count, v) {
      for (let k = first; k < first + count; k++) actions.set(k, v);
    },
    drain(first, count) {
      for (let k = first; k < first + count; k++)
        if (map.delete(keyOf(k)) !== model.delete(k)) expect.fail(`delete ${k}`);
    },
    set(k, v) {
      map.set(keyOf(k), valueFor(v));
      model.set(k, v);
    },
    take(k) {
      expect(map.take(keyOf(k))).toEqual(orAbsent(model.get(k)));
      model.delete(k);
    },
    getOrInsert(k, v) {
      if (!model.has(k)) model.set(k, v);
      expect(map.getOrInsert(keyOf(k), valueFor(v))).toEqual(valueFor(model.get(k)));
    },
    compareAndSet(k, from, to) {
      expect(map.compareAndSet(keyOf(k), orAbsent(from), orAbsent(to))).toBe(model.get(k) === from);
      if (model.get(k) === from) to === undefined ? model.delete(k) : model.set(k, to);
    },
    scan(limit) {
      const entries = [];
      let cursor;
      do {
        const page = map.scan(cursor, limit);
        expect(page.entries.length).toBeLessThanOrEqual(limit);
        entries.push(...page.entries);
        cursor = page.cursor;
      } while (cursor !== undefined);
      expect(sortedEntries(entries)).toEqual(expected());
    },
    reserve: (count) => map.reserve(count),
    clear() {
      map.clear();
      model.clear();
    },
  };
  for (const [name, ...args] of steps) {
    actions[name](...args);
    expect(map.size).toBe(model.size);
  }
  expect(sortedEntries(map)).toEqual(expected());
  const all = Array.from({ length: 1000 }, (_, k) => k);
  expect(map.getMany(all.map(keyOf)).map(identity)).toEqual(all.map((k) => identity(orAbsent(model.get(k)))));
}

// One pair for each layout of buckets and records.
const layouts = [
  ['u32', 'u32'],
  ['i32', 'f64'],
  ['f64', 'i32'],
  ['u64', 'i64'],
  ['u32', 'json'],
  ['i64', 'bytes'],
  ['string', 'f64'],
  ['bytes', 'string'],
];
const setups = [['release', 'seeded'], ...HASHES.map((hash) => ['checked', hash])];

test.each(setups.flatMap((setup) => layouts.map((layout) => [...layout, ...setup])))(
  '%s to %s agrees with Map (%s build, %s hash)',
  (keyType, valueType, build, hash) => {
    const heap = newHeap(build);
    // Small consecutive integers are the identity hash's worst case.
    const keyOf = hash === 'identity' && keyType === 'u32' ? (n) => n : KEY_TYPES[keyType].nth;
    const property = fc.property(program, (steps) => {
      const map = withHash(hash, () => heap.map('m', { key: keyType, value: valueType }));
      try {
        run(steps, map, keyOf, VALUE_TYPES[valueType].nth);
        expectSound(heap, build);
      } finally {
        map.destroy();
      }
    });
    fc.assert(property, { seed, numRuns: hash === 'seeded' ? 25 : 6 });
    expect(heap.stats().usedBytes).toBe(0);
  },
);

test('any string survives as a key and as a value', () => {
  const map = newHeap().map('m', { key: 'string', value: 'string' });
  const unit = fc.oneof(fc.nat(0x7f), fc.nat(0xffff), fc.integer({ min: 0xd7ff, max: 0xe000 }));
  const text = fc.oneof(
    fc.array(unit, { maxLength: 80, size: 'max' }).map((units) => String.fromCharCode(...units)),
    fc.string({ unit: 'binary', maxLength: 80, size: 'max' }),
  );
  const property = fc.property(text, text, (k, v) => {
    map.clear();
    expect([...map.set(k, v)]).toEqual([[k, v]]);
    expect(map.get(k)).toBe(v);
  });
  fc.assert(property, { seed, numRuns: 3000 });
});
