// What every map promises, for every pair of key and value types.

import { describe, expect, test } from 'vitest';
import { codeOf, expectSound, liveBytes, newHeap, thrownBy } from '../support/heaps.js';
import { KEY_TYPES, sorted, sortedEntries, VALUE_TYPES } from '../support/types.js';

const pairs = Object.keys(KEY_TYPES).flatMap((key) => Object.keys(VALUE_TYPES).map((value) => [key, value]));

describe.each(pairs)('a map from %s to %s', (keyType, valueType) => {
  const keys = KEY_TYPES[keyType];
  const values = VALUE_TYPES[valueType];
  const [k1, k2, k3] = [1, 2, 3].map(keys.nth);
  const [v1, v2, v3] = [1, 2, 3].map(values.nth);
  const firstEntries = (count) => Array.from({ length: count }, (_, n) => [keys.nth(n), values.nth(n)]);
  const open = (heap = newHeap()) => heap.map('subject', { key: keyType, value: values.type ?? valueType });

  test('gets, sets and deletes as a Map does', () => {
    const map = open();
    expect([map.size, map.get(k1), map.has(k1), map.delete(k1)]).toEqual([0, undefined, false, false]);
    expect(map.set(k1, v1).set(k2, v2).set(k1, v3)).toBe(map);
    expect([map.size, map.get(k1), map.get(k2), map.has(k1), map.has(k3)]).toEqual([2, v3, v2, true, false]);
    expect([map.delete(k1), map.delete(k1), map.get(k1), map.size]).toEqual([true, false, undefined, 1]);
    map.clear();
    expect([map.size, map.has(k2), map.delete(k2), [...map]]).toEqual([0, false, false, []]);
    expect(map.set(k2, v1).get(k2)).toEqual(v1);
  });

  test('keeps awkward keys apart and awkward values exact', () => {
    const map = open();
    for (const [n, key] of keys.edges.entries()) map.set(key, values.nth(n));
    expect(keys.edges.map((key) => map.get(key))).toEqual(keys.edges.map((_, n) => values.nth(n)));
    expect(sorted(map.keys())).toEqual(sorted(keys.edges));
    map.clear();
    for (const value of values.edges) {
      expect(map.set(k1, value).get(k1)).toEqual(value);
      expect([map.has(k1), [...map.values()], map.getMany([k1])]).toEqual([true, [value], [value]]);
      expect([map.getOrInsert(k1, v1), map.compareAndSet(k1, value, v2)]).toEqual([value, true]);
    }
  });

  test('has atomic compound operations', () => {
    const map = open();
    expect([map.setIfAbsent(k1, v1), map.setIfAbsent(k1, v2), map.get(k1)]).toEqual([true, false, v1]);
    expect([map.getOrInsert(k1, v2), map.getOrInsert(k2, v2), map.get(k2)]).toEqual([v1, v2, v2]);
    expect(map.getOrInsertComputed(k1, expect.unreachable)).toEqual(v1);
    expect([map.getOrInsertComputed(k3, (key) => (key === k3 ? v3 : v1)), map.get(k3)]).toEqual([v3, v3]);
    expect([map.take(k3), map.take(k3), map.has(k3)]).toEqual([v3, undefined, false]);

    const outcomes = [
      [v1, v2, false, undefined],
      [v1, undefined, false, undefined],
      [undefined, undefined, true, undefined],
      [undefined, v1, true, v1],
      [undefined, v2, false, v1],
      [undefined, undefined, false, v1],
      [v2, v3, false, v1],
      [v1, v2, true, v2],
      [v1, undefined, false, v2],
      [v2, undefined, true, undefined],
    ];
    for (const [expected, next, swapped, after] of outcomes) {
      expect([map.compareAndSet(k3, expected, next), map.get(k3)]).toEqual([swapped, after]);
    }

    const seen = [];
    const to = (next) => (value) => {
      seen.push(value);
      return next;
    };
    expect([v1, v2, undefined, undefined].map((next) => map.update(k3, to(next)))).toEqual([
      v1,
      v2,
      undefined,
      undefined,
    ]);
    expect([seen, map.has(k3)]).toEqual([[undefined, v1, v2, undefined], false]);
  });

  test.each(['release', 'checked'])('grows, lists every entry and shrinks back (%s)', (build) => {
    const heap = newHeap(build);
    const map = open(heap);
    const emptyBytes = liveBytes(heap);
    const entries = firstEntries(1500);
    map.setMany(
      entries.map(([key]) => key),
      entries.map(([, value]) => value),
    );
    expect(map.size).toBe(1500);
    expect(map.getMany([...entries.map(([key]) => key), keys.nth(1500)])).toEqual([
      ...entries.map(([, v]) => v),
      undefined,
    ]);

    const visited = [];
    map.forEach((value, key) => void visited.push([key, value]));
    const scanned = [];
    for (let page = map.scan(undefined, 97); ; page = map.scan(page.cursor, 97)) {
      scanned.push(...page.entries);
      if (page.cursor === undefined) break;
      expect(page.entries).toHaveLength(97);
    }
    for (const listed of [map, map.entries(), visited, scanned])
      expect(sortedEntries(listed)).toEqual(sortedEntries(entries));
    expectSound(heap, build);

    for (const key of map.keys()) map.delete(key);
    expect([map.size, liveBytes(heap)]).toEqual([0, emptyBytes]);
    expectSound(heap, build);
  });

  test('refuses bad input by name, and changes nothing', () => {
    const map = open().set(k1, v1);
    const withKey = (key) => [
      () => map.get(key),
      () => map.has(key),
      () => map.set(key, v2),
      () => map.delete(key),
      () => map.take(key),
      () => map.update(key, () => v2),
      () => map.getMany([k1, key]),
      () => map.setMany([k2, key], [v2, v2]),
    ];
    const withValue = (value) => [
      () => map.set(k1, value),
      () => map.setIfAbsent(k2, value),
      () => map.getOrInsertComputed(k2, () => value),
      () => map.setMany([k2, k1], [v2, value]),
    ];
    for (const [role, type, calls] of [
      ['key', keys, withKey],
      ['value', values, withValue],
    ]) {
      for (const [bad, kind] of [
        [type.wrongType, TypeError],
        [type.outOfRange, RangeError],
      ]) {
        for (const error of bad.flatMap(calls).map(thrownBy)) {
          expect(error).toBeInstanceOf(kind);
          expect(error.message).toMatch(new RegExp(`^map "subject": the .* ${role}`));
        }
      }
    }
    expect([...map]).toEqual([[k1, v1]]);
  });

  test('throws ERR_CLOSED once destroyed, and frees its name', () => {
    const heap = newHeap();
    const map = open(heap).set(k1, v1);
    const twin = open(heap);
    map.destroy();
    const calls = [
      () => twin.get(k1),
      () => twin.has(k1),
      () => twin.set(k1, v1),
      () => twin.delete(k1),
      () => twin.compareAndSet(k1, v1, v2),
      () => twin.size,
      () => [...twin],
      () => twin.scan(),
      () => twin.getMany([k1]),
      () => twin.setMany([k1], [v1]),
      () => twin.reserve(1),
      () => twin.stats(),
      () => twin.clear(),
      () => twin.destroy(),
    ];
    expect(calls.map(codeOf)).toEqual(calls.map(() => 'ERR_CLOSED'));
    expect(heap.stats().usedBytes).toBe(0);
    expect(open(heap).size).toBe(0);
    expect(codeOf(() => twin.get(k1))).toBe('ERR_CLOSED');
  });
});
