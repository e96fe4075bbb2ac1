// Workers run random operations on shared maps. Each owns its keys, so it knows every right answer,
// while its segments are split, merged and rearranged by the others.

import assert from 'node:assert/strict';
import { SharedHeap } from 'shared-cuckoo';
import { race, times } from '../support/workers.js';

const THREADS = 4;

function worker({ heap, index, racers, count, random, assert }) {
  const subjects = [
    [{ key: 'u32', value: 'u32' }, Number],
    [{ key: 'u64', value: 'f64' }, BigInt],
    [{ key: 'string', value: 'f64' }, String],
    [{ key: 'f64', value: 'json' }, Number],
  ].map(([types, keyOf]) => ({ map: heap.map(types.key, types), model: new Map(), keyOf }));
  const counters = heap.map('counters', { key: 'u32', value: 'f64' });
  let [added, range, setShare] = [0, 1, 0];
  for (let n = 0; n < count; n++) {
    // Phases of growth and of shrinking, over few keys and over many.
    if (n % 400_000 === 0) {
      [range, setShare] = [2 ** (6 + random(11)), 1 + random(7)];
      for (const { map, model } of subjects) {
        let mine = 0;
        for (const [key, value] of map)
          if (Number(key) % racers === index && ++mine) assert.equal(value, model.get(key));
        assert.equal(mine, model.size);
        if (random(3) === 0) for (const key of model.keys()) assert.ok(map.delete(key) && model.delete(key));
      }
    }
    const { map, model, keyOf } = subjects[random(subjects.length)];
    const key = keyOf(random(range) * racers + index);
    const action = random(16);
    if (action === 15) added += Math.sign(counters.add(random(50), 1));
    else if (action >= 8) assert.equal(map.get(key), model.get(key));
    else if (action >= setShare) assert.equal(map.delete(key), model.delete(key));
    else if (action % 2) assert.ok(map.compareAndSet(key, model.get(key), model.set(key, n).get(key)));
    else map.set(key, model.set(key, n).get(key));
  }
  return added;
}

export async function runOperations(total) {
  const heap = SharedHeap.create();
  const added = await race(heap, times(THREADS, worker), { count: Math.ceil(total / THREADS) });
  const sum = (numbers) => numbers.reduce((a, b) => a + b);
  assert.equal(sum([...heap.map('counters', { key: 'u32', value: 'f64' }).values()]), sum(added));
  const { splits, merges, displacements } = heap.map('u32', { key: 'u32', value: 'u32' }).stats();
  heap.detach();
  return { splits, merges, displacements };
}
