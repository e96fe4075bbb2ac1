// Measures the built package against a private Map, with 1,000,000 random u32 keys.

import { SharedHeap } from 'shared-cuckoo';
import { scramble, uniform } from './keys.js';
import { compare, fresh, median, OURS, speedup } from './measure.js';

const SIZE = 1_000_000;
const keys = new Uint32Array(SIZE).map((_, n) => scramble(n));
const picks = uniform(SIZE, SIZE);
const wanted = picks.map((n) => keys[n]);
const total = (/** @type {Uint32Array} */ numbers) => numbers.reduce((sum, n) => sum + n, 0);

const insert = (map, keys) => {
  for (let i = 0; i < keys.length; i++) map.set(keys[i], i);
  return map.size;
};
const get = (map, keys) => {
  let sum = 0;
  for (let i = 0; i < keys.length; i++) sum += map.get(keys[i]);
  return sum;
};

const heap = SharedHeap.create();
const maps = { [OURS]: heap.map('bench', { key: 'u32', value: 'u32' }), Map: new Map() };
const each = (loop, keys, setup) =>
  Object.fromEntries(
    Object.entries(maps).map(([name, map]) => {
      const run = fresh(loop);
      return [name, { setup: () => setup?.(map), run: () => run(map, keys) }];
    }),
  );
const out = new Uint32Array(SIZE);
const batch = { run: () => maps[OURS].getMany(wanted, out), answer: () => total(out) };

for (const [work, target, expected, contenders] of [
  ['inserts from empty', 1.2, SIZE, each(insert, keys, (map) => map.clear())],
  ['get', 1.2, total(picks), each(get, wanted)],
  ['getMany', 2, total(picks), { ...each(get, wanted), [OURS]: batch }],
]) {
  const { samples } = await compare({ work, ops: SIZE, rounds: 9, expected }, contenders);
  const times = Object.entries(samples).map(([name, values]) => `${name} ${median(values).toFixed(0)} ns`);
  console.log(`${work}: ${times.join(', ')}: ${speedup(samples[OURS], samples.Map).toFixed(2)}x (target ${target}x)`);
}
console.log(`memory: ${(heap.stats().usedBytes / SIZE).toFixed(1)} bytes an entry (target 20)`);
