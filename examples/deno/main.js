// deno run --allow-read examples/deno/main.js

import { SharedHeap } from 'shared-cuckoo';

const open = (/** @type {SharedHeap} */ heap) => heap.map('rolls', { key: 'u32', value: 'u32' });

if (typeof WorkerGlobalScope === 'undefined') {
  using heap = SharedHeap.create();
  const run = () =>
    new Promise((resolve, reject) => {
      const worker = new Worker(import.meta.url, { type: 'module' });
      worker.onmessage = () => resolve(worker.terminate());
      worker.onerror = reject;
      worker.postMessage(heap.handle);
    });
  await Promise.all([run(), run()]);
  console.log(`${[...open(heap).values()].reduce((a, b) => a + b)} rolls of ${open(heap).size} faces`);
} else {
  self.onmessage = ({ data }) => {
    {
      // Deno gives no safe notice of a worker's end, so each detaches for itself.
      using heap = SharedHeap.attach(data);
      const rolls = open(heap);
      for (let n = 0; n < 100_000; n++) rolls.add(Math.floor(6 * Math.random()), 1);
    }
    self.postMessage('done');
  };
}
