// Steady churn must hold memory flat, while one worker is idle and one is blocked.

import assert from 'node:assert/strict';
import { setTimeout } from 'node:timers/promises';
import { SharedHeap } from 'shared-cuckoo';
import { newSignals, reached, signal, spawn } from '../support/workers.js';

const types = { key: 'string', value: 'bytes' };

async function worker({ heap, types, role, random, signals, signal, waitFor }) {
  const map = heap.map('m', types);
  const churn = () => {
    const key = `key ${random(50_000)}`;
    if (random(4) === 0) map.delete(key);
    else map.set(key, new Uint8Array(random(2 ** (4 + random(10)))));
  };
  for (let n = 0; n < 200_000; n++) churn();
  signal(signals, 0);
  if (role === 'blocked') waitFor(signals, 1);
  while (!Atomics.load(signals, 1)) {
    if (role === 'busy') churn();
    else await new Promise((resolve) => setTimeout(resolve, 100));
  }
}

export async function churn(seconds) {
  const heap = SharedHeap.create();
  const signals = newSignals();
  const workers = ['busy', 'busy', 'idle', 'blocked'].map((role) => spawn(heap, worker, { types, role, signals }));
  await reached(signals, 0, workers.length);
  const samples = [];
  while (samples.length < 10 * seconds) samples.push((await setTimeout(100)) ?? heap.stats().usedBytes);
  signal(signals, 1);
  await Promise.all(workers.map(({ result }) => result));
  heap.detach();
  const median = (part) => part.sort((a, b) => a - b)[part.length >> 1];
  const quarter = samples.length >> 2;
  const [first, last] = [median(samples.slice(0, quarter)), median(samples.slice(-quarter))];
  assert.ok(last < 1.05 * first, `memory rose from ${first} to ${last} bytes`);
  return { first, last, peak: Math.max(...samples) };
}
