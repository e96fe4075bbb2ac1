// Saving and loading a million small entries, to and from memory.

import { cache } from 'shared-cuckoo/cache';
import { load, save } from 'shared-cuckoo/snapshot';
import { numberKeys, stringKeys, upTo } from '../keys.js';
import { compare, OURS } from '../measure.js';

const SIZE = 1e6;

/** @param {import('../main.js').Context} context */
export async function* snapshots({ heap }) {
  const strings = () => stringKeys(upTo(SIZE), 16);
  const subjects = [
    ['u32 1M', () => heap.map('saved', { key: 'u32', value: 'u32' }), () => numberKeys(SIZE), Number],
    ['strings 1M', () => heap.map('saved', { key: 'string', value: 'string' }), strings, String],
    ['cache 1M', () => cache(heap, 'saved', { key: 'string', value: 'string', max: SIZE, ttl: 1e7 }), strings, String],
  ];
  for (const [name, open, keys, valueFor] of subjects) {
    const subject = open();
    for (const [n, key] of keys().entries()) subject.set(key, valueFor(n));
    const collect = async () => {
      const chunks = [];
      for await (const chunk of save(subject)) chunks.push(chunk);
      return chunks;
    };
    const lengthOf = (/** @type {Uint8Array[]} */ chunks) => chunks.reduce((sum, { length }) => sum + length, 0);
    const chunks = await collect();
    const measure = (work, expected, ours) =>
      compare({ work: `${name}: ${work}`, ops: SIZE, rounds: 3, expected }, { [OURS]: ours });
    yield measure('save', lengthOf(chunks), { run: async () => lengthOf(await collect()) });
    const again = async function* () {
      yield* chunks;
    };
    yield measure('load', SIZE, {
      setup: () => subject.clear(),
      run: () => load(subject, again()),
      answer: () => subject.size,
    });
    subject.destroy();
  }
}
