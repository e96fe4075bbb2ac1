// This build against another of the same library, on a million u32 keys: what a change has gained or lost.

import { numberKeys, shared, total, uniform, upTo } from '../keys.js';
import { LOOPS } from '../loops.js';
import { compare, contendersFor, OURS } from '../measure.js';
import { startPool } from '../pool.js';
import { warm } from '../warm.js';

const BASELINE = 'baseline';
const SIZE = 1e6;
const NAME = 'builds';

/** A map, and workers that have loaded only the heap's build. @param {string} entry */
async function open(heap, entry) {
  return { map: heap.map(NAME, { key: 'u32', value: 'u32' }), pool: await startPool(heap, 2, entry) };
}

/** @param {import('../main.js').Context} context */
export async function* builds({ heap, baseline, rounds, ops }) {
  // One warmed heap for each build: a second would make its calls into the core polymorphic.
  const other = (await import(baseline)).SharedHeap.create({ maxBytes: heap.stats().maxBytes });
  warm(other);
  const sides = { [OURS]: await open(heap, 'shared-cuckoo'), [BASELINE]: await open(other, baseline) };
  const [keys, values, picks] = [shared(numberKeys(SIZE)), shared(upTo(SIZE)), shared(uniform(SIZE, ops))];
  const wanted = shared(picks.map((n) => keys[n]));
  const size = (map) => map.size;
  const fill = (map) => void map.setMany(keys, values);
  const works = [
    ['inserts from empty', 'set', { keys, values }, SIZE, { setup: (map) => map.clear(), answer: size }],
    ['get, hits', 'get', { keys: wanted }, total(picks), { setup: fill }],
    ['get, misses', 'miss', { keys: shared(numberKeys(ops, SIZE)) }, ops, {}],
    ['overwrite', 'set', { keys: wanted, values: picks }, SIZE, { answer: size }],
    ['add', 'add', { keys: wanted }, total(values) + ops, { setup: fill, answer: LOOPS.iterate }],
    ['delete, to empty', 'delete', { keys: shared(keys.toSorted()) }, SIZE, { setup: fill }],
  ];
  const maps = Object.fromEntries(Object.entries(sides).map(([name, { map }]) => [name, map]));
  for (const [work, loop, data, expected, hooks] of works) {
    const count = data.keys.length;
    // Both in this thread: a worker tends to stay on one core, and one core can be much slower than the other.
    const contenders = contendersFor(maps, LOOPS[loop], [data.keys, data.values], hooks);
    yield compare({ work: `u32 1M on 1 thread: ${work}`, ops: count, rounds, expected }, contenders);
    for (const [name, { pool }] of Object.entries(sides))
      contenders[name].run = () => pool.run(2, NAME, loop, count, data);
    yield compare({ work: `u32 1M on 2 threads: ${work}`, ops: count, rounds, expected }, contenders);
  }
  for (const { map, pool } of Object.values(sides)) {
    await pool.close();
    map.destroy();
  }
}
