// What a full heap says about the blocks that kills have lost.

import { cache } from 'shared-cuckoo/cache';
import { verify } from 'shared-cuckoo/checked';
import { expect, test } from 'vitest';
import { newHeap, thrownBy } from '../support/heaps.js';
import { anotherThread, coreOf, forEachStep, killAt } from '../support/steps.js';

const BYTES = { key: 'u32', value: 'bytes' };
const MiB = 2 ** 20;

function killInSet(heap, step, bytes) {
  const victim = anotherThread(heap);
  const map = victim.map('victims', BYTES);
  const isKilled = killAt(step, victim, () => map.set(0, new Uint8Array(bytes)));
  if (isKilled) heap.recover(victim.threadId);
  victim.detach();
  heap.map('victims', BYTES).delete(0);
  return isKilled;
}

/** Kills writers of that many bytes until as many have been lost. */
function loseBlock(heap, bytes) {
  const lost = () => coreOf(heap).wasm.heapLostBytes();
  const before = lost();
  forEachStep((step) => killInSet(heap, step, bytes) && lost() - before < bytes);
  expect(lost() - before).toBeGreaterThanOrEqual(bytes);
}

function errorOfFilling(heap, bytes) {
  const map = heap.map('filler', BYTES);
  return thrownBy(() => {
    for (let n = 0; ; n++) map.set(n, new Uint8Array(bytes));
  });
}

test('the estimate of lost bytes is the verifier’s, for every kind of object', () => {
  const heap = newHeap('checked', { maxBytes: 8 * MiB });
  const others = Array.from({ length: 6 }, () => anotherThread(heap));
  for (const thread of others) thread.refMap('r', { key: 'string', value: 'string', init: String }).ref('k');
  const pages = cache(heap, 'c', { key: 'string', value: 'string', max: 500, ttl: 1e6 });
  const numbers = heap.map('numbers', { key: 'u32', value: 'u32' });
  for (let n = 0; n < 2000; n++) numbers.set(n, pages.set(`${n}`, 'page').size);
  heap.mutex('mutex');
  heap.rcu.barrier();
  expect(coreOf(heap).wasm.heapLostBytes()).toBe(0);
  loseBlock(heap, 5000);
  expect(coreOf(heap).wasm.heapLostBytes()).toBe(verify(heap).leakedBytes);
  for (const thread of others) thread.detach();
});

test('lost blocks that fill much of the heap are named', () => {
  const heap = newHeap('checked', { maxBytes: 8 * MiB });
  for (let n = 0; n < 2; n++) loseBlock(heap, MiB);
  expect(errorOfFilling(heap, 10_000).message).toMatch(
    /About \d+ bytes are in blocks that \d+ kills .* only a new heap/,
  );
});

test('small lost blocks that break the heap up are named', () => {
  const heap = newHeap('checked', { maxBytes: 8 * MiB });
  const spacers = heap.map('spacers', BYTES);
  for (let n = 0; n < 12; n++) {
    spacers.set(n, new Uint8Array(600_000));
    loseBlock(heap, 5000);
  }
  spacers.clear();
  const { code, message } = errorOfFilling(heap, 2 * MiB);
  expect([code, message]).toEqual(['ERR_HEAP_FULL', expect.stringContaining('kills of threads')]);
});

test('a heap that is simply full says so, though a kill has lost a little', () => {
  const heap = newHeap('checked', { maxBytes: 8 * MiB });
  loseBlock(heap, 5000);
  expect(errorOfFilling(heap, 10_000).message).toContain('Delete entries');
});
