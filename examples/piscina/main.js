// A pool whose workers share one cache. Aborting a task terminates its worker, wherever it is, and
// the cache needs no help to survive that.

import Piscina from 'piscina';
import { SharedHeap } from 'shared-cuckoo';
import task from './task.cjs';

const { CACHE, next } = task;
const heap = SharedHeap.create();
const cache = heap.map('steps', CACHE);
// `pool.destroy()` does not wait for a worker that an abort is still ending.
const exits = [];
process.on('worker', (worker) => exits.push(new Promise((resolve) => worker.once('exit', resolve))));
const pool = new Piscina({ filename: new URL('./task.cjs', import.meta.url).href, minThreads: 2, maxThreads: 2 });

let aborted = 0;
for (let round = 0; round < 6; round++) {
  // The first task would never end, so it times out in the middle of its writes.
  const [runaway, { value }] = await Promise.allSettled([
    pool.run({ handle: heap.handle, below: Number.POSITIVE_INFINITY }, { signal: AbortSignal.timeout(200) }),
    pool.run({ handle: heap.handle, below: 100_000 }),
  ]);
  if (runaway.status === 'rejected') aborted++;
  console.log(`below 100,000, ${value.start} takes the most steps: ${value.steps}`);
}
await pool.destroy();
await Promise.all(exits);

const wrong = [...cache].filter(([n, steps]) => steps !== (next(n) === 1 ? 0 : cache.get(next(n))) + 1);
console.log(
  `${aborted} tasks aborted; ${cache.size} cached, ${wrong.length} wrong; ${heap.stats().threads} thread left`,
);
