// Real workers, or processes, share one cache while others are terminated in mid-call. For the tests and `npm run stress`.

import assert from 'node:assert/strict';
import { cache } from 'shared-cuckoo/cache';
import { checkedModule, verify } from 'shared-cuckoo/checked';
import { randomInts } from './random.js';
import { reached, signal, threadPlace } from './workers.js';

const PAGES = { key: 'string', value: 'string', maxBytes: 2 ** 22, max: 6000, ttl: 200, staleTtl: 100 };
const COUNTS = { key: 'u32', value: 'f64', max: 100 };

/** Every value says which key it is for. Goes on until signal 1, and raises signal 0 as it goes; signal 2 is its id. */
async function user({ heap, load, pageOptions, countOptions, random, assert, signals, counts }) {
  const { cache } = await load('shared-cuckoo/cache');
  const [pages, counters] = [cache(heap, 'pages', pageOptions), cache(heap, 'counts', countOptions)];
  signals[2] = heap.threadId;
  let [scale, added] = [1, 0];
  const render = (key) => `${key}:`.padEnd(random(scale), '.');
  const check = (key, page) => assert.ok(page === undefined || page.startsWith(`${key}:`), `${key} has ${page}`);
  for (let n = 0; !Atomics.load(signals, 1); n++) {
    if (n % 2000 === 0) scale = 2 ** (4 + random(10));
    const key = `/${random(1 + random(20_000))}`;
    const action = random(100);
    if (action < 35) pages.set(key, render(key), random(2) ? undefined : { ttl: 1 + random(20) });
    else if (action < 38) pages.setIfAbsent(key, render(key));
    else if (action < 42) pages.touch(key, random(2) ? undefined : { ttl: 1 + random(200) });
    else if (action < 45) check(key, pages.take(key));
    else if (action < 48) pages.delete(key);
    else if (action < 52) check(key, await pages.fetch(key, render, { forceRefresh: random(4) === 0 }));
    else if (action < 53) counters.touch(random(8));
    else if (action < 60) added += Math.sign(counters.increment(counts ? random(8) : 8, 1).value);
    else check(key, pages.get(key));
    if (random(20_000) === 0) for (const entry of pages) check(...entry);
    if (random(20_000) === 0) pages.deletePrefix(`/${random(10)}`);
    if (random(2000) === 0) pages.stats();
    if (random(100_000) === 0) pages.clear();
    if (n % 64 === 0) Atomics.add(signals, 0, 1);
  }
  return added;
}

export async function killCacheUsers({ build, kills, seed, makePlace = threadPlace }) {
  const module = build === 'checked' ? checkedModule : undefined;
  // Small enough for the heap's share to bind as well as the budget, and for entries to be moved.
  const place = makePlace({
    module,
    maxBytes: 6 * 2 ** 20 + kills * 2 ** 12,
    maxThreads: 8,
    lockTimeout: 60_000,
  });
  const { heap, newSignals, spawn } = place;
  const random = randomInts(seed);
  const [pages, counters] = [cache(heap, 'pages', PAGES), cache(heap, 'counts', COUNTS)];
  const start = (signals, counts) => spawn(user, { pageOptions: PAGES, countOptions: COUNTS, signals, counts });
  const shared = newSignals();
  const survivors = [start(shared, true), start(shared, true)];
  const ended = Promise.all(survivors.map(({ result }) => result));
  try {
    for (let kill = 0; kill < kills; kill++) {
      const signals = newSignals();
      const victim = start(signals, false);
      await Promise.race([reached(signals, 0, 1 + random(40)), victim.result, ended]);
      await place.kill(victim, () => signals[2]);
    }
  } finally {
    signal(shared, 1);
  }
  const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);
  const added = sum(await ended);
  assert.equal(sum([...counters].map(([key, count]) => (key < 8 ? count : 0))), added);
  const stats = pages.stats();
  assert.ok(stats.size <= PAGES.max && stats.bytes <= PAGES.maxBytes);
  if (module) verify(heap);
  await new Promise((resolve) => setTimeout(resolve, PAGES.ttl + PAGES.staleTtl + 50));
  assert.deepEqual([pages.size, pages.stats().bytes, [...pages]], [0, 0, []]);
  await place.close();
  return stats;
}
