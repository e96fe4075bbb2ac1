// A child process of other-processes.js: what worker-main.js is for a worker.

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { runInThisContext } from 'node:vm';
import { openHeap } from 'shared-cuckoo/processes';
import { randomInts } from './random.js';
import { signalsIn } from './shared-signals.js';

const [{ name, options, isChecked, source, prelude, seed, data, signalKeys }] = await once(process, 'message');
// The channel then keeps the process alive no more than the heap may. It must not outlive the test either.
process.on('disconnect', () => process.exit(1)).channel.unref();

const sleep = (milliseconds) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);
const load = (specifier) => import(specifier);
const signal = (signals, index) => void Atomics.add(signals, index, 1);

function waitFor(signals, index, value = 1) {
  while (Atomics.load(signals, index) < value) sleep(0.2);
}

for (const [member, key] of Object.entries(signalKeys)) data[member] = signalsIn(options.directory, key);
const module = isChecked ? (await load('shared-cuckoo/checked')).checkedModule : undefined;
const context = { assert, random: randomInts(seed), signal, waitFor, sleep, load, ...data };
context.open = (more) => openHeap(name, { ...options, module, ...more });
if (prelude) await runInThisContext(`(${prelude})`)(context);
context.heap = context.open();
if (data.gate) {
  signal(data.gate, 0);
  waitFor(data.gate, 0, data.racers);
}
process.send({ result: await runInThisContext(`(${source})`)(context) });
