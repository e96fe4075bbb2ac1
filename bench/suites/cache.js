// The cache beside lru-cache.

import { readFileSync } from 'node:fs';
import { basename } from 'node:path';
import { cache } from 'shared-cuckoo/cache';
import { numberKeys, shared, sized, stringKeys, total, uniform, upTo, user, zipf } from '../keys.js';
import { compare, contendersFor, OURS } from '../measure.js';
import { LRUCache } from '../peers/lru-cache.js';
import { startPool } from '../pool.js';

const U32 = { key: 'u32', value: 'u32' };
const HOUR = 3_600_000;

const LOOPS = {
  getIds(store, keys) {
    let sum = 0;
    for (let i = 0; i < keys.length; i++) sum += store.get(keys[i]).id;
    return sum;
  },
  get(store, keys) {
    let sum = 0;
    for (let i = 0; i < keys.length; i++) sum += store.get(keys[i]);
    return sum;
  },
  put(store, keys) {
    for (let i = 0; i < keys.length; i++) store.set(keys[i], i);
    return store.size;
  },
};

/** Reads keys as big-endian 32-bit numbers. @param {string} path */
export function readTrace(path) {
  const bytes = readFileSync(path);
  if (bytes.subarray(1, 5).toString('latin1') === '7zXZ')
    throw new Error(`${path} is compressed: unpack it with xz -dk`);
  if (bytes.length === 0 || bytes.length % 4) throw new Error(`${path} is not a list of 32-bit keys`);
  return {
    name: basename(path, '.trace'),
    keys: new Uint32Array(bytes.length / 4).map((_, n) => bytes.readUInt32BE(4 * n)),
  };
}

/** @param {import('../main.js').Context} context */
function* missRatios({ heap, traces }) {
  const popular = zipf(1e5, 5e5);
  // A fifth of the accesses are runs of 5,000 keys that never come again.
  const scanned = popular.map((key, n) => (n % 25_000 < 20_000 ? key : 1e5 + n));
  for (const { name, keys } of [
    ...traces,
    { name: 'Zipf', keys: popular },
    { name: 'Zipf and scans', keys: scanned },
  ]) {
    for (const max of [500, 2000]) {
      const stores = { [OURS]: cache(heap, 'trace', { ...U32, max }), 'lru-cache': new LRUCache({ max }) };
      const percent = (/** @type {any} */ store) =>
        (100 * keys.filter((key) => store.get(key) === undefined && store.set(key, 1)).length) / keys.length;
      const samples = Object.fromEntries(Object.entries(stores).map(([peer, store]) => [peer, [percent(store)]]));
      yield { work: `misses: ${name}, ${max} entries`, unit: '%', samples };
      stores[OURS].destroy();
    }
  }
}

/** @param {import('../main.js').Context} context */
async function* oneThread({ heap, rounds, ops }) {
  const both = (options, limits) => ({
    [OURS]: cache(heap, 'bench', { ...options, ...limits }),
    'lru-cache': new LRUCache(limits),
  });
  const measure = async (work, expected, stores, loop, args) => {
    const result = await compare({ work, ops, rounds, expected }, contendersFor(stores, loop, args));
    stores[OURS].destroy();
    return result;
  };
  const picks = uniform(1e4, ops);
  for (const [ttl, ttlResolution, words] of [
    [HOUR, 1, ', with a TTL and ttlResolution 1'],
    [HOUR, 0, ', with a TTL'],
    [undefined, 0, ''],
  ]) {
    const stores = both({ key: 'string', value: 'json', frozen: true, ttlResolution }, { max: 1e4, ttl });
    for (const store of Object.values(stores))
      for (const [n, key] of stringKeys(upTo(1e4), 16).entries()) store.set(key, user(n));
    const work = `cache 10k: hit, new strings, frozen objects${words}`;
    yield measure(work, total(picks), stores, LOOPS.getIds, () => [stringKeys(picks, 16)]);
  }

  const [keys, wanted] = [numberKeys(1e6), uniform(1e6, ops)];
  const stores = both(U32, { max: 1e6 });
  for (const store of Object.values(stores)) LOOPS.put(store, keys);
  yield measure('cache 1M: hit, numbers', total(wanted), stores, LOOPS.get, [wanted.map((n) => keys[n])]);

  // Rounds of new keys, each of which evicts one.
  for (const max of [1e4, 1e5]) {
    let round = 0;
    const next = () => {
      const first = ops * round++;
      return [
        stringKeys(
          upTo(ops).map((n) => first + n),
          16,
        ),
      ];
    };
    const work = `cache ${sized(max)}: evicting set, new strings`;
    yield measure(work, max, both({ key: 'string', value: 'u32' }, { max }), LOOPS.put, next);
  }
}

/** @param {import('../main.js').Context} context */
async function* severalThreads({ heap, rounds, ops }) {
  const pool = await startPool(heap, 4);
  const [keys, values] = [numberKeys(1e6), shared(uniform(1e6, 4 * ops))];
  const ours = cache(heap, 'bench', { ...U32, max: 1e6 });
  LOOPS.put(ours, keys);
  const data = { keys: shared(values.map((n) => keys[n])), values, period: 2 ** 30 - 1 };
  const on = (/** @type {number} */ threads) => ({
    run: () => pool.run(threads, { cache: 'bench' }, 'mixed', 4 * ops, data),
  });
  const hits = { work: 'cache 1M: hits on 2 threads', ops: 4 * ops, rounds, expected: total(values) };
  yield compare(hits, { [OURS]: on(2), '1 thread': on(1) });
  ours.destroy();

  const requests = { keys: shared(zipf(1e5, 1e6)) };
  const one = cache(heap, 'bench', { ...U32, max: 1e4 });
  const loads = async (/** @type {object} */ target) => [
    (await pool.run(4, target, 'serve', 1e6, requests)).answer / 1e4,
  ];
  const samples = { [OURS]: await loads({ cache: 'bench' }), 'lru-cache': await loads({ lru: 1e4 / 4 }) };
  yield { work: 'loads: Zipf, 4 workers, 10k entries in all', unit: '%', samples };
  one.destroy();
  await pool.close();
}

/** @param {import('../main.js').Context} context */
export async function* caches(context) {
  yield* missRatios(context);
  yield* oneThread(context);
  yield* severalThreads(context);
}
