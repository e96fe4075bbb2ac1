// Arguments that look like values and are not, or that run code when they are read.

import { runInNewContext } from 'node:vm';
import { describe, expect, test } from 'vitest';
import { expectSound, newHeap } from '../support/heaps.js';

const CODEC = { name: 'text', encode: (value) => Buffer.from(`${value}`), decode: (bytes) => `${Buffer.from(bytes)}` };

function detached(array = new Uint8Array(8)) {
  structuredClone(array.buffer, { transfer: [array.buffer] });
  return array;
}

const WRITES = {
  set: (map, value) => map.set('k', value),
  setIfAbsent: (map, value) => map.setIfAbsent('new', value),
  getOrInsert: (map, value) => map.getOrInsert('new', value),
  getOrInsertComputed: (map, value) => map.getOrInsertComputed('new', () => value),
  compareAndSet: (map, value) => map.compareAndSet('k', map.get('k'), value),
  update: (map, value) => map.update('k', () => value),
  setMany: (map, value) => map.setMany(['new', 'k'], [map.get('k'), value]),
};

describe.each(Object.keys(WRITES))('%s refuses', (method) => {
  test.each([
    ['json', [1]],
    ['u32', 1],
    ['string', 'a'],
    ['bytes', Uint8Array.of(1)],
    [CODEC, 'a'],
  ])('a promise as a value (case %#)', (value, old) => {
    const map = newHeap().map('m', { key: 'string', value }).set('k', old);
    expect(() => WRITES[method](map, Promise.resolve(old))).toThrow(/^map "m".*a promise/);
    expect(() => WRITES[method](map, runInNewContext('Promise.resolve()'))).toThrow(TypeError);
    expect([...map]).toEqual([['k', old]]);
  });

  test('a promise inside JSON', () => {
    const map = newHeap().map('m', { key: 'string', value: 'json' }).set('k', 1);
    expect(() => WRITES[method](map, { list: [{}, { user: Promise.resolve() }] })).toThrow('contain a promise');
    expect([...map]).toEqual([['k', 1]]);
  });

  test('a detached buffer', () => {
    const map = newHeap().map('m', { key: 'string', value: 'bytes' }).set('k', Uint8Array.of(9));
    expect(() => WRITES[method](map, detached())).toThrow(
      /must be a Uint8Array, not one whose buffer has been detached/,
    );
    expect([...map]).toEqual([['k', Uint8Array.of(9)]]);
  });
});

test('a cell and an init refuse promises too, and JSON that only looks like one is kept', () => {
  const heap = newHeap();
  const cell = heap.cell('c', { value: 'json' });
  expect(() => cell.set(Promise.resolve())).toThrow('a promise');
  expect(() => cell.update(async () => 1)).toThrow('a promise');
  const refs = heap.refMap('r', { key: 'u32', value: 'json', init: () => [Promise.resolve()] });
  expect(() => refs.ref(1)).toThrow('a promise');
  const hidden = { pending: Promise.resolve(), toJSON: () => ({}) };
  cell.set(JSON.parse('{ "then": "later", "empty": {} }'));
  expect([JSON.stringify(cell.get()), cell.update(() => [hidden]) && cell.get()]).toEqual([
    '{"then":"later","empty":{}}',
    [{}],
  ]);
});

test('a detached buffer is no key, list, output or encoding, and an empty one is', () => {
  const heap = newHeap();
  const keyed = heap.map('k', { key: 'bytes', value: 'u32' }).set(new Uint8Array(0), 1);
  const numbers = heap.map('n', { key: 'u32', value: 'u32' });
  const coded = heap.map('c', { key: 'u32', value: { ...CODEC, encode: () => detached() } });
  const buffer = new ArrayBuffer(8, { maxByteLength: 8 });
  const shrunk = new Uint8Array(buffer, 4, 4);
  buffer.resize(2);
  const calls = [
    () => keyed.get(detached()),
    () => keyed.delete(shrunk),
    () => numbers.setMany(detached(new Uint32Array(1)), detached(new Uint32Array(1))),
    () => numbers.getMany([], detached(new Uint32Array(1))),
    () => coded.set(1, 'a'),
  ];
  for (const call of calls) expect(call).toThrow('detached');
  expect(keyed.get(new Uint8Array(0))).toBe(1);
});

test('a batch writes nothing if reading its keys detaches a value', () => {
  const map = newHeap().map('m', { key: 'u32', value: 'bytes' });
  const values = [Uint8Array.of(1), new Uint8Array(8)];
  const keys = Object.defineProperty([1, 2], 1, { get: () => detached(values[1]) && 2 });
  expect(() => map.setMany(keys, values)).toThrow('detached');
  expect(map.size).toBe(0);
});

describe.each([3, 100, 70_000])('bytes of length %d whose reading uses the map', (length) => {
  const DISGUISES = {
    'a subclass': (bytes, interfere) =>
      new (class extends Uint8Array {
        get length() {
          return interfere();
        }
      })(bytes),
    'an own property': (bytes, interfere) => Object.defineProperty(bytes.slice(), 'length', { get: interfere }),
    'a proxy': (bytes, interfere) =>
      new Proxy(bytes, { get: (target, name) => (name === 'length' ? interfere() : target[name]) }),
  };

  test.each(Object.keys(DISGUISES))('are stored under their own key, as %s', (disguise) => {
    const heap = newHeap('checked');
    const map = heap.map('m', { key: 'string', value: 'bytes' }).set('other', Uint8Array.of(1));
    const bytes = new Uint8Array(length).fill(7);
    map.set(
      'k',
      DISGUISES[disguise](bytes, () => map.has('other') && length),
    );
    expect([Buffer.compare(map.get('k'), bytes), map.get('other'), map.size]).toEqual([0, Uint8Array.of(1), 2]);
    expectSound(heap);
  });
});

test('no method of an output or a list runs in the middle of a call', () => {
  const heap = newHeap();
  const trap = (array) => {
    for (const name of ['length', 'set', 'subarray', 'slice', 'buffer'])
      Object.defineProperty(array, name, { get: expect.fail });
    return array;
  };
  const numbers = heap.map('n', { key: 'u32', value: 'u32' });
  numbers.setMany(trap(Uint32Array.of(1, 2)), trap(Uint32Array.of(3, 4)));
  const [out, bytes] = [trap(new Uint32Array(2)), trap(new Uint8Array(2))];
  expect(numbers.getMany(trap(Uint32Array.of(2, 1)), out) === out).toBe(true);
  heap.map('b', { key: 'u32', value: 'bytes' }).set(1, Uint8Array.of(5, 6)).getInto(1, bytes);
  expect([...out, ...bytes]).toEqual([4, 3, 5, 6]);
});

test.each(['a', 'é', '語', '😀', '\ud800', 'a😀', 'aaa語'])('long strings of %j are measured exactly', (unit) => {
  const heap = newHeap('checked');
  const map = heap.map('m', { key: 'u32', value: 'string' });
  for (const length of [21_845, 21_846, 32_767, 32_768, 32_769, 65_536, 65_537, 200_001]) {
    const text = unit.repeat(length).slice(0, length);
    expect(map.set(1, text).get(1) === text).toBe(true);
  }
  expectSound(heap);
});
