import { Readable } from 'node:stream';
import { cache } from 'shared-cuckoo/cache';
import { load, save } from 'shared-cuckoo/snapshot';
import { structured } from 'shared-cuckoo/structured';
import { describe, expect, test } from 'vitest';
import { BUILDS, expectSound, newHeap } from '../support/heaps.js';
import { KEY_TYPES, sortedEntries, VALUE_TYPES } from '../support/types.js';
import { bytesOf, chunked, failureOf, filled, NUMBERS } from './support.js';

const OPENERS = {
  map: (heap, options) => heap.map('m', options),
  cache: (heap, options) => cache(heap, 'm', { ...options, max: 10_000 }),
};
const some = ({ edges, nth }) => [...edges, ...Array.from({ length: 200 }, (_, n) => nth(n))];

describe.each(Object.entries(OPENERS))('a %s', (_, open) => {
  test.each(Object.keys(KEY_TYPES))('keeps its %s keys', async (key) => {
    const [from, to] = BUILDS.map((build) => open(newHeap(build), { key, value: 'u32' }));
    for (const [index, each] of some(KEY_TYPES[key]).entries()) from.set(each, index);
    expect(await load(to, save(from))).toBe(from.size);
    expect(sortedEntries(to)).toEqual(sortedEntries(from));
  });

  test.each(Object.keys(VALUE_TYPES))('keeps its %s values', async (name) => {
    const heaps = BUILDS.map((build) => newHeap(build));
    const [from, to] = heaps.map((heap) => open(heap, { key: 'u32', value: VALUE_TYPES[name].type ?? name }));
    const values = [...some(VALUE_TYPES[name]), ...(name === 'f64' ? [-0] : [])];
    for (const [key, value] of values.entries()) from.set(key, value);
    expect(await load(to, save(from))).toBe(values.length);
    expect(values.map((_, key) => to.get(key))).toEqual(values);
    expectSound(heaps[1]);
  });

  test('keeps its structured values in a heap that has other shapes', async () => {
    const [from, to] = [newHeap(), newHeap()].map((heap) => open(heap, { key: 'u32', value: structured }));
    const value = { id: 1n, born: new Date(0), parts: [{ bytes: Uint8Array.of(1) }] };
    value.self = value;
    from.set(1, value);
    to.set(2, { other: { shape: true } });
    await load(to, save(from));
    expect([to.get(1), to.get(2)]).toEqual([value, { other: { shape: true } }]);
  });

  test('may be empty', async () => {
    expect(await load(open(newHeap(), NUMBERS), save(open(newHeap(), NUMBERS)))).toBe(0);
  });
});

test.each([
  ['string', `${'é日x'.repeat(500_000)}\ud800`],
  ['string', 'x'.repeat(3_000_000)],
  ['bytes', new Uint8Array(3_000_000).map((_, at) => at % 251)],
])('a %s value of megabytes survives among small ones (%#)', async (value, large) => {
  const [from, to] = [newHeap(), newHeap()].map((heap) => heap.map('m', { key: 'u32', value }));
  for (let key = 0; key < 50; key++) from.set(key, key % 25 ? large.slice(0, key) : large);
  expect(await load(to, save(from))).toBe(50);
  const isSame = (a, b) => (value === 'string' ? a === b : Buffer.compare(a, b) === 0);
  expect([...from].filter(([key, each]) => !isSame(each, to.get(key))).map(([key]) => key)).toEqual([]);
});

test('a load overwrites the saved keys and leaves the others', async () => {
  const heap = newHeap();
  const to = heap.map('to', NUMBERS).set(1, 100).set(9, 9);
  await load(to, save(filled(heap.map('from', NUMBERS), 2)));
  expect(Object.fromEntries(to)).toEqual({ 0: 0, 1: 3, 9: 9 });
});

test('a codec is never called', async () => {
  const heap = newHeap();
  const value = { name: 'opaque', encode: (byte) => Uint8Array.of(byte), decode: (bytes) => bytes[0] };
  const unusable = { name: 'opaque', encode: expect.unreachable, decode: expect.unreachable };
  heap.map('from', { key: 'u32', value }).set(1, 7);
  const [from, to] = ['from', 'to'].map((name) => heap.map(name, { key: 'u32', value: unusable }));
  await load(to, save(from));
  expect(heap.map('to', { key: 'u32', value }).get(1)).toBe(7);
});

test.each(
  Object.entries({
    'single bytes': (bytes) => chunked(bytes, 1),
    'a Node stream': (bytes) => Readable.from(chunked(bytes, 7)),
    'a web stream that is not iterable': (bytes) => ({ getReader: () => new Blob([bytes]).stream().getReader() }),
    async *'a source that reuses its buffer and sends empty chunks'(bytes) {
      const buffer = new Uint8Array(new SharedArrayBuffer(10));
      for await (const chunk of chunked(bytes, 10)) {
        buffer.set(chunk);
        yield* [buffer.subarray(0, 0), buffer.subarray(0, chunk.length)];
      }
    },
  }),
)('a load reads from %s', async (_, streamOf) => {
  const heap = newHeap();
  const [from, to] = [filled(heap.map('from', NUMBERS), 100), heap.map('to', NUMBERS)];
  expect(await load(to, streamOf(await bytesOf(from)))).toBe(100);
  expect(sortedEntries(to)).toEqual(sortedEntries(from));
});

test.each([
  [{ key: 'i32', value: 'bytes' }, 'i32 keys and bytes values'],
  [{ key: 'u32', value: 'string' }, 'u32 keys and string values'],
  [{ key: 'u32', value: structured }, 'u32 keys and codec "structured" values'],
])('other types are refused, and named (%#)', async (options, named) => {
  const heap = newHeap();
  const from = heap.map('from', { key: 'u32', value: 'bytes' }).set(1, Uint8Array.of(1));
  const to = heap.map('to', options);
  expect(await failureOf(load(to, save(from)))).toMatchObject({
    code: 'ERR_TYPE_MISMATCH',
    message: `map "to" has ${named}, and the snapshot has u32 keys and bytes values.`,
  });
  expect(to.size).toBe(0);
});

test('wrong arguments are TypeErrors', async () => {
  const map = newHeap().map('m', NUMBERS);
  expect(() => save(new Map())).toThrow(/must be a map or a cache/);
  await expect(load(undefined, save(map))).rejects.toThrow(TypeError);
  await expect(load(map, 'a path')).rejects.toThrow(/must be a ReadableStream/);
  await expect(load(map, await bytesOf(map))).rejects.toThrow(/new Blob/);
  await expect(load(map, Readable.from(['text']))).rejects.toThrow(/each chunk .* must be a Uint8Array/);
});

test('a full heap says how many entries were set', async () => {
  const from = filled(newHeap().map('m', NUMBERS), 200_000);
  const to = newHeap('release', { maxBytes: 2 ** 20, maxThreads: 1 }).map('m', NUMBERS);
  expect(await failureOf(load(to, save(from)))).toMatchObject({ code: 'ERR_HEAP_FULL', completed: to.size });
  expect(to.size).toBeGreaterThan(0);
});
