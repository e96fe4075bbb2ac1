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

const refs = heap.refMap('refs', { key: 'u32', value: 'u32', init: (key) => key });
const small = heap.map('small', { key: 'u32', value: 'u32' }).set(0, 1);
const held = refs.ref(0);
const atomic = heap.atomic('atomic', 'u32');
const array = new Uint32Array(new SharedArrayBuffer(4));
const repeat = (loop, subject) => {
  const run = fresh(loop);
  return { run: () => run(subject, SIZE) };
};
const refAndUnref = (map, count) => {
  let sum = 0;
  for (let i = 0; i < count; i++) sum += map.ref(0).unref() ? 0 : 1;
  return sum;
};
const getOne = (map, count) => {
  let sum = 0;
  for (let i = 0; i < count; i++) sum += map.get(0);
  return sum;
};
const add = (atomic, count) => {
  const before = atomic.load();
  for (let i = 0; i < count; i++) atomic.add(1);
  return atomic.load() - before;
};
const addNatively = (array, count) => {
  const before = array[0];
  for (let i = 0; i < count; i++) Atomics.add(array, 0, 1);
  return array[0] - before;
};
for (const [work, target, ours, peer] of [
  ['ref and unref, over a get', 3, repeat(refAndUnref, refs), repeat(getOne, small)],
  ['atomic add, over Atomics.add', 1.5, repeat(add, atomic), repeat(addNatively, array)],
]) {
  const { samples } = await compare({ work, ops: SIZE, rounds: 9, expected: SIZE }, { ours, peer });
  const times = `${median(samples.ours).toFixed(0)} ns, ${median(samples.peer).toFixed(0)} ns`;
  console.log(`${work}: ${times}: ${speedup(samples.peer, samples.ours).toFixed(2)}x the time (target ${target}x)`);
}
held.unref();
