// Terminates a worker whose own worker holds a mutex: with the argument `web`, web Workers.

import process from 'node:process';
import { isMainThread, Worker as NodeWorker, parentPort } from 'node:worker_threads';
import { SharedHeap } from 'shared-cuckoo';
import { until } from './check.js';

function start(data) {
  const worker = new (data.isWeb ? Worker : NodeWorker)(new URL(import.meta.url));
  worker.postMessage(data);
  return worker;
}

function serve(data) {
  const heap = SharedHeap.attach(data.handle);
  if (!data.isInner) return start({ ...data, isInner: true });
  heap.mutex('mutex').lock();
  const steps = heap.atomic('steps', 'u32');
  setInterval(() => steps.inc(), 1);
}

if (isMainThread) {
  const heap = SharedHeap.create();
  const [isWeb, steps] = [process.argv[2] === 'web', heap.atomic('steps', 'u32')];
  const outer = start({ handle: heap.handle, isWeb });
  await until('the inner worker runs', () => steps.load() > 0);
  outer.terminate();
  await until('the outer worker is recovered', () => heap.stats().threads < 3);
  const report = { threads: heap.stats().threads, isLocked: !heap.mutex('mutex').tryLock() };
  if (report.isLocked) {
    const last = steps.load();
    await until('the inner worker goes on', () => steps.load() > last + 2);
    report.answers = true;
  }
  console.log(JSON.stringify(report));
  process.exit(0);
} else {
  // Which of the two a runtime's worker hears depends on its version.
  let isServing = false;
  const once = (data) => {
    if (!isServing) serve(data);
    isServing = true;
  };
  parentPort?.on('message', once);
  globalThis.onmessage = ({ data }) => once(data);
}
