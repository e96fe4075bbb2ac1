import { prometheus, stopwatch } from 'shared-cuckoo/diagnostics';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { newHeap } from '../support/heaps.js';
import { randomInts, seed } from '../support/random.js';
import { anotherThread, forEachStep, killAt, stepping, withThreads } from '../support/steps.js';
import { newSignals, reached, spawn } from '../support/workers.js';

beforeEach(() => vi.useFakeTimers({ toFake: ['Date'] }));
afterEach(() => vi.useRealTimers());

const twoMinutesPass = () => vi.setSystemTime(Date.now() + 120_000);
const watchesOf = (...threads) => threads.map((thread) => stopwatch(thread, 'w', { unit: 's' }));
const recordAll = (watch, samples) => {
  for (const sample of samples) watch.record(sample);
};

function scrape(heap) {
  const metrics = prometheus(heap);
  return ['count', 'sum'].map((suffix) => Number(new RegExp(`_${suffix}\\{name="w"\\} (\\S+)`).exec(metrics)[1]));
}

function momentsOf(samples) {
  const count = samples.length;
  const mean = samples.reduce((sum, sample) => sum + sample / count, 0);
  return { count, mean, deviation: Math.sqrt(samples.reduce((sum, each) => sum + (each - mean) ** 2 / count, 0)) };
}

/** The count, mean and deviation must all be those of one of these lists of samples. Returns that list. */
function expectOneOf(stats, ...lists) {
  const summary = ({ count, mean, deviation }) => `${count}: ${mean.toFixed(4)} ± ${deviation.toFixed(4)}`;
  const allowed = lists.map((samples) => summary(momentsOf(samples)));
  expect(allowed).toContain(summary(stats));
  const figures = [stats.min, stats.p50, stats.p95, stats.p99, stats.max];
  expect(figures).toEqual(figures.filter(Number.isFinite).sort((a, b) => a - b));
  expect(stats.mean >= stats.min && stats.mean <= stats.max).toBe(true);
  return lists[allowed.indexOf(summary(stats))];
}

/** `before`, with none, some or all of `more`. */
const growing = (before, more) => Array.from({ length: more.length + 1 }, (_, n) => [...before, ...more.slice(0, n)]);

/**
 * Runs `action`, and `intruder` before one of its steps; false if there is no such step. A sweep over the
 * histogram's bins has thousands of steps that are all alike, and only its first few are counted.
 */
function intrudeAt(at, action, intruder) {
  const addresses = [];
  let counted = 0;
  stepping(action, (step, address) => {
    addresses.push(address);
    const strides = [2, 4].map((back) => address - addresses[step - back]);
    const sweeps = [4, 8].includes(strides[0]) && strides[1] === 2 * strides[0];
    if (!sweeps && counted++ === at) intruder(step);
  });
  return counted > at;
}

const PAST = {
  'as the first sample': { old: [], recent: [] },
  'after a slow first sample': { old: [], recent: [1000, 1, 2] },
  'as the first of a slice': { old: [1000, 1, 2], recent: [] },
  'as the first after a reset': { old: [], recent: [], forgotten: [500, 7, 9] },
};

function live(watch, { old, recent, forgotten }) {
  if (forgotten) {
    recordAll(watch, forgotten);
    watch.reset();
  }
  recordAll(watch, old);
  if (old.length > 0) twoMinutesPass();
  recordAll(watch, recent);
}

test.each(Object.keys(PAST))('a reader sees all of a sample or none, at each step of recording it %s', (when) => {
  const { old, recent } = PAST[when];
  const all = [...old, ...recent];
  const steps = forEachStep((at) =>
    withThreads(2, (...threads) => {
      const [recorder, reader] = watchesOf(...threads);
      live(recorder, PAST[when]);
      const intruded = intrudeAt(
        at,
        () => recorder.record(3),
        () => {
          const stats = reader.stats();
          const seen = expectOneOf(stats, ...growing(all, [3]));
          expect(scrape(threads[1])).toEqual([seen.length, seen.reduce((a, b) => a + b, 0)]);
          expectOneOf(stats.last1m, ...growing(recent, [3]));
          expectOneOf(stats.last5m, ...growing(all, [3]));
        },
      );
      expectOneOf(reader.stats(), [...all, 3]);
      expectOneOf(reader.stats().last1m, [...recent, 3]);
      return intruded;
    }),
  );
  expect(steps).toBeGreaterThan(8);
});

