import { commands, stopwatch } from 'shared-cuckoo/diagnostics';
import { afterEach, expect, test, vi } from 'vitest';
import { codeOf, expectSound, newHeap } from '../support/heaps.js';
import { randomInts, seed } from '../support/random.js';
import { newSignals, race, reached, spawn, times } from '../support/workers.js';

afterEach(() => vi.useRealTimers());

const NOTHING = { count: 0, min: 0, max: 0, mean: 0, deviation: 0, p50: 0, p95: 0, p99: 0 };
const only = (value) => ({
  count: 1,
  min: value,
  max: value,
  mean: value,
  deviation: 0,
  p50: value,
  p95: value,
  p99: value,
});

function expectDescribes(stats, samples) {
  const sorted = samples.toSorted((a, b) => a - b);
  const mean = samples.reduce((a, b) => a + b) / samples.length;
  const deviation = Math.sqrt(samples.reduce((sum, sample) => sum + (sample - mean) ** 2, 0) / samples.length);
  expect(stats).toMatchObject({ count: samples.length, min: sorted[0], max: sorted.at(-1) });
  expect(stats.mean / mean).toBeCloseTo(1, 6);
  expect(stats.deviation / deviation).toBeCloseTo(1, 3);
  for (const p of [50, 95, 99]) {
    const exact = sorted[Math.ceil((p * samples.length) / 100) - 1];
    expect(Math.abs(stats[`p${p}`] - exact)).toBeLessThanOrEqual(0.02 * exact);
  }
}

const SHAPES = {
  uniform: (u) => 1000 * u,
  exponential: (u) => -Math.log(1 - u) / 100,
  'nine orders of magnitude': (u) => 10 ** (9 * u - 3),
  'two peaks': (u) => (u < 0.96 ? 1 + u / 100 : 5000 + u),
  'mostly zero': (u) => (u < 0.7 ? 0 : u),
  'large and close together': (u) => 1e9 + u,
};

test.each(Object.keys(SHAPES))('describes %s samples within 2%, before a reset and after it', (shape) => {
  vi.useFakeTimers({ toFake: ['Date'] });
  const heap = newHeap('checked');
  const watch = stopwatch(heap, 'w');
  const random = randomInts(seed);
  const { usedBytes } = heap.stats();
  for (const count of [50_000, 1000, 37]) {
    const samples = Array.from({ length: count }, () => SHAPES[shape](random() / 2 ** 32));
    for (const sample of samples) watch.record(sample);
    const stats = watch.stats();
    for (const window of [stats, stats.last1m, stats.last5m, stats.last10m]) expectDescribes(window, samples);
    expect([watch.percentile(0), watch.percentile(100)]).toEqual([stats.min, stats.max]);
    watch.reset();
    expect(watch.stats()).toEqual({ unit: 'ms', ...NOTHING, last1m: NOTHING, last5m: NOTHING, last10m: NOTHING });
  }
  expect(heap.stats().usedBytes).toBe(usedBytes);
  expectSound(heap);
});

test.each([0, 1e-9, 0.37, 123_456.789])('one sample of %d is every figure, also after a reset', (value) => {
  const watch = stopwatch(newHeap(), 'w');
  for (const _ of [1, 2]) {
    watch.record(value);
    expect(watch.stats()).toMatchObject({ ...only(value), last10m: only(value) });
    watch.record(1e6);
    watch.reset();
  }
});

test('windows forget on their own, and the overall figures do not', () => {
  vi.useFakeTimers({ toFake: ['Date'] });
  const watch = stopwatch(newHeap(), 'w');
  const after = (seconds) => {
    vi.setSystemTime(Date.now() + 1000 * seconds);
    const { count, last1m, last5m, last10m } = watch.stats();
    return [count, last10m.count, last5m.count, last1m.count];
  };
  watch.record(500);
  expect([after(44), after(17)]).toEqual([
    [1, 1, 1, 1],
    [1, 1, 1, 0],
  ]);
  watch.record(2);
  expect(watch.stats()).toMatchObject({ last1m: only(2), last5m: { min: 2, max: 500, mean: 251 } });
  expect([after(240), after(300), after(61), after(86_400)]).toEqual([
    [2, 2, 1, 0],
    [2, 1, 0, 0],
    [2, 0, 0, 0],
    [2, 0, 0, 0],
  ]);
  watch.record(7);
  expect(watch.stats().last10m).toEqual(only(7));
  // A clock that is set back a little loses nothing; one that is set back a lot starts the windows anew.
  expect([after(-120), after(-86_400)]).toEqual([
    [3, 1, 1, 1],
    [3, 0, 0, 0],
  ]);
  watch.record(8);
  expect([after(1), after(61)]).toEqual([
    [4, 1, 1, 1],
    [4, 1, 1, 0],
  ]);
});

