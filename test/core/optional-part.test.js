// The main entry's core lacks the code of caches and diagnostics. This file imports neither until it has heaps.

import { readFileSync } from 'node:fs';
import { SharedHeap } from 'shared-cuckoo';
import { expect, onTestFinished, test } from 'vitest';
import { bytesOf } from '../../dist/bindings/core/wasm/module.js';
import base from '../../dist/bindings/core/wasm/release-wasm.js';
import { spawn } from '../support/workers.js';

const hasCaches = ({ handle }) => WebAssembly.Module.exports(handle.module).some(({ name }) => name === 'cacheGet');
const [forThisThread, forAWorker] = [SharedHeap.create(), SharedHeap.create()];

test('a thread that opens a cache in a heap with the smaller core keeps all that it holds', async () => {
  const heap = forThisThread;
  onTestFinished(() => heap.detach());
  const events = [];
  const refs = heap.refMap('refs', { key: 'u32', value: 'u32', init: Number, uninit: () => events.push('uninit') });
  const [ref, guard, map] = [refs.ref(7), heap.mutex('mutex').lock(), heap.map('m', { key: 'u32', value: 'json' })];
  map.set(1, 'before');
  const { cache } = await import('shared-cuckoo/cache');
  const pages = heap.rcu.read(() => cache(heap, 'c', { key: 'u32', value: 'u32', max: 2 }));
  for (let n = 0; n < 10; n++) pages.set(n, n);
  expect([hasCaches(heap), pages.size, map.set(2, 'after').get(1), ref.value]).toEqual([false, 2, 'before', 7]);
  expect([heap.mutex('mutex').tryLock(), heap.stats().threads]).toEqual([undefined, 1]);
  guard.unlock();
  ref.unref();
  pages.destroy();
  heap.rcu.barrier();
  expect([events, heap.stats().retiredBytes]).toEqual([['uninit'], 0]);
});

test('a worker uses caches and diagnostics in such a heap, and a thread without them recovers it', async () => {
  const heap = forAWorker;
  onTestFinished(() => heap.detach());
  const task = async ({ heap, load }) => {
    const [{ cache }, { coverage }] = [await load('shared-cuckoo/cache'), await load('shared-cuckoo/diagnostics')];
    const counter = coverage(heap, 'runs');
    counter.inc();
    const runs = cache(heap, 'c', { key: 'u32', value: 'u32', max: 5 }).increment(1, 1).value;
    return [runs, counter.read()];
  };
  expect(await spawn(heap, task).result).toEqual([1, 1]);
  expect(await spawn(heap, task).result).toEqual([2, 2]);
  expect([hasCaches(heap), heap.stats().threads]).toEqual([false, 1]);
});

test('the patch gives the whole core, byte for byte, and new heaps have that', async () => {
  const { withOptionalPart } = await import('../../dist/bindings/core/wasm/optional.js');
  expect(readFileSync('dist/core.wasm').equals(withOptionalPart(bytesOf(base)))).toBe(true);
  const heap = SharedHeap.create();
  onTestFinished(() => heap.detach());
  expect(hasCaches(heap)).toBe(true);
});