test.each(Object.keys(PAST))('a thread that is killed while recording %s leaves all of it or none', (when) => {
  const all = [...PAST[when].old, ...PAST[when].recent];
  forEachStep((at) => {
    let step = Number.POSITIVE_INFINITY;
    withThreads(2, (_, thread) => {
      const [watch] = watchesOf(thread);
      live(watch, PAST[when]);
      intrudeAt(
        at,
        () => watch.record(3),
        (found) => {
          step = found;
        },
      );
    });
    return withThreads(2, (survivor, victim) => {
      const [recorder, reader] = watchesOf(victim, survivor);
      const { threadId } = victim;
      live(recorder, PAST[when]);
      if (!killAt(step, victim, () => recorder.record(3))) return false;
      const left = expectOneOf(reader.stats(), ...growing(all, [3]));
      survivor.recover(threadId);
      const heir = anotherThread(survivor);
      const [next] = watchesOf(heir);
      next.record(40);
      expectOneOf(reader.stats(), [...left, 40]);
      twoMinutesPass();
      recordAll(next, [5, 8]);
      expectOneOf(reader.stats(), [...left, 40, 5, 8]);
      expectOneOf(reader.stats().last1m, [5, 8]);
      heir.detach();
      return true;
    });
  });
});

test.each([
  ['one sample', [3], false],
  ['three samples', [3, 50, 4], false],
  ['a reset and more samples', [3, 50, 4], true],
])('figures belong together though another thread makes %s at any step of reading', (_, more, resets) => {
  const [old, recent] = [[1000], [1, 2]];
  withThreads(2, (...threads) => {
    const [recorder, reader] = watchesOf(...threads);
    const steps = forEachStep((at) => {
      recorder.reset();
      live(recorder, { old, recent });
      let stats;
      const intruded = intrudeAt(
        at,
        () => {
          stats = reader.stats();
        },
        () => {
          if (resets) recorder.reset();
          recordAll(recorder, more);
        },
      );
      const allowed = (before) => (resets ? [before, more] : growing(before, more));
      expectOneOf(stats.last1m, ...allowed(recent));
      for (const window of [stats, stats.last5m, stats.last10m]) expectOneOf(window, ...allowed([...old, ...recent]));
      if (!resets) expect(stats.count).toBeGreaterThanOrEqual(stats.last1m.count);
      return intruded;
    });
    expect(steps).toBeGreaterThan(100);
  });
});

test.each([
  ['begins a slice', (watch) => watch.record(3), false],
  ['begins a slice, and the other resets', (watch) => watch.record(3), true],
  ['resets', (watch) => watch.reset(), false],
  ['resets, and so does the other', (watch) => watch.reset(), true],
])('windows stay true if one thread records at any step as another %s', (name, action, resets) => {
  withThreads(2, (...threads) => {
    const [slow, other] = watchesOf(...threads);
    forEachStep((at) => {
      other.reset();
      recordAll(other, [1000, 1]);
      twoMinutesPass();
      const intruded = intrudeAt(
        at,
        () => action(slow),
        () => {
          if (resets) other.reset();
          recordAll(other, [20, 30]);
          expectOneOf(other.stats(), [20, 30], [1000, 1, 20, 30], [1000, 1, 3, 20, 30]);
        },
      );
      if (!intruded) return false;
      recordAll(other, [6, 9]);
      const raced = name.startsWith('begins') ? [[3], [3, 20, 30], ...(resets ? [[20, 30]] : [])] : [[], [20, 30]];
      const recent = raced.map((samples) => [...samples, 6, 9]);
      const stats = other.stats();
      expectOneOf(stats.last1m, ...recent);
      expectOneOf(stats, ...(name === 'begins a slice' ? [[1000, 1, 3, 20, 30, 6, 9]] : recent));
      return true;
    });
  });
});

test('Prometheus’s sum does not fall by rounding', () => {
  withThreads(3, (...threads) => {
    const watches = watchesOf(...threads);
    const random = randomInts(seed);
    recordAll(watches[1], [5, 3]);
    let last = 0;
    for (let n = 0; n < 300; n++) {
      watches[random(3)].record(random(4) ? 0 : 10 ** -random(20));
      const [count, sum] = scrape(threads[random(3)]);
      expect(count).toBe(n + 3);
      expect(sum).toBeGreaterThanOrEqual(last);
      last = sum;
    }
  });
});

test('the mean and the sum are exact while a real worker records, and after it is terminated', async () => {
  const [heap, signals] = [newHeap(), newSignals()];
  const [watch] = watchesOf(heap);
  const worker = spawn(
    heap,
    async ({ heap, load, signals, signal }) => {
      const watch = (await load('shared-cuckoo/diagnostics')).stopwatch(heap, 'w', { unit: 's' });
      watch.record(1e6);
      for (signal(signals, 0); ; ) watch.record(1);
    },
    { signals },
  );
  const check = () => {
    const { count, mean } = watch.stats();
    expect(mean).toBe((1e6 + count - 1) / count);
    const [scraped, sum] = scrape(heap);
    expect(sum / (1e6 + scraped - 1)).toBeCloseTo(1, 12);
  };
  try {
    await reached(signals, 0);
    for (let n = 0; n < 300; n++) check();
  } finally {
    await worker.terminate();
  }
  check();
});
