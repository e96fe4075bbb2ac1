// The most that this machine can give, to hold the other figures against.

import { fork } from 'node:child_process';
import { once } from 'node:events';
import { availableParallelism } from 'node:os';
import { Worker } from 'node:worker_threads';
import { SharedHeap } from 'shared-cuckoo';
import { numberKeys, scramble, total, uniform, upTo } from '../keys.js';
import { LOOPS } from '../loops.js';
import { compare } from '../measure.js';

const SIZE = 1e6;
const READS = 2e6;
const RALLIES = 1e5;
const picks = () => uniform(SIZE, READS);

// Run as a program, this file is one of the independent processes.
if (process.argv[2] === 'reader') {
  const keys = numberKeys(SIZE);
  const map = SharedHeap.create().map('m', { key: 'u32', value: 'u32' }).setMany(keys, upTo(SIZE));
  const wanted = picks().map((n) => keys[n]);
  process.on('message', () => process.send(LOOPS.get(map, wanted)));
  process.send('ready');
}

/** One cycle through all cache lines of that many bytes, in random order (Sattolo's shuffle). @param {number} bytes */
function chase(bytes) {
  const next = upTo(bytes / 64);
  for (let i = next.length - 1; i > 0; i--) {
    const j = scramble(i) % i;
    [next[i], next[j]] = [next[j], next[i]];
  }
  const lines = new Uint32Array(bytes / 4);
  for (const [line, to] of next.entries()) lines[16 * line] = 16 * to;
  const run = () => {
    let at = 0;
    for (let i = 0; i < next.length; i++) at = lines[at];
    return at;
  };
  return { run, ops: next.length };
}

/** @param {import('../main.js').Context} context */
export async function* machine({ rounds }) {
  const readers = [0, 1].map(() => fork(new URL(import.meta.url), ['reader']));
  await Promise.all(readers.map((reader) => once(reader, 'message')));
  const answer = total(picks());
  const read = (/** @type {number} */ count) => ({
    ops: count * READS,
    expected: count * answer,
    async run() {
      const sums = await Promise.all(
        readers.slice(0, count).map((reader) => reader.send('go') && once(reader, 'message')),
      );
      return sums.reduce((all, [sum]) => all + sum, 0);
    },
  });
  yield compare(
    { work: 'machine: reads in processes that share nothing', ops: READS, rounds, expected: answer },
    { '2 processes': read(2), '1 process': read(1) },
  );
  for (const reader of readers) reader.disconnect();

  const ball = new Int32Array(new SharedArrayBuffer(4));
  const partner = new Worker(
    `const ball = require('node:worker_threads').workerData; for (;;) Atomics.compareExchange(ball, 0, 1, 0);`,
    { eval: true, workerData: ball },
  );
  const rally = () => {
    for (let n = 0; n < RALLIES; n++) while (Atomics.compareExchange(ball, 0, 0, 1));
    return 0;
  };
  if (availableParallelism() > 1) {
    yield compare(
      { work: 'machine: a word handed from one thread to another', ops: 2 * RALLIES, rounds: 5, expected: 0 },
      { handover: { run: rally } },
    );
  }
  await partner.terminate();

  for (const megabytes of [14, 140]) {
    const work = `machine: one dependent cache miss in ${megabytes} MB`;
    yield compare({ work, ops: 1, rounds: 5, expected: 0 }, { load: chase(megabytes * 1e6) });
  }
}
