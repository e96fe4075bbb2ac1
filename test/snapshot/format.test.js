import { cache } from 'shared-cuckoo/cache';
import { load, loadFile } from 'shared-cuckoo/snapshot';
import { expect, test } from 'vitest';
import { newHeap } from '../support/heaps.js';
import { EXPIRIES, MAPS } from './fixtures/version-1.js';
import {
  assemble,
  bytesOf,
  chunked,
  dissect,
  end,
  entries,
  f64,
  failureOf,
  filled,
  NUMBERS,
  span,
  types,
  u32,
} from './support.js';

const fixture = (name) => new URL(`fixtures/${name}.snapshot`, import.meta.url);

test.each(Object.entries(MAPS))('version 1’s %s map still loads', async (name, [options, saved]) => {
  const map = newHeap().map('m', options);
  expect(await loadFile(map, fixture(name))).toBe(saved.length);
  expect(saved.map(([key]) => [key, map.get(key)])).toEqual(saved);
});

test('version 1’s cache still loads', async () => {
  const target = cache(newHeap(), 'c', { key: 'string', value: 'string', max: 10 });
  expect(await loadFile(target, fixture('cache'))).toBe(2);
  expect(Object.fromEntries(target)).toEqual({ never: 'NEVER', later: 'LATER' });
  expect(target.getRemainingTTL('never')).toBe(EXPIRIES.never);
  expect((Date.now() + target.getRemainingTTL('later')) / EXPIRIES.later).toBeCloseTo(1, 6);
});

test('a save writes the documented bytes', async () => {
  const heap = newHeap();
  expect(await bytesOf(heap.map('m', { key: 'string', value: 'f64' }).set('é', 1.5))).toEqual(
    assemble([types('string', 'f64'), entries(span('é'), f64(1.5)), end(1)]),
  );
  expect(await bytesOf(cache(heap, 'c', { key: 'u32', value: 'i32', max: 1 }).set(258, -2))).toEqual(
    assemble([types('u32', 'i32', 1), entries(u32(258), u32(-2), f64(Number.POSITIVE_INFINITY)), end(1)]),
  );
});

test('the sums of many blocks are zlib’s', async () => {
  const bytes = await bytesOf(filled(newHeap().map('m', NUMBERS), 20_000));
  const { blocks } = dissect(bytes);
  expect(blocks.map(({ kind }) => kind)).toEqual([1, 2, 2, 2, 3]);
  expect(assemble(blocks).equals(bytes)).toBe(true);
});

test('a newer version is refused', async () => {
  const error = await failureOf(load(newHeap().map('m', NUMBERS), chunked(assemble([], 2))));
  expect(error).toMatchObject({ code: 'ERR_BAD_SNAPSHOT', completed: 0 });
  expect(error.message).toMatch(/version 2 of the format, and this package reads version 1\. Upgrade/);
});

test('other spellings of a number are the same key', async () => {
  const map = newHeap().map('m', { key: 'f64', value: 'u32' });
  await load(
    map,
    chunked(assemble([types('f64', 'u32'), entries(f64(-0), u32(1), Buffer.alloc(8, 255), u32(2)), end(2)])),
  );
  expect([map.get(0), map.get(Number.NaN)]).toEqual([1, 2]);
});
