// Real stack overflows, each the first of a fresh thread, so that nothing that a `catch` might call has been compiled.

import { verify } from 'shared-cuckoo/checked';
import { describe, expect, test } from 'vitest';
import { BUILDS, newHeap } from '../support/heaps.js';
import { newSignals, reached, signal, spawn } from '../support/workers.js';

/** Each runs in a worker, and returns what to do at each level of a runaway recursion. */
const CALLS = {
  'set of a number': (heap) => {
    const map = heap.map('text', { key: 'string', value: 'u32' });
    return (n) => map.set(`k${n}`, n);
  },
  'set and take of a record': (heap) => {
    const map = heap.map('json', { key: 'string', value: 'json' });
    return (n) => map.set(`k${n}`, [n]).take(`k${n - 2}`);
  },
  update: (heap) => {
    const map = heap.map('json', { key: 'string', value: 'json' });
    return (n) => map.update('k', () => [n]);
  },
  'get of a record': (heap) => {
    const map = heap.map('json', { key: 'string', value: 'json' }).set('k', 'é'.repeat(50));
    return () => map.get('k');
  },
  'get of an absent number': (heap) => {
    const map = heap.map('numbers', { key: 'u32', value: 'u32' });
    for (let n = 0; n < 3000; n++) map.set(n, n);
    return (n) => [0, 1, 2, 3, 4, 5, 6, 7].map((low) => map.get(8 * n + low));
  },
  iteration: (heap) => {
    const map = heap.map('text', { key: 'string', value: 'u32' }).set('é', 1);
    return () => [...map];
  },
  'opening and destroying': (heap) => () => heap.map('brief', { key: 'u32', value: 'u32' }).destroy(),
  'a read section': (heap) => {
    const map = heap.map('json', { key: 'string', value: 'json' });
    return (n) => heap.rcu.read(() => map.set('k', n));
  },
  withLock: (heap) => {
    const [mutex, map] = [heap.mutex('mutex'), heap.map('json', { key: 'string', value: 'json' })];
    return (n) => mutex.withLock(() => map.set('k', n));
  },
  'ref and unref': (heap) => {
    const refs = heap.refMap('refs', { key: 'u32', value: 'string', init: String, uninit() {} });
    return () => {
      globalThis.ref = refs.ref(1);
      globalThis.ref.unref();
    };
  },
};

async function overflow({ heap, source, padding, signals, signal, waitFor }) {
  const call = new Function(`return ${source}`)()(heap);
  const walk = (depth) => {
    call(depth);
    return walk(depth + 1) + 1;
  };
  let caught;
  try {
    ((..._) => walk(0))(...Array(padding));
  } catch (error) {
    caught = error.name;
  }
  // What a RefMap is owed waits for this thread's next call. All else must not.
  globalThis.ref?.[Symbol.dispose]();
  if (source.includes('refMap')) await null;
  signal(signals, 0);
  waitFor(signals, 1);
  const map = heap.map('text', { key: 'string', value: 'u32' });
  return [caught, map.set('after', 7).get('after'), [...map.keys()].length === map.size];
}

describe.each(BUILDS)('a thread that blocks after a stack overflow holds nobody up (%s build)', (build) => {
  test.each(Object.keys(CALLS))('in %s', async (name) => {
    // The padding moves the stack's end through the frames of one call.
    for (const padding of build === 'release' ? [0, 9, 20, 33, 50] : [4, 41]) {
      const heap = newHeap(build, { maxBytes: 2 ** 24, lockTimeout: 200 });
      const signals = newSignals();
      const worker = spawn(heap, overflow, { source: String(CALLS[name]), padding, signals });
      try {
        await Promise.race([reached(signals, 0), worker.result]);
        const text = heap.map('text', { key: 'string', value: 'u32' });
        const json = heap.map('json', { key: 'string', value: 'json' });
        for (let n = 0; n < 300; n++) text.set(`probe ${n}`, json.set(`probe ${n}`, n).get(`probe ${n}`));
        heap.mutex('mutex').tryLock().unlock();
        expect(heap.refMap('refs', { key: 'u32', value: 'string', init: String }).ref(1).unref()).toBe(true);
        heap.rcu.barrier();
        expect(heap.stats().retiredBytes).toBe(0);
      } finally {
        signal(signals, 1);
      }
      expect(await worker.result).toEqual(['RangeError', 7, true]);
      if (build === 'checked') expect(verify(heap).leakedBytes).toBeLessThanOrEqual(16_384);
    }
  });
});

test('an init that recurses without end leaves no entry behind', async () => {
  const heap = newHeap('release', { lockTimeout: 200 });
  const task = async ({ heap }) => {
    const refs = heap.refMap('refs', { key: 'u32', value: 'u32', init: (key) => refs.ref(key + 1).value });
    try {
      return refs.ref(0);
    } catch (error) {
      await new Promise((resolve) => setTimeout(resolve));
      refs.destroy();
      return error.name;
    }
  };
  expect(await spawn(heap, task).result).toBe('RangeError');
});
