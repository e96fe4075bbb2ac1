// CommonJS, because Piscina requires this file, and Node 20 crashes if a worker is terminated while it
// requires an ES module.

const { SharedHeap } = require('shared-cuckoo');

const CACHE = { key: 'f64', value: 'u32' };

/** One step of the Collatz sequence. @param {number} n */
const next = (n) => (n % 2 === 0 ? n / 2 : 3 * n + 1);

/** @param {{ handle: import('shared-cuckoo').HeapHandle, below: number }} task */
function longestSequence({ handle, below }) {
  // Attaching again is cheap, so the handle can come with every task.
  const cache = SharedHeap.attach(handle).map('steps', CACHE);
  const stepsFrom = (/** @type {number} */ n) =>
    n === 1 ? 0 : cache.getOrInsertComputed(n, () => 1 + stepsFrom(next(n)));
  let best = { start: 1, steps: 0 };
  for (let start = 2; start < below; start++) {
    const steps = stepsFrom(start);
    if (steps > best.steps) best = { start, steps };
  }
  return best;
}

module.exports = Object.assign(longestSequence, { CACHE, next });
