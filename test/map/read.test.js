import { expect, test } from 'vitest';
import { codeOf, expectSound, newHeap } from '../support/heaps.js';
import { anotherThread, forEachStep, stepping, withThreads } from '../support/steps.js';

const TYPES = { key: 'string', value: 'bytes' };

test('read shows the stored bytes themselves, and returns the callback’s result', () => {
  const heap = newHeap();
  const map = heap.map('m', TYPES).set('k', Uint8Array.of(1, 2)).set('empty', new Uint8Array(0));
  expect(map.read('k', (view) => [view.buffer === heap.handle.memory.buffer, ...view])).toEqual([true, 1, 2]);
  expect([map.read('empty', (view) => view.length), map.read('absent', expect.fail)]).toEqual([0, undefined]);
});

test('the view stays whole while the callback and other threads overwrite, delete and read', () => {
  const heap = newHeap('checked');
  const other = anotherThread(heap);
  const [map, theirs] = [heap.map('m', TYPES).set('k', Uint8Array.of(1, 2)), other.map('m', TYPES)];
  map.read('k', (view) => {
    for (let n = 0; n < 50; n++) map.set('k', Uint8Array.of(3, n)).read('k', () => theirs.delete('k'));
    theirs.destroy();
    expect([...view]).toEqual([1, 2]);
  });
  other.rcu.barrier();
  expect([other.stats().retiredBytes, codeOf(() => map.read('k', expect.fail))]).toEqual([0, 'ERR_CLOSED']);
  other.detach();
  expectSound(heap);
});

test('an overwrite at any step gives the old bytes or the new', () => {
  const steps = forEachStep((at) =>
    withThreads(2, (reader, writer) => {
      const [ours, theirs] = [reader.map('m', TYPES), writer.map('m', TYPES).set('k', Uint8Array.of(1))];
      let reached = false;
      const overwrite = (step) => {
        if (step === at) for (const n of [2, 3]) reached = theirs.set('k', Uint8Array.of(n)).has('k');
      };
      expect([1, 3]).toContain(stepping(() => ours.read('k', (view) => view[0]), overwrite));
      return reached;
    }),
  );
  expect(steps).toBeGreaterThan(5);
});

test('its section ends however the callback does, and bad arguments are named', () => {
  const heap = newHeap('release', { lockTimeout: 0 });
  const map = heap.map('m', TYPES).set('k', Uint8Array.of(1));
  expect(() => map.read('k', () => JSON.parse('{'))).toThrow(SyntaxError);
  expect(() => map.read('k', async () => 1)).toThrow('returned a promise');
  expect(() => map.read('k')).toThrow('the callback must be a function');
  expect(() => heap.map('j', { key: 'u32', value: 'json' }).read(1, String)).toThrow('read needs bytes values');
  expect(map.read('k', () => codeOf(() => heap.rcu.synchronize()))).toBe('ERR_DEADLOCK');
  heap.rcu.synchronize();
  map.read('k', () => heap.detach());
  expect(codeOf(() => map.read('k', String))).toBe('ERR_CLOSED');
});
