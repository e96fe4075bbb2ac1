// Four workers need the same expensive table. Whoever asks first builds it, all read it in place,
// and whoever leaves last tears it down.

import { once } from 'node:events';
import { isMainThread, Worker, workerData } from 'node:worker_threads';
import { SharedHeap } from 'shared-cuckoo';

const heap = isMainThread ? SharedHeap.create() : SharedHeap.attach(workerData);

/** One byte for each number below `limit`: 1 if it is composite. @param {number} limit */
function sieve(limit) {
  console.log(`thread ${heap.threadId} builds the sieve`);
  const composite = new Uint8Array(limit).fill(1, 0, 2);
  for (let n = 2; n * n < limit; n++) {
    if (!composite[n]) for (let multiple = n * n; multiple < limit; multiple += n) composite[multiple] = 1;
  }
  return composite;
}

const sieves = heap.refMap('sieves', {
  key: 'u32',
  value: 'bytes',
  init: sieve,
  uninit: () => console.log(`thread ${heap.threadId} tears it down`),
});
const nextPart = heap.atomic('next part', 'u32');
const primes = heap.atomic('primes', 'u32');
const PART = 5_000_000;

if (isMainThread) {
  const workers = Array.from({ length: 4 }, () => new Worker(new URL(import.meta.url), { workerData: heap.handle }));
  // This reference spans the job, so that the table outlives a worker that finishes before the next one starts.
  const table = await sieves.refAsync(4 * PART);
  await Promise.all(workers.map((worker) => once(worker, 'exit')));
  table.unref();
  console.log(`${primes.load()} primes below ${4 * PART}`);
} else {
  const table = sieves.ref(4 * PART); // with Node 24: using table = …
  try {
    const start = nextPart.inc() * PART;
    const part = table.view().subarray(start, start + PART);
    primes.add(part.reduce((count, composite) => count + 1 - composite, 0));
  } finally {
    table.unref();
  }
}