test('a far larger first sample does not flatten the deviation of a later window, or after a reset', () => {
  vi.useFakeTimers({ toFake: ['Date'] });
  const watch = stopwatch(newHeap(), 'w', { unit: 'ns' });
  const later = () => {
    for (let n = 0; n < 10_000; n++) watch.record(n % 100);
    return watch.stats().last1m.deviation;
  };
  watch.record(3e10);
  vi.setSystemTime(Date.now() + 120_000);
  expect(later()).toBeCloseTo(28.866, 0);
  watch.reset();
  expect(later()).toBeCloseTo(28.866, 3);
});

test('a percentile’s rank is exact', () => {
  const watch = stopwatch(newHeap(), 'w');
  for (let n = 0; n < 10_000; n++) watch.record(n < 7 ? 1 : 1000);
  expect(watch.percentile(0.07)).toBeLessThan(1.02);
  expect(watch.percentile(0.08)).toBeGreaterThan(980);
});

test('after a burst, at most 31 samples of the same task are dated by it', async () => {
  vi.useFakeTimers({ toFake: ['Date'] });
  const watch = stopwatch(newHeap(), 'w');
  for (const endsTask of [false, true]) {
    for (let n = 0; n < 100_000; n++) watch.record(1);
    if (endsTask) await null;
    vi.setSystemTime(Date.now() + 120_000);
    for (let n = 0; n < 100; n++) watch.record(2);
    expect(watch.stats().last1m.count).toBeGreaterThanOrEqual(endsTask ? 100 : 69);
  }
});

test('times overlapping samples, functions and promises, in its unit, by its clock', async () => {
  let now = 0;
  const watch = stopwatch(newHeap(), 'w', { unit: 'us', clock: () => now });
  const spend = (milliseconds) => {
    now += milliseconds;
  };
  const outer = watch.start();
  spend(1);
  watch.start();
  spend(2);
  expect([watch.stop(), outer.stop(), codeOf(() => watch.stop()), codeOf(() => outer.stop())]).toEqual([
    2000,
    3000,
    'ERR_CLOSED',
    'ERR_CLOSED',
  ]);
  outer[Symbol.dispose]();
  const used = watch.start();
  spend(4);
  used[Symbol.dispose]();
  expect(watch.time(() => spend(5) ?? 'result')).toBe('result');
  expect(() => watch.time(() => spend(6) ?? JSON.parse('{'))).toThrow(SyntaxError);
  await expect(
    watch.time(() => Promise.resolve().then(() => spend(7) ?? Promise.reject(new Error('mine')))),
  ).rejects.toThrow('mine');
  expect(watch.stats()).toMatchObject({ unit: 'us', count: 6, min: 2000, max: 7000, mean: 4500 });
});

test('refuses bad durations, options and another unit', () => {
  const heap = newHeap();
  const watch = stopwatch(heap, 'w');
  for (const duration of [-1, Number.NaN, Number.POSITIVE_INFINITY, 1e12])
    expect(() => watch.record(duration)).toThrow(RangeError);
  expect(() => watch.record('1')).toThrow('stopwatch "w": the duration');
  for (const options of [{ unit: 'min' }, { clock: 'cpu' }, { units: 's' }])
    expect(() => stopwatch(heap, 'x', options)).toThrow(TypeError);
  expect(() => stopwatch({}, 'x')).toThrow('must be a SharedHeap');
  expect([codeOf(() => stopwatch(heap, 'w', { unit: 's' })), watch.stats().count]).toEqual(['ERR_TYPE_MISMATCH', 0]);
});

test('loses no sample from racing threads, and reports for one that is stuck in a loop', async () => {
  const heap = newHeap();
  await race(
    heap,
    times(4, async ({ heap, load }) => {
      const watch = (await load('shared-cuckoo/diagnostics')).stopwatch(heap, 'w');
      for (let n = 1; n <= 50_000; n++) watch.record(n);
    }),
  );
  expectDescribes(
    stopwatch(heap, 'w').stats(),
    Array.from({ length: 200_000 }, (_, n) => 1 + (n % 50_000)),
  );

  const signals = newSignals();
  const stuck = spawn(
    heap,
    async ({ heap, load, signals, signal }) => {
      (await load('shared-cuckoo/diagnostics')).stopwatch(heap, 'theirs', { unit: 'ns' }).record(42);
      for (signal(signals, 0); ; );
    },
    { signals },
  );
  await reached(signals, 0);
  expect(await commands(heap).run('stopwatch/show', ['theirs'], { format: 'json' })).toMatchObject({
    theirs: { unit: 'ns', ...only(42) },
  });
  await stuck.terminate();
});
