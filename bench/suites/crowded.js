// A heap that is kept two thirds full while the sizes of its values change, at sizes a tenfold apart.

import { SharedHeap } from 'shared-cuckoo';
import { scramble } from '../keys.js';
import { compare, OURS } from '../measure.js';

const MiB = 2 ** 20;
const USE = 0.66;
const bytes = new Uint8Array(65_536);

/** Replaces random values with new ones, and keeps their total size. */
class Churn {
  #keys = [];
  #lengths = [];
  #total = 0;
  #draws = 0;
  longest = 0;

  /** @param {number} mebibytes */
  constructor(mebibytes) {
    this.maxBytes = mebibytes * MiB;
    this.heap = SharedHeap.create({ maxBytes: this.maxBytes });
    this.map = this.heap.map('m', { key: 'u32', value: 'bytes' });
  }

  /** @param {number} below */
  random(below) {
    return scramble(this.#draws++) % below;
  }

  /** @param {number} length @param {number} use */
  add(length, use) {
    while (this.#total + length > use * this.maxBytes) {
      const at = this.random(this.#keys.length);
      this.map.delete(this.#keys[at]);
      this.#total -= this.#lengths[at];
      for (const list of [this.#keys, this.#lengths]) {
        list[at] = list.at(-1);
        list.pop();
      }
    }
    const started = performance.now();
    this.map.set(++this.#draws, bytes.subarray(0, length - 16));
    this.longest = Math.max(this.longest, performance.now() - started);
    this.#keys.push(this.#draws);
    this.#lengths.push(length);
    this.#total += length;
  }

  get isWhole() {
    return this.map.size === this.#keys.length;
  }
}

/** @param {import('../main.js').Context} context */
export async function* crowded({ full }) {
  const sizes = full ? [200, 20, 2000] : [200, 20];
  const nameOf = (/** @type {number} */ size) => (size === sizes[0] ? OURS : `${size} MiB`);
  const named = (/** @type {(size: number) => unknown} */ make) =>
    Object.fromEntries(sizes.map((size) => [nameOf(size), make(size)]));
  const pauses = named(() => []);

  const mixed = named((size) => {
    const churn = new Churn(size);
    const add = () => churn.add(2048 * (1 + churn.random(8)), USE);
    for (let n = 0; n < 200 * size; n++) add();
    return {
      run() {
        for (let n = 0; n < 20_000; n++) add();
        return churn.isWhole;
      },
    };
  });
  yield compare({ work: '200 MiB: replace a value, 2 to 16 KiB', ops: 20_000, rounds: 5, expected: true }, mixed);

  // In each round a third of the heap gets a new size, which the holes of the old ones do not suit.
  const drifting = named((size) => {
    const churn = new Churn(size);
    const lengths = [512, 4096, 1280, 20_480, 768, 65_536];
    let round = 0;
    for (let n = 0; n < churn.maxBytes / 1024; n++) churn.add(1024, USE);
    return {
      ops: churn.maxBytes / 1024,
      run() {
        for (const end = round + 3; round < end; round++) {
          const length = lengths[round % lengths.length];
          for (let written = 0; written < churn.maxBytes / 3; written += length) churn.add(length, USE);
        }
        pauses[nameOf(size)][0] = churn.longest;
        return churn.isWhole;
      },
    };
  });
  yield compare({ work: '200 MiB: replace a KiB, sizes drifting', ops: 0, rounds: 2, expected: true }, drifting);
  yield { work: '200 MiB: the longest of those writes', unit: 'ms', samples: pauses };
}
