// The headline rows against a Map, in code that any runtime can run.

import { SharedHeap } from 'shared-cuckoo';
import { numberKeys, stringKeys, total, uniform, upTo, user } from '../keys.js';
import { LOOPS } from '../loops.js';
import { compare, contendersFor, OURS } from '../measure.js';
import { warm } from '../warm.js';

/** @param {number} rounds @returns {Promise<import('../measure.js').Result[]>} */
export async function measureRows(rounds) {
  const heap = SharedHeap.create();
  warm(heap);
  const results = [];
  const measure = async (work, ops, expected, contenders) =>
    results.push(await compare({ work, ops, rounds, expected }, contenders));
  const open = (name, types) => ({ [OURS]: heap.map(name, types), Map: new Map() });
  const fill = (maps, ...columns) => {
    for (const { run } of Object.values(contendersFor(maps, LOOPS.set, columns))) run();
  };

  const size = 1e6;
  const [keys, values, picks] = [numberKeys(size), upTo(size), uniform(size, 5e5)];
  const numbers = open('numbers', { key: 'u32', value: 'u32' });
  const hooks = { setup: (map) => map.clear(), answer: (map) => map.size };
  await measure('u32 1M: inserts from empty', size, size, contendersFor(numbers, LOOPS.set, [keys, values], hooks));
  const wanted = picks.map((n) => keys[n]);
  await measure('u32 1M: get, hits', picks.length, total(picks), contendersFor(numbers, LOOPS.get, [wanted]));
  await measure('u32 1M: forEach', size, total(values), contendersFor(numbers, LOOPS.forEach, []));
  for (const map of Object.values(numbers)) map.clear();

  const strings = open('strings', { key: 'string', value: 'u32' });
  fill(strings, stringKeys(values, 16), values);
  const [some, out] = [picks.subarray(0, 1e5), new Uint32Array(1e5)];
  const gets = contendersFor(strings, LOOPS.get, () => [stringKeys(some, 16)]);
  await measure('16-character 1M: get, new strings', some.length, total(some), gets);
  const batch = { setup: () => out.fill(0), answer: () => total(out) };
  await measure('16-character 1M: getMany, new strings', some.length, total(some), {
    ...gets,
    ...contendersFor({ [OURS]: strings[OURS] }, LOOPS.getMany, () => [stringKeys(some, 16), out], batch),
  });
  for (const map of Object.values(strings)) map.clear();

  const objects = open('objects', { key: 'string', value: 'json', frozen: true });
  fill(objects, stringKeys(upTo(1e4), 16), Array.from(upTo(1e4), user));
  const few = uniform(1e4, 1e5);
  const frozen = contendersFor(objects, LOOPS.getJson, () => [stringKeys(few, 16)]);
  await measure('objects 10k: get, frozen', few.length, total(few), frozen);
  return results;
}
