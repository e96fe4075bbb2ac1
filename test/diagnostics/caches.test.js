import { cache } from 'shared-cuckoo/cache';
import { commands, prometheus } from 'shared-cuckoo/diagnostics';
import { structured } from 'shared-cuckoo/structured';
import { expect, test, vi } from 'vitest';
import { expectSound, newHeap } from '../support/heaps.js';
import { anotherThread } from '../support/steps.js';

const json = (heap, name, ...args) => commands(heap).run(name, args, { format: 'json' });
const cacheSeries = (heap) => prometheus(heap).match(/^shared_cuckoo_cache_.*/gm);

/** Gives each count a different value: 2 entries, 3 hits, 4 misses, 5 evictions and 1 expiration. */
async function used(heap, name, options) {
  const pages = cache(heap, name, { key: 'u32', value: 'string', max: 2, ...options });
  pages.set(100, 'brief', { ttl: 1 });
  await vi.waitUntil(() => pages.purgeStale() || pages.stats().expirations > 0, { timeout: 60_000, interval: 2 });
  for (let key = 0; key < 7; key++) pages.set(key, 'page');
  for (const key of [6, 6, 6, 50, 51, 52, 53]) pages.get(key);
  return pages;
}

test('cache/show gives the limits and the counts, and changes neither', async () => {
  const heap = newHeap('checked');
  const pages = await used(heap, 'pages', { ttl: 3_600_000 });
  const stats = {
    size: 2,
    bytes: pages.stats().bytes,
    hits: 3,
    misses: 4,
    staleHits: 0,
    loads: 0,
    loadFailures: 0,
    evictions: 5,
    expirations: 1,
  };
  const limits = { max: 2, maxBytes: null, ttl: 3_600_000, staleTtl: 0 };
  expect(await json(heap, 'cache/show', 'pages')).toEqual({
    name: 'pages',
    type: 'cache<u32, string>',
    ...limits,
    ...stats,
  });
  expect(await commands(heap).run('cache/show', ['pages'])).toMatch(
    /^name +pages\ntype +cache<u32, string>\nmax +2\nmaxBytes +Infinity\nttl +3600000\nstaleTtl +0\nsize +2\nbytes +\d+\nhits +3\nmisses +4\nevictions +5\nexpirations +1\nstaleHits +0\nloads +0\nloadFailures +0\n$/,
  );
  expect(pages.stats()).toEqual(stats);
  expectSound(heap);
});

test('caches of any type are listed by a thread that has not opened them, without what fetch keeps', async () => {
  const heap = newHeap();
  const other = anotherThread(heap);
  const codec = { name: 'a, b>', encode: (n) => Uint8Array.of(n), decode: ([n]) => n };
  for (const [name, value] of Object.entries({ codec, number: 'f64', structured }))
    await cache(other, name, { key: 'string', value, max: 5 }).fetch('key', () => 1);
  expect(await json(heap, 'heap/list')).toEqual([
    { name: 'codec', type: 'cache<string, codec "a, b>">', size: 1 },
    { name: 'number', type: 'cache<string, f64>', size: 1 },
    { name: 'structured', type: expect.stringMatching(/^cache<string, codec/), size: 1 },
  ]);
  expect(await json(heap, 'cache/show', 'codec')).toMatchObject({ max: 5, size: 1, misses: 1 });
  expect(await json(heap, 'memory/show')).toMatchObject({ caches: 3, maps: 0, objects: 3 });
  expect(await json(heap, 'heap/threads')).toMatchObject([{ locking: null }, { locking: null }]);
  expect(prometheus(heap)).not.toContain('shared_cuckoo_map_');
  expect(cache(heap, 'codec', { key: 'string', value: codec }).get('key')).toBe(1);
  other.detach();
});

test('a command for another kind of object says what the name is', async () => {
  const heap = newHeap();
  cache(heap, 'c', { key: 'u32', value: 'u32', max: 1 });
  heap.map('m', { key: 'u32', value: 'u32' });
  for (const [name, ...args] of [['map/show'], ['map/dump'], ['map/get', '1'], ['refmap/show']])
    await expect(json(heap, name, 'c', ...args)).rejects.toThrow('"c" (its type is cache<u32, u32>)');
  await expect(json(heap, 'cache/show', 'm')).rejects.toThrow('no cache "m" (its type is map<u32, u32>)');
  await expect(json(heap, 'cache/show', 'x')).rejects.toThrow('no cache "x" (use "heap/list"');
});

test('Prometheus gets the counts and the finite limits, under an escaped name', async () => {
  const heap = newHeap();
  const pages = await used(heap, 'a"\\\n\ud800', { ttl: 3_600_000, staleTtl: 500 });
  const expected = {
    entries: 2,
    bytes: pages.stats().bytes,
    hits_total: 3,
    misses_total: 4,
    stale_hits_total: 0,
    loads_total: 0,
    load_failures_total: 0,
    evictions_total: 5,
    expirations_total: 1,
    max_entries: 2,
    ttl_seconds: 3600,
    stale_ttl_seconds: 0.5,
  };
  const labels = String.raw`{name="a\"\\\n\\ud800"}`;
  expect(cacheSeries(heap)).toEqual(
    Object.entries(expected).map(([name, value]) => `shared_cuckoo_cache_${name}${labels} ${value}`),
  );
  pages.destroy();
  expect(cacheSeries(heap)).toBeNull();
  cache(heap, 'b', { key: 'u32', value: 'u32', maxBytes: 4096 });
  expect(cacheSeries(heap).filter((line) => /max|cache_ttl/.test(line))).toEqual([
    'shared_cuckoo_cache_max_bytes{name="b"} 4096',
  ]);
});

test('a heap that a cache has filled still answers', async () => {
  const heap = newHeap('release', { maxBytes: 2 ** 20 });
  const pages = cache(heap, 'pages', { key: 'u32', value: 'string', max: 1e6 });
  for (let key = 0; pages.stats().evictions === 0; key++) pages.set(key, 'x'.repeat(200));
  for (const name of ['heap/list', 'heap/threads', 'memory/show', 'coverage/show', 'vlog/list', 'stopwatch/show'])
    expect(await json(heap, name), name).toBeTypeOf('object');
  expect(prometheus(heap)).toContain(`shared_cuckoo_cache_entries{name="pages"} ${pages.size}\n`);
});
