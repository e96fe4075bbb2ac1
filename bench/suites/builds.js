// This build against another of the same library, on a million u32 keys: what a change has gained or lost.

import { numberKeys, shared, total, uniform, upTo } from '../keys.js';
import { LOOPS } from '../loops.js';
import { compare, OURS } from '../measure.js';
import { startPool } from '../pool.js';

export const BASELINE = 'baseline';
const SIZE = 1e6;
const NAME = 'builds';

/** A map in a heap of its own, and workers that have loaded only that build. @param {string} entry */
async function open(entry) {
  const { SharedHeap } = await import(entry);
  const heap = SharedHeap.create({ maxBytes: 2 ** 28 });
  return { map: heap.map(NAME, { key: 'u32', value: 'u32' }), pool: await startPool(heap, 2, entry) };
}

/** @param {import('../main.js').Context} context */
export async function* builds({ baseline, rounds, ops }) {
  const sides = { [OURS]: await open('shared-cuckoo'), [BASELINE]: await open(baseline) };
  const [keys, values, picks] = [shared(numberKeys(SIZE)), shared(upTo(SIZE)), shared(uniform(SIZE, ops))];
  const some = { keys: shared(picks.map((n) => keys[n])), values: picks };
  const size = (map) => map.size;
  const fill = (map) => void map.setMany(keys, values);
  const works = [
    ['inserts from empty', 'insert', { keys }, SIZE, (map) => map.clear(), size],
    ['get, hits', 'mixed', { ...some, period: 2 ** 30 - 1 }, total(picks), fill],
    ['get, misses', 'miss', { keys: shared(numberKeys(ops, SIZE)) }, ops],
    ['overwrite', 'set', some, SIZE, undefined, size],
    ['add', 'add', some, total(values) + ops, fill, LOOPS.iterate],
    ['delete, to empty', 'delete', { keys: shared(keys.toSorted()) }, SIZE, fill],
  ];
  for (const threads of [1, 2]) {
    for (const [work, loop, data, expected, setup, answer] of works) {
      const count = data.keys.length;
      const contenders = Object.entries(sides).map(([name, { map, pool }]) => [
        name,
        {
          setup: () => setup?.(map),
          run: () => pool.run(threads, NAME, loop, count, data),
          answer: answer && (() => answer(map)),
        },
      ]);
      const where = threads === 1 ? '1 thread' : `${threads} threads`;
      yield compare(
        { work: `u32 1M on ${where}: ${work}`, ops: count, rounds, expected },
        Object.fromEntries(contenders),
      );
    }
  }
  for (const { pool } of Object.values(sides)) await pool.close();
}
