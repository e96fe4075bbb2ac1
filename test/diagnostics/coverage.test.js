import { commands, coverage, prometheus, stopwatch } from 'shared-cuckoo/diagnostics';
import { afterEach, expect, test, vi } from 'vitest';
import { codeOf, newHeap } from '../support/heaps.js';
import { anotherThread, coreOf } from '../support/steps.js';
import { race, times } from '../support/workers.js';

afterEach(() => vi.useRealTimers());

test('totals are exact, and outlive their threads', async () => {
  const heap = newHeap('release', { maxThreads: 5 });
  const task = async ({ heap, load }) => {
    const counter = (await load('shared-cuckoo/diagnostics')).coverage(heap, 'c');
    for (let n = 0; n < 100_000; n++) counter.inc();
    counter.add(2 ** 40);
  };
  for (const _ of [1, 2]) await race(heap, times(4, task));
  expect(coverage(heap, 'c').read()).toBe(8 * (2 ** 40 + 100_000));
});

test('rates cover five seconds, a minute and an hour', () => {
  vi.useFakeTimers({ now: 1_800_000_000_000 });
  const heap = newHeap();
  const counter = coverage(heap, 'c');
  const run = (seconds, perSecond) => {
    for (let second = 0; second < seconds; second++) {
      counter.add(perSecond);
      vi.advanceTimersByTime(1000);
      // What the library's timer does each second. That timer is real, whatever the test's are.
      coreOf(heap).observer.tick();
    }
    const { rate5s, rate1m, rate1h } = counter.stats();
    return [rate5s, rate1m, rate1h].map((rate) => Number(rate.toFixed(1)));
  };
  expect(run(30, 120)).toEqual([120, 60, 1]);
  // The hour's readings are a minute apart, and the minute at its far end had the burst in its first half.
  expect(run(3600, 10)).toEqual([10, 10, 10.5]);
  expect(run(30, 0)).toEqual([0, 5, 9.9]);
});

test('the library’s own events are among the counters', async () => {
  const heap = newHeap('release', { maxBytes: 2 ** 21 });
  const read = (name) => commands(heap).run('coverage/read-counter', [`cuckoo_${name}`], { format: 'json' });
  expect(await read('heap_full')).toBe(0);
  const map = heap.map('m', { key: 'u32', value: 'u32' });
  expect(
    codeOf(() =>
      map.setMany(
        ...times(
          2,
          new Uint32Array(300_000).map((_, n) => n),
        ),
      ),
    ),
  ).toBe('ERR_HEAP_FULL');
  const { splits, displacements } = map.stats();
  expect([await read('split'), await read('heap_full')]).toEqual([splits, 1]);
  expect(await read('displacement')).toBeGreaterThanOrEqual(displacements);
  expect(await commands(heap).run('coverage/show')).toMatch(
    /^cuckoo_split +[\d.]+\/sec +[\d.]+\/sec +[\d.]+\/sec {3}total: \d+$/m,
  );
  heap.recover(anotherThread(heap).threadId);
  expect(await read('recovery')).toBe(1);
  map.clear();
  await race(
    heap,
    times(2, ({ heap }) => {
      for (let n = 0, map = heap.map('m', { key: 'u32', value: 'u32' }); n < 2_000_000; n++) map.add(0, 1);
    }),
  );
  expect(await read('lock_wait')).toBeGreaterThan(0);
});

test('bad amounts and the library’s names are refused', () => {
  const heap = newHeap();
  for (const amount of [-1, 0.5, Number.NaN]) expect(() => coverage(heap, 'c').add(amount)).toThrow(RangeError);
  expect(() => coverage(heap, 'cuckoo_split')).toThrow("library's own");
  expect(coverage(heap, 'c').read()).toBe(0);
});

test('metrics are in base units, and names stay text', () => {
  const heap = newHeap();
  heap.map('a"b\\c\nd', { key: 'u32', value: 'u32' }).set(1, 1);
  coverage(heap, '"} 1\nforged{a="').add(3);
  stopwatch(heap, 'w').record(250);
  expect(prometheus(heap).split('\n')).toEqual(
    expect.arrayContaining([
      'shared_cuckoo_threads 1',
      'shared_cuckoo_map_entries{name="a\\"b\\\\c\\nd",kind="map"} 1',
      'shared_cuckoo_events_total{name="\\"} 1\\nforged{a=\\""} 3',
      'shared_cuckoo_stopwatch_seconds{name="w",quantile="0.99"} 0.25',
      'shared_cuckoo_stopwatch_seconds_sum{name="w"} 0.25',
      'shared_cuckoo_stopwatch_seconds_count{name="w"} 1',
    ]),
  );
});
