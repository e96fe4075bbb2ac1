// Work that nobody has asked for neither waits for a dead thread's lock nor throws.

import { cache } from 'shared-cuckoo/cache';
import { coverage } from 'shared-cuckoo/diagnostics';
import { describe, expect, test } from 'vitest';
import { codeOf, liveBytes } from '../support/heaps.js';
import { longTimeoutHeap, recordStalls, recordWarnings, sleep, stopWithLock } from '../support/stalls.js';
import { anotherThread, coreOf } from '../support/steps.js';

const NUMBERS = { key: 'u32', value: 'u32' };
const eventually = (value) => expect.poll(value, { timeout: 60_000, interval: 10 });

describe('withLockTimeout', () => {
  test('holds for internal locks and mutexes, on its own thread, until its callback ends', () => {
    const heap = longTimeoutHeap();
    const map = heap.map('m', NUMBERS);
    const other = anotherThread(heap);
    other.mutex('mutex').lock();
    const recover = stopWithLock(
      heap,
      (victim) => () => victim.map('m', NUMBERS).set(1, 1),
      () => map.set(1, 2),
    );
    const stalls = recordStalls(heap);
    expect(codeOf(() => heap.withLockTimeout(1, () => map.set(1, 2)))).toBe('ERR_LOCK_TIMEOUT');
    expect(codeOf(() => heap.withLockTimeout(1, () => heap.mutex('mutex').lock()))).toBe('ERR_LOCK_TIMEOUT');
    const timeouts = () => [heap, other].map((thread) => coreOf(thread).lockTimeout);
    expect(heap.withLockTimeout(7, () => [heap.withLockTimeout(8, timeouts), timeouts()])).toEqual([
      [8, 10_000],
      [7, 10_000],
    ]);
    expect([timeouts(), stalls]).toEqual([[10_000, 10_000], []]);
    recover();
    other.detach();
  });

  test('refuses bad arguments, and a detached thread', () => {
    const heap = longTimeoutHeap();
    expect(() => heap.withLockTimeout(-1, Number)).toThrow(/withLockTimeout: the timeout must be/);
    expect(() => heap.withLockTimeout(1)).toThrow(/withLockTimeout: the callback must be/);
    expect(() => heap.withLockTimeout(1, async () => {})).toThrow(/returned a promise/);
    heap.withLockTimeout(1, () => heap.detach());
    expect(codeOf(() => heap.withLockTimeout(1, Number))).toBe('ERR_CLOSED');
  });
});

describe('a cache’s timer', () => {
  const open = (thread) => cache(thread, 'c', { key: 'u32', value: 'bytes', max: 10 });

  test('passes over a dead thread’s lock, and finishes after its recovery', async () => {
    const heap = longTimeoutHeap();
    const warnings = recordWarnings();
    const subject = open(heap).set(1, new Uint8Array(500_000), { ttl: 900 });
    const recover = stopWithLock(
      heap,
      (victim) => open(victim).delete.bind(open(victim), 2),
      () => subject.delete(2),
    );
    const stalls = recordStalls(heap);
    await sleep(2100);
    recover();
    await eventually(() => liveBytes(heap)).toBeLessThan(500_000);
    expect([stalls, warnings]).toEqual([[], []]);
  });

  test('reports an unexpected error once, and goes on', async () => {
    const heap = longTimeoutHeap();
    const warnings = recordWarnings();
    open(heap).set(1, new Uint8Array(500_000), { ttl: 1 });
    const { wasm } = coreOf(heap);
    const { cachePurge } = wasm;
    let failures = 0;
    wasm.cachePurge = (...args) => {
      if (++failures <= 2) throw new Error('out of order');
      return cachePurge(...args);
    };
    await eventually(() => liveBytes(heap)).toBeLessThan(500_000);
    expect(warnings).toEqual(['shared-cuckoo: cache "c": clearing away expired entries failed: Error: out of order']);
  });
});

test('the counters’ readings pass over a dead thread’s lock, in the timer and in stats', async () => {
  const heap = longTimeoutHeap();
  const warnings = recordWarnings();
  const counter = coverage(heap, 'requests');
  const history = (thread) => thread.map('\0history:coverage', { key: 'string', value: 'json' });
  const rewrite = (map) => () => map.set('requests', map.get('requests'));
  const recover = stopWithLock(heap, (victim) => rewrite(history(victim)), rewrite(history(heap)));
  const stalls = recordStalls(heap);
  counter.add(5);
  expect(counter.stats().total).toBe(5);
  await sleep(1100);
  expect([stalls, warnings]).toEqual([[], []]);
  recover();
});

test('a RefMap’s abandoned entries get their uninit beside a dead thread’s lock, and leave after its recovery', async () => {
  const heap = longTimeoutHeap();
  const timeoutsInUninit = [];
  const open = (thread, uninit) => thread.refMap('r', { ...NUMBERS, init: Number, uninit });
  const refs = open(heap, () => timeoutsInUninit.push(coreOf(heap).lockTimeout));
  const leaver = anotherThread(heap);
  // So many that some share a segment with the key whose writer is stopped.
  for (let key = 1; key <= 60; key++) open(leaver).ref(key);
  const prober = anotherThread(heap);
  const probe = () => prober.withLockTimeout(0, () => open(prober, Number).ref(0).unref());
  const recover = stopWithLock(heap, (victim) => open(victim, Number).ref.bind(open(victim), 0), probe);
  prober.detach();
  timeoutsInUninit.length = 0;
  const stalls = recordStalls(heap);
  leaver.detach();
  await eventually(() => timeoutsInUninit.length).toBe(60);
  expect([stalls, new Set(timeoutsInUninit)]).toEqual([[], new Set([10_000])]);
  recover();
  refs.destroy();
});
