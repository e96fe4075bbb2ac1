import { describe, expect, test } from 'vitest';
import { BUILDS, expectSound, newHeap } from '../support/heaps.js';
import { isLinearizable, SEQUENTIAL } from '../support/linearizable.js';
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

const KEYS = 3;

/** Records until enough of its calls have overlapped other threads' calls. */
function recorder({ heap, types, methods, random, signals, signal, keys }) {
  const map = heap.map('m', types);
  const keyOf = types.key === 'string' ? String : Number;
  const maybe = () => random(4) || undefined;
  const history = Array.from({ length: keys }, () => []);
  for (let calls = 0; calls < 15_000 || Atomics.load(signals, 2) < 3000; calls++) {
    const [key, method] = [random(keys), methods[random(methods.length)]];
    const [a, b] = method === 'compareAndSet' ? [maybe(), maybe()] : [1 + random(3)];
    let argument = a;
    if (method === 'getOrInsertComputed') argument = () => a;
    if (method === 'update') argument = (value) => (value === a ? undefined : (value ?? 0) + a);
    const start = Atomics.add(signals, 0, 1);
    const result = map[method](keyOf(key), argument, b);
    const end = Atomics.add(signals, 0, 1);
    if (end > start + 1) Atomics.add(signals, 2, 1);
    history[key].push({ method, a, b, result: method === 'set' ? undefined : result, start, end });
  }
  signal(signals, 1);
  return history;
}

/** Keeps the recorded keys moving, and their segments splitting and merging. */
function mover({ heap, types, signals }) {
  const map = heap.map('m', types);
  const keyOf = types.key === 'string' ? String : Number;
  while (Atomics.load(signals, 1) < 4) {
    for (let n = 100; n < 1000; n++) map.set(keyOf(n), n);
    for (let n = 100; n < 1000; n++) map.delete(keyOf(n));
  }
}

describe.each(BUILDS)('%s build', (build) => {
  test.each([
    { key: 'u32', value: 'u32' },
    { key: 'f64', value: 'f64' },
    { key: 'string', value: 'f64' },
    { key: 'string', value: 'json' },
  ])('every single-key operation from $key to $value is linearizable', async (types) => {
    const heap = newHeap(build);
    const methods = Object.keys(SEQUENTIAL).filter((method) => method !== 'add' || types.value !== 'json');
    const data = { types, methods, keys: KEYS, signals: newSignals() };
    const histories = (await race(heap, [recorder, recorder, recorder, recorder, mover], data)).slice(0, 4);
    for (let key = 0; key < KEYS; key++) expect(isLinearizable(histories.map((history) => history[key]))).toBe(true);
    expectSound(heap, build);
  });
});
