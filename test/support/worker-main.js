import assert from 'node:assert/strict';
import { runInThisContext } from 'node:vm';
import { parentPort, workerData } from 'node:worker_threads';
import { SharedHeap } from 'shared-cuckoo';
import { randomInts } from './random.js';
import { signal } from './workers.js';

const { handle, source, seed, data } = workerData;

/** Blocks until `signals[index]` is at least `value`. */
function waitFor(signals, index, value = 1) {
  for (let seen = Atomics.load(signals, index); seen < value; seen = Atomics.load(signals, index)) {
    Atomics.wait(signals, index, seen);
  }
}

const sleep = (milliseconds) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);
const load = (specifier) => import(specifier);

const heap = SharedHeap.attach(handle);
if (data.gate) {
  signal(data.gate, 0);
  waitFor(data.gate, 0, data.racers);
}
const task = runInThisContext(`(${source})`);
parentPort.postMessage(await task({ heap, assert, random: randomInts(seed), signal, waitFor, sleep, load, ...data }));
