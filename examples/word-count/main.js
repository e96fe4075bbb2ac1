// All cores count the words of some files into one SharedMap, and then one thread does the same with a Map.
// Usage: npm start -- [files and folders]

import { once } from 'node:events';
import { availableParallelism } from 'node:os';
import { isMainThread, Worker, workerData } from 'node:worker_threads';
import { SharedHeap } from 'shared-cuckoo';
import { readChunks, wordsOf } from './text.js';

/** How many chunks the main thread keeps ready for each worker. The queue's memory is used again and again. */
const CHUNKS_AHEAD = 16;
/** In place of a chunk, for each worker: there are no more. */
const END = '';

const heap = isMainThread ? SharedHeap.create({ maxBytes: 2 ** 31 }) : SharedHeap.attach(workerData);
const counts = heap.map('counts', { key: 'string', value: 'f64' });
const chunks = heap.map('chunks', { key: 'u32', value: 'string' });
const [stored, next] = ['stored', 'next'].map((name) => heap.atomic(name, 'u32'));

/** @param {string} text @param {Map<string, number>} tally */
function count(text, tally) {
  for (const word of wordsOf(text)) tally.set(word, (tally.get(word) ?? 0) + 1);
  return tally;
}

/** @param {string} text */
function countShared(text) {
  // One atomic addition for each different word: otherwise the threads would keep taking turns at "the".
  const tally = count(text, new Map());
  counts.addMany([...tally.keys()], [...tally.values()]);
}

/** @param {string} text */
function enqueue(text) {
  chunks.set(stored.load(), text);
  stored.inc();
  stored.notify();
}

/** The next chunk, which no other worker gets: `inc` and `take` are atomic. */
function dequeue() {
  const index = next.inc();
  for (let seen = stored.load(); seen <= index; seen = stored.load()) stored.wait(seen);
  return chunks.take(index);
}

/** @param {string[]} paths */
async function main(paths) {
  const texts = readChunks(paths);
  const threads = Math.min(Math.max(2, availableParallelism()), 16);

  let started = performance.now();
  const start = () => once(new Worker(new URL(import.meta.url), { workerData: heap.handle }), 'exit');
  const workers = Array.from({ length: threads - 1 }, start);
  for (const [index, text] of texts.entries()) {
    // Towards the end the queue runs down, so that all threads finish together.
    const ahead = Math.min(CHUNKS_AHEAD * workers.length, texts.length - index);
    if (stored.load() - next.load() < ahead) enqueue(text);
    else countShared(text);
  }
  for (const _ of workers) enqueue(END);
  await Promise.all(workers);
  const shared = (performance.now() - started) / 1000;

  started = performance.now();
  const expected = new Map();
  for (const text of texts) count(text, expected);
  const alone = (performance.now() - started) / 1000;

  const wrong = [...expected].filter(([word, times]) => counts.get(word) !== times);
  if (wrong.length > 0 || counts.size !== expected.size) throw new Error("the counts differ from a plain Map's");
  const ranking = [...counts].sort((a, b) => b[1] - a[1] || (a[0] < b[0] ? -1 : 1));
  console.log(
    `${format(ranking.reduce((sum, [, times]) => sum + times, 0))} words, ${format(counts.size)} different\n`,
  );
  for (const [word, times] of ranking.slice(0, 10)) console.log(`${format(times).padStart(12)}  ${word}`);
  console.log(`\nAll ${format(expected.size)} counts match a plain Map's.`);
  console.log(`${threads} threads and a SharedMap: ${shared.toFixed(2)} s`);
  console.log(`1 thread and a Map:        ${alone.toFixed(2)} s (${(alone / shared).toFixed(2)}x as long)`);
}

/** @param {number} number */
function format(number) {
  return number.toLocaleString('en');
}

if (isMainThread) {
  await main(process.argv.slice(2)).catch((error) => {
    console.error(`word-count: ${error.message}`);
    process.exitCode = 1;
  });
} else {
  for (let text = dequeue(); text !== END; text = dequeue()) countShared(text);
}
