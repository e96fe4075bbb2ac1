// Where the bindings catch an error that they expect, any other error is passed on or reported.

import { SharedHeap } from 'shared-cuckoo';
import { afterEach, expect, test, vi } from 'vitest';
import { browserNotices } from '../../dist/bindings/recovery/browser.js';
import { newHeap, thrownBy } from '../support/heaps.js';
import { anotherThread } from '../support/steps.js';

const overflow = new RangeError('Maximum call stack size exceeded');

function throwOverflow() {
  throw overflow;
}

const spyOnWarnings = () => vi.spyOn(console, 'warn').mockImplementation(() => {});

afterEach(() => {
  vi.restoreAllMocks();
  vi.unstubAllGlobals();
});

test('a stack overflow while checking the module is not taken for a bad module', () => {
  vi.spyOn(WebAssembly.Module, 'exports').mockImplementationOnce(throwOverflow);
  expect(thrownBy(() => SharedHeap.create({ maxBytes: 2 ** 20 }))).toBe(overflow);
  expect(() => SharedHeap.create({ module: {} })).toThrow(/module must be shared-cuckoo's core/);
});

test('only a TypeError from Atomics.wait means that the thread may not block', () => {
  const wait = vi.spyOn(Atomics, 'wait').mockImplementationOnce(throwOverflow);
  expect(thrownBy(() => SharedHeap.create({ maxBytes: 2 ** 20 }))).toBe(overflow);
  wait.mockImplementationOnce(() => {
    throw new TypeError('Atomics.wait cannot be called in this context');
  });
  const atomic = SharedHeap.create({ maxBytes: 2 ** 20 }).atomic('a', 'i32');
  expect(thrownBy(() => atomic.wait(0, 0)).code).toBe('ERR_UNSUPPORTED');
});

test.each([
  ['is silent if the map has been destroyed', (map) => map.destroy(), []],
  [
    'reports any other error',
    () => vi.spyOn(Map.prototype, 'set').mockImplementationOnce(throwOverflow),
    [['%s', 'shared-cuckoo: refMap "m": removing an entry failed', overflow]],
  ],
])('a detached thread that removes the entry of its init %s', async (_, interfere, warnings) => {
  const warn = spyOnWarnings();
  const heap = newHeap();
  const other = anotherThread(heap);
  const options = { key: 'u32', value: 'u32', init: (_, promise) => promise };
  const map = heap.refMap('m', options);
  const init = {};
  const outcome = other.refMap('m', options).refAsync(1, new Promise((_, reject) => Object.assign(init, { reject })));
  other.detach();
  interfere(map);
  init.reject('init failed');
  expect(await outcome.catch((error) => error)).toBe('init failed');
  expect(warn.mock.calls).toEqual(warnings);
});

test.each([
  ['a refusal of Web Locks is silent', new DOMException('denied', 'SecurityError'), 0],
  ['any other failure of Web Locks is reported', overflow, 1],
])('%s', async (_, error, warnings) => {
  const warn = spyOnWarnings();
  vi.stubGlobal('navigator', { locks: { request: () => Promise.reject(error) } });
  browserNotices();
  await new Promise((resolve) => setTimeout(resolve));
  expect(warn).toHaveBeenCalledTimes(warnings);
});
