import { once } from 'node:events';
import { Worker } from 'node:worker_threads';

/**
 * @param {import('shared-cuckoo').SharedHeap} heap @param {number} size
 * @param {string} entry The main entry of the build that made the heap.
 */
export async function startPool(heap, size, entry = 'shared-cuckoo') {
  const workers = Array.from(
    { length: size },
    () => new Worker(new URL('./worker.js', import.meta.url), { workerData: { handle: heap.handle, entry } }),
  );
  await Promise.all(workers.map((worker) => once(worker, 'message')));
  return {
    close: () => Promise.all(workers.map((worker) => worker.terminate())),
    /**
     * Splits `count` operations among threads, and times them from the first start to the last end.
     * @param {number} threads @param {unknown} target What to work on: see `open` in worker.js.
     * @param {string} loop @param {number} count @param {object} data
     */
    async run(threads, target, loop, count, data) {
      const gate = new Int32Array(new SharedArrayBuffer(4));
      const results = await Promise.all(
        workers.slice(0, threads).map(async (worker, index) => {
          const [from, to] = [index, index + 1].map((part) => Math.round((count * part) / threads));
          worker.postMessage({ target, loop, from, to, data, gate, threads });
          return (await once(worker, 'message'))[0];
        }),
      );
      const times = (/** @type {string} */ name) =>
        results.map((result) => Number(result[name] - results[0].start) / 1e6);
      return {
        answer: results.reduce((sum, { answer }) => sum + answer, 0),
        ms: Math.max(...times('end')) - Math.min(...times('start')),
      };
    },
  };
}
