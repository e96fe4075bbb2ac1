// Workers count the words of some files into one SharedMap, while this thread watches it fill.
// Usage: npm start -- [files and folders]

import { once } from 'node:events';
import { availableParallelism } from 'node:os';
import { isMainThread, Worker, workerData } from 'node:worker_threads';
import { SharedHeap } from 'shared-cuckoo';
import { readChunks, wordsOf } from './text.js';

const heap = isMainThread ? SharedHeap.create({ maxBytes: 2 ** 31 }) : SharedHeap.attach(workerData);
const counts = heap.map('counts', { key: 'string', value: 'f64' });
const chunks = heap.map('chunks', { key: 'u32', value: 'string' });
const progress = heap.map('progress', { key: 'string', value: 'f64' });

/** A worker takes the next chunk until none is left. Both `add` and `take` are atomic. */
function work() {
  for (;;) {
    const chunk = chunks.take(progress.add('next chunk', 1) - 1);
    if (chunk === undefined) return;
    const words = wordsOf(chunk);
    for (const word of words) counts.add(word, 1);
    progress.add('words', words.length);
  }
}

/** @param {string[]} paths */
async function main(paths) {
  const texts = readChunks(paths);
  chunks.setMany([...texts.keys()], texts);

  const started = performance.now();
  const threads = Math.min(Math.max(2, availableParallelism()), 16);
  const workers = Array.from(
    { length: threads },
    () => new Worker(new URL(import.meta.url), { workerData: heap.handle }),
  );
  const status = () => `${format(progress.get('words') ?? 0)} words, ${format(counts.size)} different`;
  const ticker = setInterval(() => process.stderr.write(`${status()}${process.stderr.isTTY ? '\r' : '\n'}`), 100);
  await Promise.all(workers.map((worker) => once(worker, 'exit'))).finally(() => clearInterval(ticker));
  const seconds = (performance.now() - started) / 1000;

  console.log(`${status()}, by ${threads} workers in ${seconds.toFixed(2)} s`);
  console.log(`${format((progress.get('words') ?? 0) / seconds)} words a second\n`);
  for (const [word, count] of [...counts].sort((a, b) => b[1] - a[1] || (a[0] < b[0] ? -1 : 1)).slice(0, 10)) {
    console.log(`${format(count).padStart(12)}  ${word}`);
  }

  const expected = new Map();
  for (const text of texts) for (const word of wordsOf(text)) expected.set(word, (expected.get(word) ?? 0) + 1);
  const wrong = [...expected].filter(([word, count]) => counts.get(word) !== count);
  if (wrong.length > 0 || counts.size !== expected.size) throw new Error("the counts differ from a plain Map's");
  console.log(`\nAll ${format(expected.size)} counts match a plain Map's.`);
}

/** @param {number} number */
function format(number) {
  return Math.round(number).toLocaleString('en');
}

if (isMainThread) {
  await main(process.argv.slice(2)).catch((error) => {
    console.error(`word-count: ${error.message}`);
    process.exitCode = 1;
  });
} else {
  work();
}
