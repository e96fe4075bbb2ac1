// In a page: what happens in a worker's first moments, before it has its Web Lock.

import { SharedHeap } from 'shared-cuckoo';
import { delay, until } from './check.js';

const start = (file) => new Worker(`./${file}`, { type: 'module' });
const nextMessage = (target) => new Promise((resolve) => Object.assign(target, { onmessage: resolve }));
const heldLocks = async () => (await navigator.locks.query()).held.map(({ name }) => name);

/** Sends numbers to a worker that is still starting, the last with a port, and returns what it saw. */
export async function sendEarly(file, count) {
  const [worker, { port1, port2 }] = [start(file), new MessageChannel()];
  for (let n = 0; n < count; n++) {
    worker.postMessage(n, n === count - 1 ? [port2] : []);
    if (n % 10 === 9) await delay(0);
  }
  await nextMessage(port1);
  worker.postMessage('report');
  return (await nextMessage(worker)).data;
}

async function startRestless() {
  const heap = SharedHeap.create({ lockTimeout: 30_000 });
  const [worker, steps] = [start('restless.js'), heap.atomic('steps', 'u32')];
  worker.postMessage(heap.handle);
  await until('it is busy', () => steps.load() > 0);
  // Room for a wrong recovery: the page looks for signs of life several times meanwhile.
  await delay(500);
  return { heap, worker, steps, mutex: heap.mutex('mutex') };
}

export async function killRestless() {
  const { heap, worker, steps, mutex } = await startRestless();
  const threadsBefore = heap.stats().threads;
  worker.terminate();
  const { ownerDied } = await mutex.lockAsync();
  const last = steps.load();
  await delay(200);
  return { threadsBefore, ownerDied, ranOn: steps.load() !== last };
}

export async function calmRestless() {
  const before = await heldLocks();
  const { heap, worker, mutex } = await startRestless();
  heap.atomic('calm', 'bool').store(true);
  while ((await heldLocks()).every((name) => before.includes(name))) await delay(5);
  await delay(500);
  const [threads, isLocked] = [heap.stats().threads, !mutex.tryLock()];
  worker.terminate();
  return { threads, isLocked, ownerDied: (await mutex.lockAsync()).ownerDied };
}
