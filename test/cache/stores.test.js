import { once } from 'node:events';
import { createCache } from 'cache-manager';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import { Keyv } from 'keyv';
import { cache, keyvStore, rateLimitStore } from 'shared-cuckoo/cache';
import { afterEach, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { expectSound, newHeap } from '../support/heaps.js';
import { race, spawn, times } from '../support/workers.js';

const HOUR = 3_600_000;
const eventually = (condition) => vi.waitUntil(condition, { timeout: 60_000, interval: 2 });
const strings = (heap = newHeap(), options = {}) =>
  cache(heap, 'strings', { key: 'string', value: 'string', max: 1000, ...options });
const counts = (heap = newHeap(), value = 'u32') => cache(heap, 'counts', { key: 'string', value, max: 1000 });
/** In whole hours, rounded up. */
const lifetimes = (shared) => [...shared.keys()].sort().map((key) => Math.ceil(shared.getRemainingTTL(key) / HOUR));

async function listed(keyv) {
  const entries = [];
  for await (const entry of keyv.iterator()) entries.push(entry);
  return entries.sort();
}

test('a store refuses a cache of other types, and bad options', () => {
  const heap = newHeap();
  const numbered = cache(heap, 'numbered', { key: 'u32', value: 'string', max: 1 });
  const refusals = [
    [
      () => keyvStore(counts(heap)),
      `keyvStore needs key: 'string' and value: 'string', but cache "counts" is a cache<string, u32>`,
    ],
    [() => keyvStore(numbered), 'cache<u32, string>'],
    [() => keyvStore(new Map()), 'must be a SharedCache'],
    [() => rateLimitStore(), 'must be a SharedCache, not undefined'],
    [() => rateLimitStore(strings(heap)), `value: 'u32' or 'i32' or 'f64'`],
    [() => rateLimitStore(counts(heap), { prefix: 1 }), 'the prefix must be a string'],
    [() => rateLimitStore(counts(heap), { windowMs: 1 }), 'unknown option "windowMs"'],
    [() => rateLimitStore(counts(heap)).increment('a'), 'Pass it to rateLimit'],
  ];
  for (const [action, message] of refusals) {
    expect(action).toThrow(TypeError);
    expect(action).toThrow(message);
  }
  for (const windowMs of [0, -1, Number.NaN, Infinity])
    expect(() => rateLimitStore(counts(heap)).init({ windowMs })).toThrow(RangeError);
});

describe('Keyv', () => {
  test('reads, writes and deletes, singly and in batches', async () => {
    const heap = newHeap('checked');
    const keyv = new Keyv(keyvStore(strings(heap)));
    const value = { text: 'é😀', bytes: Buffer.from('ab') };
    expect(await keyv.set('a', value)).toBe(true);
    expect(
      await keyv.setMany([
        { key: 'b', value: 0 },
        { key: 'c', value: null },
      ]),
    ).toEqual([true, true]);
    expect(await keyv.getMany(['a', 'b', 'c', 'd'])).toEqual([value, 0, null, undefined]);
    expect([await keyv.has('a'), await keyv.hasMany(['b', 'd'])]).toEqual([true, [true, false]]);
    expect([await keyv.delete('a'), await keyv.delete('a'), await keyv.get('a')]).toEqual([true, false, undefined]);
    await keyv.deleteMany(['d', 'b']);
    expect(await listed(keyv)).toEqual([['c', null]]);
    expectSound(heap);
  });

  test('sees what another thread’s Keyv wrote', async () => {
    const heap = newHeap();
    const keyv = new Keyv(keyvStore(strings(heap)));
    await spawn(heap, async ({ heap, load }) => {
      const [{ Keyv }, { cache, keyvStore }] = [await load('keyv'), await load('shared-cuckoo/cache')];
      await new Keyv(keyvStore(cache(heap, 'strings', { key: 'string', value: 'string' }))).set('from', ['worker']);
    }).result;
    expect(await keyv.get('from')).toEqual(['worker']);
  });

  test.each([true, false])('keeps namespaces apart, with useKeyPrefix %s', async (useKeyPrefix) => {
    const shared = strings().set('direct', 'mine');
    const namespaces = ['a', 'ab', 'a:b', 'a%3Ab'];
    const all = namespaces.map((namespace) => new Keyv(keyvStore(shared), { namespace, useKeyPrefix }));
    for (const keyv of all) await keyv.set('k:1', keyv.namespace);
    expect(await listed(all[0])).toEqual([['k:1', 'a']]);
    await all[0].clear();
    expect(await Promise.all(all.map((keyv) => keyv.get('k:1')))).toEqual([undefined, ...namespaces.slice(1)]);
    expect([shared.size, shared.get('direct')]).toEqual([4, 'mine']);
  });

  test('a ttl is the entry’s, and none or 0 is the cache’s', async () => {
    const shared = strings(newHeap(), { ttl: 5 * HOUR });
    const keyv = new Keyv(keyvStore(shared));
    for (const [key, ttl] of Object.entries({ a: undefined, b: 0, c: 1.5 * HOUR + 0.5, d: 9 * HOUR }))
      expect(await keyv.set(key, 1, ttl)).toBe(true);
    expect(lifetimes(shared)).toEqual([5, 5, 2, 9]);
    await keyv.set('a', 1, 0.5);
    await eventually(() => shared.size === 3);
    expect(await keyv.has('a')).toBe(false);
  });

  test('the store takes a ttl of 0 for none, and a negative one removes the old value', async () => {
    const shared = strings();
    const store = keyvStore(shared);
    await store.set('a', 'old', 0);
    expect(lifetimes(shared)).toEqual([Infinity]);
    await store.set('a', 'new', -1);
    expect(shared.size).toBe(0);
  });

  test('a value larger than the cache is reported as Keyv reports a store’s errors', async () => {
    const keyv = new Keyv(keyvStore(strings(newHeap(), { maxBytes: 1000 })));
    const errors = [];
    keyv.on('error', (error) => errors.push(error));
    expect(await keyv.set('a', 'x'.repeat(2000))).toBe(false);
    expect(errors).toEqual([expect.any(RangeError)]);
  });
});

describe('cache-manager', () => {
  const managerOf = (shared, options) => createCache({ stores: [new Keyv(keyvStore(shared))], ...options });

  test('wrap loads once, and mset passes each ttl on', async () => {
    const shared = strings();
    const manager = managerOf(shared, { ttl: HOUR });
    const load = vi.fn(() => ({ id: 1 }));
    expect([await manager.wrap('a', load), await managerOf(shared).wrap('a', load)]).toEqual([{ id: 1 }, { id: 1 }]);
    expect(load).toHaveBeenCalledOnce();
    await manager.mset([
      { key: 'b', value: 2, ttl: 2 * HOUR },
      { key: 'c', value: 3, ttl: 3 * HOUR },
    ]);
    expect([await manager.mget(['b', 'c', 'd']), lifetimes(shared)]).toEqual([
      [2, 3, undefined],
      [1, 2, 3],
    ]);
    expect(await manager.ttl('b')).toBeGreaterThan(Date.now() + HOUR);
    await manager.del('b');
    expect(shared.size).toBe(2);
    await manager.clear();
    expect(shared.size).toBe(0);
  });

  test('refreshThreshold answers with the old value, and stores the new one', async () => {
    const manager = managerOf(strings(), { ttl: HOUR, refreshThreshold: 2 * HOUR });
    await manager.wrap('a', () => 'old');
    const refreshed = new Promise((resolve) => manager.on('refresh', resolve));
    expect(await manager.wrap('a', () => 'new')).toBe('old');
    await refreshed;
    expect(await manager.get('a')).toBe('new');
  });
});

describe('express-rate-limit', () => {
  let logged;
  beforeEach(() => {
    logged = ['error', 'warn'].map((level) => vi.spyOn(console, level));
  });
  afterEach(() => {
    const calls = logged.flatMap((spy) => spy.mock.calls);
    vi.restoreAllMocks();
    expect(calls).toEqual([]);
  });

  const limiter = (store, options) =>
    rateLimit({ windowMs: HOUR, limit: 2, standardHeaders: 'draft-8', store, ...options });

  function started(shared, options, windowMs = HOUR) {
    const store = rateLimitStore(shared, options);
    limiter(store, { windowMs });
    return store;
  }

  /** Returns what requests some paths in turn. A path names the status that it answers with. */
  async function serve(...limiters) {
    const app = express()
      .use(limiters)
      .get('/:status', (request, response) => response.sendStatus(Number(request.params.status)));
    const server = app.listen(0, '127.0.0.1');
    onTestFinished(() => server.close().closeAllConnections());
    await once(server, 'listening');
    return async (...paths) => {
      const statuses = [];
      for (const path of paths)
        statuses.push((await fetch(`http://127.0.0.1:${server.address().port}/${path}`, { method: 'HEAD' })).status);
      return statuses;
    };
  }

  test.each(['u32', 'i32', 'f64'])('limits a client until its key is reset, counting in %s', async (type) => {
    const limit = limiter(rateLimitStore(counts(newHeap(), type)));
    const request = await serve(limit);
    expect(await limit.getKey('127.0.0.1')).toBeUndefined();
    expect(await request(200, 200, 200)).toEqual([200, 200, 429]);
    const { totalHits, resetTime } = await limit.getKey('127.0.0.1');
    expect([totalHits, Math.round((resetTime - Date.now()) / HOUR)]).toEqual([3, 1]);
    limit.resetKey('127.0.0.1');
    expect(await request(200)).toEqual([200]);
  });

  test('servers in several workers share one limit exactly', async () => {
    const heap = newHeap('checked');
    counts(heap);
    const task = async ({ heap, load, assert }) => {
      const { default: express } = await load('express');
      const { rateLimit } = await load('express-rate-limit');
      const { cache, rateLimitStore } = await load('shared-cuckoo/cache');
      const store = rateLimitStore(cache(heap, 'counts', { key: 'string', value: 'u32' }));
      const logger = { error: assert.fail, warn: assert.fail };
      const app = express().use(rateLimit({ windowMs: 3_600_000, limit: 50, store, logger }));
      const server = app.get('/', (request, response) => response.json(request.rateLimit.used)).listen(0, '127.0.0.1');
      await new Promise((resolve) => server.on('listening', resolve));
      const ask = () =>
        fetch(`http://127.0.0.1:${server.address().port}/`).then((reply) => (reply.ok ? reply.json() : -reply.status));
      const answers = await Promise.all(Array.from({ length: 30 }, ask));
      server.close().closeAllConnections();
      return answers;
    };
    const answers = (await race(heap, times(3, task))).flat().sort((a, b) => a - b);
    expect(answers).toEqual([...times(40, -429), ...Array.from({ length: 50 }, (_, index) => index + 1)]);
    expectSound(heap);
  });

  test('requests that are skipped are taken back', async () => {
    const request = await serve(limiter(rateLimitStore(counts()), { skipSuccessfulRequests: true }));
    expect(await request(200, 200, 200, 401, 401, 200)).toEqual([200, 200, 200, 401, 401, 429]);
  });

  test.each(['u32', 'i32', 'f64'])('decrement gives no credit, even if it races a reset, in %s', (type) => {
    const shared = counts(newHeap(), type);
    const store = started(shared);
    store.decrement('a');
    expect(shared.size).toBe(0);
    store.increment('a');
    store.decrement('a');
    store.decrement('a');
    expect(store.increment('a').totalHits).toBe(1);
    vi.spyOn(shared, 'peek').mockImplementationOnce(() => {
      store.resetKey('a');
      return 1;
    });
    store.decrement('a');
    expect([store.increment('a').totalHits, store.increment('a').totalHits]).toEqual([1, 2]);
  });

  test('the count starts again when the window ends', async () => {
    const store = started(counts(), {}, 5);
    store.increment('a');
    await eventually(() => store.get('a') === undefined);
    expect(store.increment('a').totalHits).toBe(1);
  });

  test('limiters that differ in prefix, window or cache count and reset apart', async () => {
    const heap = newHeap();
    const shared = counts(heap);
    const other = cache(heap, 'other', { key: 'string', value: 'u32', max: 9 });
    const stores = [[shared], [shared, { prefix: 'login' }], [shared], [other]].map((args) => rateLimitStore(...args));
    const request = await serve(
      ...stores.map((store, index) => limiter(store, { windowMs: index === 2 ? 2 * HOUR : HOUR })),
    );
    expect(await request(200, 200)).toEqual([200, 200]);
    stores[0].resetAll();
    expect(stores.map((store) => store.get('127.0.0.1')?.totalHits)).toEqual([undefined, 2, 2, 2]);
  });

  test('a heap that another cache has filled makes room for the counts', async () => {
    const heap = newHeap('checked', { maxBytes: 2 ** 20 });
    const store = rateLimitStore(counts(heap));
    const request = await serve(limiter(store));
    const pages = strings(heap, { max: 1e6 });
    const rest = heap.map('rest', { key: 'u32', value: 'string' });
    const page = 'x'.repeat(200);
    for (let key = 0; pages.stats().evictions === 0; key++) pages.set(`${key}`, page);
    // A cache leaves part of the heap free.
    expect(() => {
      for (let key = 0; ; key++) rest.set(key, page);
    }).toThrow(expect.objectContaining({ code: 'ERR_HEAP_FULL' }));
    expect(await request(200, 200, 200)).toEqual([200, 200, 429]);
    for (let client = 0; client < 900; client++) {
      for (let key = 0; key < 5; key++) pages.set(`${client}/${key}`, page);
      expect(store.increment(`${client}`).totalHits).toBe(1);
    }
    expect(await request(200)).toEqual([429]);
    expectSound(heap);
  });
});
