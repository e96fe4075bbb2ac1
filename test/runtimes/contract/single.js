// The part of the contract that needs one thread.

import { SharedHeap } from 'shared-cuckoo';
import { commands, configureLogging, coverage, logger, prometheus, stopwatch } from 'shared-cuckoo/diagnostics';
import { load, save } from 'shared-cuckoo/snapshot';
import { cachesOnOneThread } from './cache.js';
import { codeOf, delay, runCases, same } from './check.js';
import { databaseOnOneThread } from './ovsdb.js';
import { keepsStructuredValues } from './structured.js';

const NTH = {
  u32: (n) => Math.imul(n, 0x9e3779b1) >>> 0,
  i32: (n) => -n,
  f64: (n) => n / 4,
  u64: (n) => 2n ** 64n - 1n - BigInt(n),
  i64: (n) => -BigInt(n),
  string: (n) =>
    `${n}${['', 'é', '\ud800', '語'.repeat(50), `\ufeff${'😀'.repeat(30)}`, `${'x'.repeat(60)}\udc00`][n % 6]}`,
  bytes: (n) => new TextEncoder().encode(`${n}`),
  json: (n) => ({ n, text: 'ü'.repeat(n % 70) }),
};

const CASES = {
  'maps of every type grow, list and shrink'({ heap }) {
    const numbers = Array.from({ length: 600 }, (_, n) => n);
    for (const key of Object.keys(NTH).slice(0, -1)) {
      for (const value of Object.keys(NTH)) {
        const [keys, values] = [numbers.map(NTH[key]), numbers.map(NTH[value])];
        const map = heap.map('m', { key, value }).setMany(keys, values);
        same([map.size, map.getMany(keys), map.get(keys[5])], [600, values, values[5]]);
        same([...map.keys()].map(String).sort(), keys.map(String).sort());
        same([keys.map((each) => map.take(each)), map.size], [values, 0]);
        map.destroy();
      }
    }
  },

  'compound operations and errors'({ heap }) {
    const map = heap.map('m', { key: 'string', value: 'f64' });
    same(
      [map.add('a', 0.5), map.getOrInsert('a', 9), map.compareAndSet('a', 0.5, 2), map.update('a', (n) => n * 2)],
      [0.5, 0.5, true, 4],
    );
    const calls = [
      () => map.set(1, 1),
      () => map.get('x'.repeat(70_000)),
      () => heap.flag('m'),
      () => SharedHeap.attach({}),
    ];
    same(calls.map(codeOf), ['TypeError', 'RangeError', 'ERR_TYPE_MISMATCH', 'ERR_BAD_HANDLE']);
  },

  'structured values are kept or refused': keepsStructuredValues,

  'a cache evicts, expires and loads once, and a cell is watched': cachesOnOneThread,
  'a database commits and is monitored': databaseOnOneThread,

  async 'a snapshot passes through streams'({ heap }) {
    const [from, to] = ['from', 'to'].map((name) => heap.map(name, { key: 'string', value: 'json' }));
    const numbers = Array.from({ length: 10_000 }, (_, n) => n);
    const [keys, values] = [numbers.map(NTH.string), numbers.map(NTH.json)];
    const blob = await new Response(save(from.setMany(keys, values))).blob();
    same([await load(to, blob.stream()), to.getMany(keys)], [10_000, values]);
    // Not `blob.slice`, whose stream in Bun 1.3 runs on to the blob's end.
    const cut = new Blob([(await blob.arrayBuffer()).slice(0, -1)]);
    same(await load(to, cut.stream()).catch(({ code }) => code), 'ERR_BAD_SNAPSHOT');
  },

  'a large value, and a full heap'() {
    const map = SharedHeap.create({ maxBytes: 2 ** 20, maxThreads: 1 }).map('m', { key: 'u32', value: 'string' });
    const large = 'ж'.repeat(200_000);
    same([codeOf(() => [1, 2, 3].map((key) => map.set(key, large))), map.get(2) === large], ['ERR_HEAP_FULL', true]);
    same([map.delete(1), map.set(3, large).size], [true, 2]);
  },

  async 'a RefMap shares one init'({ heap }) {
    const log = [];
    const map = heap.refMap('m', {
      key: 'string',
      value: 'bytes',
      init: () => delay(5).then(() => log.push('init') && new Uint8Array(8)),
      uninit: (bytes) => log.push(`uninit ${bytes[0]}`),
    });
    const [a, b] = await Promise.all([map.refAsync('k'), map.refAsync('k')]);
    a.atomic('u8', 0).add(7);
    same([b.view()[0], a.unref(), b.unref(), log], [7, false, true, ['init', 'uninit 7']]);
  },

  async 'atomics wrap, and wake an asynchronous waiter'({ heap }) {
    same(
      [heap.atomic('a', 'u8', 255).inc(), heap.atomic('a', 'u8').load(), heap.atomic('b', 'i64').dec()],
      [255, 0, 0n],
    );
    const word = heap.atomic('c', 'i32');
    const waiting = word.waitAsync(0);
    await delay(5);
    word.notify();
    same([await waiting, await word.waitAsync(0, 5)], ['ok', 'timed-out']);
  },

  async 'a mutex queues its asynchronous lockers'({ heap }) {
    const mutex = heap.mutex('m');
    const guard = mutex.lock();
    const next = mutex.lockAsync();
    same([codeOf(() => mutex.lock()), await Promise.race([next, delay(5)])], ['ERR_DEADLOCK', undefined]);
    guard.unlock();
    same((await next).ownerDied, false);
  },

  async 'the diagnostics work'({ heap }) {
    const lines = [];
    configureLogging(heap, { sink: ({ line }) => lines.push(line), levels: 'PATTERN:console:%t|%m' });
    stopwatch(heap, 'w').record(3);
    coverage(heap, 'c').add(2);
    await commands(heap).run('vlog/set', ['dbg']);
    logger(heap, 'm').dbg('a\nb');
    same([lines, await commands(heap).run('coverage/read-counter', ['c'])], [['main|a\\nb'], '2\n']);
    same(prometheus(heap).includes('shared_cuckoo_stopwatch_seconds_sum{name="w"} 0.003'), true);
  },

  async 'RCU runs a lone callback'({ heap }) {
    await new Promise((resolve) => heap.rcu.read(() => heap.rcu.postpone(resolve)));
    await heap.rcu.synchronizeAsync();
    same(
      heap.rcu.read(() => codeOf(() => heap.rcu.synchronize())),
      'ERR_DEADLOCK',
    );
  },
};

export function runSingleThread(newHeap = SharedHeap.create) {
  return runCases(CASES, () => {
    const heap = newHeap({ maxBytes: 2 ** 24, maxThreads: 2 });
    return { heap, tearDown: () => heap.detach() };
  });
}
