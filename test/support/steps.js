// Deterministic interleaving. The checked core calls a hook before each ordered access to shared
// memory. Several of its instances in one real thread act as threads, and the hook runs one of them
// in the middle of another's call.

import { SharedHeap } from 'shared-cuckoo';
import { checkedModule } from 'shared-cuckoo/checked';
import { afterEach } from 'vitest';
import { Layout } from '../../dist/assembly/abi.js';
import { probes } from '../../dist/bindings/core/wasm/host.js';
import { internals } from '../../dist/bindings/heap/internals.js';
import { randomInts, seed } from './random.js';

export const coreOf = (heap) => internals.get(heap).core;

// A detached heap's memory can be collected only after the event loop has turned.
afterEach(() => new Promise((resolve) => setTimeout(resolve, 5)));

let threadsMade = 0;

/** Another instance of the core on the same memory, with a slot of its own. */
export const anotherThread = (heap, module = heap.handle.module) =>
  SharedHeap.attach({ ...heap.handle, module, id: `simulated ${threadsMade++}` });

/** Runs `body` with threads on a new heap, the same in every call, and detaches them afterwards. */
export function withThreads(count, body, options = {}) {
  const random = randomInts(seed);
  probes.seed = () => (BigInt(random()) << 32n) | BigInt(random());
  // A thread that is paused inside the hook cannot go on, so there is no point in waiting for it.
  const first = SharedHeap.create({
    module: checkedModule,
    maxBytes: 2 ** 21,
    maxThreads: 8,
    lockTimeout: 0,
    ...options,
  });
  const threads = [first, ...Array.from({ length: count - 1 }, () => anotherThread(first))];
  try {
    return body(...threads);
  } finally {
    for (const thread of threads) {
      stop(thread);
      thread.detach();
    }
    // A stopped thread's detach cannot wake its own listener, which would keep the memory for ever.
    Atomics.notify(new Int32Array(coreOf(first).memory.buffer), Layout.MembershipChanges / 4);
  }
}

/** Runs `action`, calling `between(step, address)` before each of its steps. Returns its result. */
export function stepping(action, between) {
  const outer = probes.step;
  let steps = 0;
  const hook = (address) => {
    probes.step = undefined;
    between(steps++, address >>> 0);
    probes.step = hook;
  };
  probes.step = hook;
  try {
    return action();
  } finally {
    probes.step = outer;
  }
}

const KILLED = Symbol('killed');

/** From now on the thread's calls do nothing, as its `catch` and `finally` blocks would never have run. */
function stop(thread) {
  const core = coreOf(thread);
  core.abandon = core.repairSoon = core.alertWatchers = () => {};
  core.wasm = core.repairing = core.bare = new Proxy({}, { get: () => () => 0 });
}

/** Kills `thread` before step number `at` of `action`. False if the action ended before that. */
export function killAt(at, thread, action) {
  let killed = false;
  try {
    stepping(action, (step) => {
      if (step < at) return;
      killed = true;
      stop(thread);
      throw KILLED;
    });
  } catch (error) {
    if (error !== KILLED) throw error;
  }
  return killed;
}

const OVERFLOW = new RangeError('Maximum call stack size exceeded');

/** Throws out of the core before step number `at` of `action`, as a stack overflow does. False if the action ended first. */
export function overflowAt(at, action) {
  try {
    stepping(action, (step) => {
      if (step === at) throw OVERFLOW;
    });
    return false;
  } catch (error) {
    if (error !== OVERFLOW) throw error;
    return true;
  }
}

/** Calls `trial(0)`, `trial(1)` and so on while it returns true, and returns how often it did. */
export function forEachStep(trial) {
  for (let step = 0; ; step++) {
    try {
      if (!trial(step)) return step;
    } catch (error) {
      error.message = `At step ${step}: ${error.message}`;
      throw error;
    }
  }
}
