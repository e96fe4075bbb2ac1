// Several threads on one map of a million u32 keys. A time is for one operation of all threads together.

import { numberKeys, scramble, shared, total, uniform, upTo, zipf } from '../keys.js';
import { LOOPS } from '../loops.js';
import { compare, contendersFor, OURS } from '../measure.js';
import { LockedTable } from '../peers/locked-table.js';
import { startPool } from '../pool.js';

const SIZE = 1e6;
const U32 = { key: 'u32', value: 'u32' };

/** @param {import('../main.js').Context} context */
async function setUp({ heap }) {
  const buffer = LockedTable.buffer(SIZE + 100);
  const maps = { [OURS]: heap.map('threads', U32), 'locked table': new LockedTable(buffer) };
  const [keys, values] = [shared(numberKeys(SIZE)), upTo(SIZE)];
  const fill = (map) => LOOPS.set(map, keys, values);
  return {
    pool: await startPool(heap, 8),
    maps,
    targets: { [OURS]: 'threads', 'locked table': buffer },
    keys,
    values,
    fill,
  };
}

/** @param {import('../main.js').Context} context */
export async function* threads(context) {
  const { pool, maps, targets, keys, values, fill } = await setUp(context);
  const { rounds, libcuckoo } = context;
  // Long enough for each of eight threads to be descheduled several times.
  const ops = 4 * context.ops;

  /** Ours on two threads, against the same work on one and on eight, the locked table on two, and libcuckoo on both. */
  function measure(work, loop, count, expected, data, { setup, answer, native } = {}) {
    const on = (name, threads) => ({
      setup: () => setup?.(maps[name]),
      run: () => pool.run(threads, targets[name], loop, count, data),
      answer: answer && (() => answer(maps[name])),
    });
    const contenders = {
      [OURS]: on(OURS, 2),
      '1 thread': on(OURS, 1),
      '8 threads': on(OURS, 8),
      'locked table': on('locked table', 2),
    };
    if (libcuckoo && native) {
      const onNative = (threads) => ({ run: () => libcuckoo.run(native, data.keys, data.values ?? values, threads) });
      Object.assign(contenders, { libcuckoo: onNative(2), 'libcuckoo, 1 thread': onNative(1) });
    }
    return compare({ work: `2 threads: ${work}`, ops: count, rounds, expected }, contenders);
  }
  const reading = (picks) => ({ keys: shared(picks.map((n) => keys[n])), values: shared(picks) });

  yield measure(
    'inserts from empty',
    'insert',
    SIZE,
    SIZE,
    { keys },
    { setup: (map) => map.clear(), answer: (map) => map.size, native: 'insert' },
  );
  for (const map of Object.values(maps)) fill(map);
  const even = reading(uniform(SIZE, ops));
  yield measure('reads', 'mixed', ops, total(even.values), { ...even, period: 2 ** 30 - 1 }, { native: 'get' });
  yield measure('10% writes', 'mixed', ops, total(even.values), { ...even, period: 10 }, { native: 'mixed' });
  yield measure('1% mutations', 'mutating', ops, total(even.values), { ...even, spare: shared(numberKeys(ops, SIZE)) });
  const skewed = reading(zipf(SIZE, ops));
  yield measure('10% writes, Zipf', 'mixed', ops, total(skewed.values), { ...skewed, period: 10 });
  const hooks = { setup: (map) => map.clear(), answer: (map) => LOOPS.iterate(map) };
  yield measure('add to 8 hot keys', 'addToHot', context.ops, context.ops, { keys: even.keys, hot: 8 }, hooks);
  await pool.close();
  maps[OURS].destroy();
}

/** Open vSwitch's cmap benchmark. @param {import('../main.js').Context} context */
export async function* cmap(context) {
  const { pool, maps, targets, keys, values, fill } = await setUp(context);
  const measure = (work, ops, expected, contenders) =>
    compare({ work: `cmap: ${work}`, ops, rounds: context.rounds, expected }, contenders);
  const sizeOf = { answer: (map) => map.size };

  yield measure(
    'insert',
    SIZE,
    SIZE,
    contendersFor(maps, LOOPS.set, [keys, values], { ...sizeOf, setup: (map) => map.clear() }),
  );
  yield measure('iterate', SIZE, total(values), contendersFor(maps, LOOPS.iterate, []));
  const marks = shared(values.map((n) => scramble(~n)));
  for (const threads of context.full ? [2, 8] : [2]) {
    for (const percent of [0, 0.1, 1, 10]) {
      const data = { keys, marks, below: (percent / 100) * 2 ** 32 };
      const kept = marks.filter((mark) => mark >= data.below).length;
      const contenders = Object.entries(maps).map(([name, map]) => [
        name,
        { setup: () => fill(map), run: () => pool.run(threads, targets[name], 'search', SIZE, data) },
      ]);
      yield measure(
        `search on ${threads} threads, ${percent}% removed`,
        threads * SIZE,
        threads * kept,
        Object.fromEntries(contenders),
      );
    }
  }
  // There, destroying a table is removing each of its entries.
  yield measure('destroy', SIZE, SIZE, contendersFor(maps, LOOPS.delete, [keys], { setup: fill }));
  await pool.close();
  maps[OURS].destroy();
}
