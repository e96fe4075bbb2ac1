// `init` and `uninit` alternate, however an `init` is begun or ended.

import { SharedHeap } from 'shared-cuckoo';
import { expect, test } from 'vitest';
import { codeOf, expectSound, newHeap } from '../support/heaps.js';
import { anotherThread } from '../support/steps.js';

const tick = (milliseconds = 0) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** Its `init` returns the argument, which may be a promise. */
function opener(options = {}) {
  const log = [];
  const open = (heap) =>
    heap.refMap('m', {
      key: 'string',
      value: 'u32',
      init: (_, value) => log.push('init') && value,
      uninit: (value) => log.push(`uninit ${value}`),
      ...options,
    });
  return { log, open };
}

/** Starts an `init` in another thread, which then detaches. */
function leaveDuringInit(heap, open) {
  const leaver = anotherThread(heap);
  const init = {};
  init.outcome = open(leaver)
    .refAsync('k', new Promise((resolve, reject) => Object.assign(init, { resolve, reject })))
    .catch((error) => error.code ?? error);
  leaver.detach();
  expect(heap.stats().threads).toBe(1);
  return init;
}

test.each([
  ['resolve', 'ERR_CLOSED', ['init', 'uninit 1', 'init']],
  ['reject', 1, ['init', 'init']],
])('the next init waits for one whose thread has detached to %s', async (ending, outcome, expected) => {
  const heap = newHeap('checked', { lockTimeout: 600_000 });
  const { log, open } = opener();
  const init = leaveDuringInit(heap, open);
  const next = open(heap).refAsync('k', 2);
  await tick(20);
  expect([log, open(heap).tryRef('k'), open(heap).size]).toEqual([['init'], undefined, 0]);
  init[ending](1);
  const ref = await next;
  expect([await init.outcome, ref.value, log, heap.stats().threads]).toEqual([outcome, 2, expected, 1]);
  ref.unref();
  expectSound(heap);
});

test.each([20, Number.POSITIVE_INFINITY])('but not for ever, with a timeout of %d', async (timeout) => {
  const heap = newHeap('checked', { lockTimeout: 20 });
  const { log, open } = opener({ timeout });
  const init = leaveDuringInit(heap, open);
  const ref = open(heap).ref('k', 2);
  init.resolve(1);
  expect([await init.outcome, [...log], ref.value, ref.unref()]).toEqual([
    'ERR_CLOSED',
    ['init', 'init', 'uninit 1'],
    2,
    true,
  ]);
  expectSound(heap);
});

test('such an init does not keep the map from being destroyed', async () => {
  const heap = newHeap('checked');
  const { log, open } = opener();
  const init = leaveDuringInit(heap, open);
  open(heap).destroy();
  init.resolve(1);
  expect([await init.outcome, log]).toEqual(['ERR_CLOSED', ['init', 'uninit 1']]);
  expectSound(heap);
});

test('an init that detaches its own thread gets its uninit', () => {
  const heap = SharedHeap.create();
  const { log, open } = opener({ init: () => heap.detach() ?? 5 });
  expect([codeOf(() => open(heap).ref('k')), log]).toEqual(['ERR_CLOSED', ['uninit 5']]);
});

test('an opening without an uninit uses its thread’s', () => {
  const heap = newHeap('checked');
  const { log, open } = opener();
  const [owner, viewer] = [open(heap), heap.refMap('m', { key: 'string', value: 'u32', init: () => 0 })];
  const [first, last] = [owner.ref('k', 1), viewer.tryRef('k')];
  expect([first.unref(), last.unref(), log]).toEqual([false, true, ['init', 'uninit 1']]);
});

test('refAsync publishes a ready value at once', async () => {
  const reused = new Uint8Array(1);
  const map = newHeap('checked').refMap('m', { key: 'u32', value: 'bytes', init: (key) => reused.fill(key) });
  const pending = [map.refAsync(1), map.refAsync(2)];
  const refs = [map.ref(2), ...(await Promise.all(pending))];
  expect(refs.map((ref) => ref.value[0])).toEqual([2, 1, 2]);
});

test.each(['ref', 'refAsync'])('the init of a %s may start refAsync of its own key', async (method) => {
  let inner;
  const map = newHeap('checked').refMap('m', {
    key: 'u32',
    value: 'u32',
    init(key) {
      inner = map.refAsync(key);
      return method === 'ref' ? 7 : tick().then(() => 7);
    },
  });
  const outer = await map[method](1);
  expect([(await inner).value, outer.count]).toEqual([7, 2]);
});
