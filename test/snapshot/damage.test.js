import { gzipSync } from 'node:zlib';
import { cache } from 'shared-cuckoo/cache';
import { load } from 'shared-cuckoo/snapshot';
import { structured } from 'shared-cuckoo/structured';
import { expect, test } from 'vitest';
import { expectSound, newHeap } from '../support/heaps.js';
import { randomInts, seed } from '../support/random.js';
import { KEY_TYPES, VALUE_TYPES } from '../support/types.js';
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

/** Loads bytes that must be refused into an emptied map of `filled` entries, and returns the error. */
async function refusal(map, bytes) {
  map.clear();
  const error = await failureOf(load(map, chunked(bytes)));
  expect([error.code, error.completed]).toEqual(['ERR_BAD_SNAPSHOT', map.size]);
  expect([...map].filter(([key, value]) => value !== 3 * key)).toEqual([]);
  return error;
}

test('every flipped bit and every cut is found', async () => {
  const map = filled(newHeap().map('m', NUMBERS), 4);
  const bytes = await bytesOf(map);
  for (let at = 0; at < bytes.length; at++) {
    expect((await refusal(map, bytes.subarray(0, at))).message).toMatch(at ? /cut off/ : /empty/);
    for (let bit = 0; bit < 8; bit++) await refusal(map, bytes.with(at, bytes[at] ^ (1 << bit)));
  }
});

test.each([
  ['swapped', [0, 2, 1, 3, 4], 0],
  ['dropped', [0, 1, 3, 4], 8192],
  ['dropped before the end', [0, 1, 2, 4], 16_384],
  ['repeated', [0, 1, 1, 2, 3, 4], 8192],
  ['appended', [0, 1, 2, 3, 4, 3], 20_000],
  ['missing at the end', [0, 1, 2, 3], 20_000],
])('blocks that are %s are found', async (_, order, completed) => {
  const map = filled(newHeap().map('m', NUMBERS), 20_000);
  const { preamble, blocks } = dissect(await bytesOf(map));
  const error = await refusal(map, Buffer.concat([preamble, ...order.map((index) => blocks[index].whole)]));
  expect(error.completed).toBe(completed);
});

test('one snapshot’s start with another’s rest is found', async () => {
  const [a, b] = [1, 2].map((key) =>
    assemble([types('u32', 'u32'), entries(u32(key), u32(3 * key)), entries(u32(0), u32(0)), end(2)]),
  );
  const rest = dissect(b).blocks.slice(2);
  const cut = a.length - rest[0].whole.length - rest[1].whole.length;
  const spliced = Buffer.concat([a.subarray(0, cut), b.subarray(cut)]);
  expect((await refusal(newHeap().map('m', NUMBERS), spliced)).completed).toBe(1);
});

test('what is no snapshot is named', async () => {
  const map = newHeap().map('m', NUMBERS);
  const bytes = await bytesOf(map);
  expect((await refusal(map, gzipSync(bytes))).message).toMatch(/gzip/);
  expect((await refusal(map, Buffer.from(bytes.toString()))).message).toMatch(/as if it were text/);
  expect((await refusal(map, Buffer.from('{}'))).message).toMatch(/something else/);
});

test('a lying length is refused without reading on', async () => {
  const map = newHeap().map('m', NUMBERS);
  const lying = (length) => assemble([types('u32', 'u32'), { ...entries(), length }]).subarray(0, -4);
  const damaged = lying(8);
  damaged[damaged.length - 5] = 0x20;
  for (const start of [lying(2 ** 32 - 1), damaged]) {
    async function* source() {
      yield start;
      expect.unreachable();
    }
    expect((await failureOf(load(map, source()))).code).toBe('ERR_BAD_SNAPSHOT');
  }
});

test('a length within the limit costs no memory until its bytes arrive', async () => {
  const map = newHeap().map('m', NUMBERS);
  const before = process.memoryUsage().arrayBuffers;
  let growth;
  async function* source() {
    yield assemble([types('u32', 'u32'), { ...entries(Buffer.alloc(200_000)), length: 2 ** 30 }]);
    growth = process.memoryUsage().arrayBuffers - before;
  }
  expect((await failureOf(load(map, source()))).message).toMatch(/cut off/);
  expect(growth).toBeLessThan(2 ** 24);
});

