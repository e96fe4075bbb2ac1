import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { SharedHeap } from 'shared-cuckoo';
import { seed } from './random.js';

let started = 0;

/** Counters that a test and its workers share, outside the heap under test. */
export const newSignals = (length = 16) => new Int32Array(new SharedArrayBuffer(4 * length));

/**
 * Runs `task` in a new worker that is attached to `heap`. The task travels as source text, so it
 * can use only its argument: `data`, and what worker-main.js adds.
 */
export function spawn(heap, task, data = {}) {
  const workerData = { handle: heap.handle, source: String(task), seed: seed + ++started, data };
  const worker = new Worker(new URL('./worker-main.js', import.meta.url), { workerData });
  let result;
  worker.on('message', (message) => {
    result = message;
  });
  worker.result = once(worker, 'exit').then(() => result);
  return worker;
}

/** Runs the tasks in workers that all start at the same moment, and returns their results. */
export async function race(heap, tasks, data = {}) {
  const gate = newSignals(1);
  const workers = tasks.map((task, index) => spawn(heap, task, { ...data, index, gate, racers: tasks.length }));
  try {
    return await Promise.all(workers.map((worker) => worker.result));
  } finally {
    await Promise.all(workers.map((worker) => worker.terminate()));
  }
}

export const times = (count, task) => Array(count).fill(task);

/** Resolves once `signals[index]` is at least `value`. */
export async function reached(signals, index, value = 1) {
  while (Atomics.load(signals, index) < value) await new Promise((resolve) => setTimeout(resolve, 1));
}

export function signal(signals, index) {
  Atomics.add(signals, index, 1);
  Atomics.notify(signals, index);
}

/** A new heap, and the means to run tasks on it and to kill them. `processPlace` gives the same with processes. */
export function threadPlace(options) {
  const heap = SharedHeap.create(options);
  return {
    heap,
    newSignals,
    spawn: (task, data) => spawn(heap, task, data),
    kill: (victim) => victim.terminate().then(() => victim.result),
    close: () => heap.detach(),
  };
}
