import { describe, expect, test } from 'vitest';
import { BUILDS, expectSound, newHeap } from '../support/heaps.js';
import { isLinearizable } from '../support/linearizable.js';
import { KEYS, methodsFor, recorder, resizer } from '../support/recorders.js';
import { newSignals, race } from '../support/workers.js';

describe('the checker', () => {
  const call = (method, a, result, start, end) => ({ method, a, result, start, end });

  test('lets overlapping calls take effect in either order', () => {
    for (const read of [1, undefined]) {
      expect(isLinearizable([[call('set', 1, undefined, 0, 3)], [call('get', 0, read, 1, 2)]])).toBe(true);
    }
  });

  test('rejects a stale read, a read that goes back, and two winners', () => {
    expect(isLinearizable([[call('set', 1, undefined, 0, 1)], [call('get', 0, undefined, 2, 3)]])).toBe(false);
    expect(
      isLinearizable([[call('set', 1, undefined, 0, 9)], [call('get', 0, 1, 1, 2), call('has', 0, false, 3, 4)]]),
    ).toBe(false);
    expect(isLinearizable([[call('setIfAbsent', 1, true, 0, 3)], [call('setIfAbsent', 2, true, 1, 2)]])).toBe(false);
  });
});

describe.each(BUILDS)('%s build', (build) => {
  test.each([
    { key: 'u32', value: 'u32' },
    { key: 'f64', value: 'f64' },
    { key: 'string', value: 'f64' },
    { key: 'string', value: 'json' },
  ])('every single-key operation from $key to $value is linearizable', async (types) => {
    const heap = newHeap(build);
    const data = { types, methods: methodsFor(types), keys: KEYS, signals: newSignals() };
    const histories = (await race(heap, [recorder, recorder, recorder, recorder, resizer], data)).slice(0, 4);
    for (let key = 0; key < KEYS; key++) expect(isLinearizable(histories.map((history) => history[key]))).toBe(true);
    expectSound(heap, build);
  });
});