const HEAD = types('string', 'json', 1);
const NEVER = f64(Number.POSITIVE_INFINITY);
const GOOD = [span('good'), span('1'), NEVER];
const after = (...fields) => [HEAD, entries(...GOOD, ...fields), end(2)];

test.each([
  ['no types', [end(0)], /kind 3/],
  ['types twice', [HEAD, HEAD, end(0)], /kind 1/],
  ['an unknown origin', [types('string', 'json', 2), end(0)], /types is malformed/],
  ['an empty block', [HEAD, entries(), end(0)], /cannot have 0 bytes/],
  ['a wrong count', [HEAD, end(1)], /does not count/],
  ['an overfull block', [HEAD, entries(...Array(4000).fill(GOOD).flat()), end(4000)], /too many/],
  ['half an entry', after(span('k')), /past the end/],
  ['a key above the limit', after(span('k'.repeat(65_537)), span('1'), NEVER), /limit is 65536/],
  ['broken JSON', after(span('k'), span('{'), NEVER), /json value is malformed/],
  ['an expiry of NaN', after(span('k'), span('1'), f64(Number.NaN)), /not a number/],
  ...['80', 'c080', 'c3', 'c341', 'e08080', 'f0808080', 'f4908080', 'f8808080', 'eda080edb080'].map((hex) => [
    `the text ${hex}`,
    after(span(Buffer.from(hex, 'hex')), span('1'), NEVER),
    /string is malformed/,
  ]),
])('right sums do not excuse %s', async (_, blocks, message) => {
  const target = cache(newHeap(), 'c', { key: 'string', value: 'json', max: 10 });
  const error = await refusal(target, assemble(blocks));
  expect([error.message, error.completed]).toEqual([expect.stringMatching(message), 0]);
});

test.each([
  ['string', 'json'],
  ['bytes', 'string'],
  ['f64', 'bytes'],
  ['i64', 'structured'],
])('random damage under right sums leaves sound, readable entries of %s and %s', async (key, name) => {
  const random = randomInts(seed);
  const heap = newHeap('checked');
  const options = { key, value: name === 'structured' ? structured : name };
  const outcomes = new Set();
  for (const target of [heap.map('m', options), cache(heap, 'c', { ...options, max: 100 })]) {
    for (let n = 0; n < 8; n++) target.set(KEY_TYPES[key].nth(n), (VALUE_TYPES[name] ?? VALUE_TYPES.json).nth(n));
    const { blocks } = dissect(await bytesOf(target));
    for (let round = 0; round < 400; round++) {
      const copies = blocks.map(({ kind, body }) => ({ kind, body: [...body] }));
      for (let changes = 1 + random(3); changes > 0; changes--) {
        const block = copies[random(4) ? 1 : random(3)];
        const added = Array.from({ length: random(4) ? 1 : random(5) }, () => [0, 255, random(256)][random(3)]);
        block.body.splice(random(block.body.length + 1), random(4) ? added.length : random(9), ...added);
        if (random(30) === 0) block.kind = random(5);
      }
      target.clear();
      const bytes = assemble(copies.map(({ kind, body }) => ({ kind, body: Buffer.from(body) })));
      const outcome = await load(target, chunked(bytes, 1 + random(300))).then(
        () => 'loaded',
        (error) => error.code ?? error,
      );
      expect(['loaded', 'ERR_BAD_SNAPSHOT', 'ERR_TYPE_MISMATCH']).toContain(outcome);
      outcomes.add(outcome);
      // Listing decodes each value, and each key must lead back to its entry.
      expect([...target].filter(([each]) => !target.has(each))).toEqual([]);
    }
  }
  expect([...outcomes]).toEqual(expect.arrayContaining(['loaded', 'ERR_BAD_SNAPSHOT']));
  expectSound(heap);
});
