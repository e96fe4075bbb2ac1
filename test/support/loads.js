// Loads that a test controls, and caches to run them in.

import { cache } from 'shared-cuckoo/cache';
import { expect } from 'vitest';
import { expectSound, newHeap } from './heaps.js';
import { anotherThread } from './steps.js';

export const TYPES = { key: 'string', value: 'json' };
export const PLACES = ['this thread', 'another thread'];
export const turn = () => new Promise((resolve) => setTimeout(resolve));
export const never = () => expect.fail('there was a second load');

/** A load that the test ends, with `resolve` or `reject`; `context` is that of its last call. */
export function held(onCall = () => {}) {
  const load = (_, context) =>
    new Promise((resolve, reject) => {
      Object.assign(load, { resolve, reject, context }).calls++;
      onCall(context, reject);
    });
  load.calls = 0;
  load.begun = (calls = 1) => expect.poll(() => load.calls, { interval: 1, timeout: 60_000 }).toBe(calls);
  return load;
}

/** A held load that rejects when its signal aborts, with an error of its own, as HTTP clients do. */
export const abortable = () =>
  held(({ signal }, reject) => signal.addEventListener('abort', () => reject(new Error('canceled'))));

/** Two openings of one cache, the second at one of `PLACES`, and what checks the heap at the end. */
export function twoCallers(where, options, ownOptions) {
  const heap = newHeap('checked');
  const first = cache(heap, 'c', { ...TYPES, max: 10, ...options });
  const other = where === 'this thread' ? heap : anotherThread(heap);
  const end = () => {
    if (other !== heap) other.detach();
    expectSound(heap);
  };
  return [first, cache(other, 'c', { ...TYPES, ...ownOptions }), end];
}
