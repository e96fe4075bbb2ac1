// The cache and watching, which rest on each runtime's clocks, timers and asynchronous waits.

import { cache } from 'shared-cuckoo/cache';
import { delay, same } from './check.js';

const open = (heap) => cache(heap, 'cache', { key: 'u32', value: 'json', max: 100 });

export async function cachesOnOneThread({ heap }) {
  const pages = open(heap);
  for (let n = 0; n < 300; n++) pages.set(n, [n], { ttl: n < 299 ? 20 : 60_000 });
  same(await Promise.all([pages.fetch(1000, () => delay(60).then(() => 1)), pages.fetch(1000, () => 2)]), [1, 1]);
  same([pages.size, pages.get(298), pages.get(299)], [2, undefined, [299]]);

  const untilAborted = (_, { signal }) => new Promise((_, reject) => signal.addEventListener('abort', reject));
  const overtaken = pages.fetch(2000, untilAborted);
  const states = [];
  delay(5).then(() => pages.set(2000, 'written', { ttl: 300 }));
  for await (const state of pages.watch(2000)) if (states.push(state) === 3) break;
  same([await overtaken, states], ['written', [undefined, 'written', undefined]]);

  const cell = heap.cell('cell', { value: 'u32' });
  const seen = [];
  for await (const value of cell.watch())
    delay(1).then(() => (seen.push(value) < 3 ? cell.set(seen.length) : cell.destroy()));
  same(seen, [undefined, 1, 2]);
}

/** Wants every key, each for ten minutes. */
export async function fetchAll(heap, keys) {
  const load = (key) => delay(1).then(() => [key, heap.atomic('loads', 'u32').inc()]);
  const pages = open(heap);
  for (let key = 0; key < keys; key++) {
    same((await pages.fetch(key, load, { ttl: 600_000 }))[0], key);
    // No thread's clock is far from the writer's.
    const left = pages.getRemainingTTL(key);
    same(left > 480_000 && left <= 600_000, true);
  }
}

/** Answers each even number with the next one, or each odd one. */
export async function rally(heap, parity) {
  const ball = heap.cell('ball', { value: 'u32' });
  for await (const seen of ball.watch()) {
    const value = seen ?? 0;
    if (value === 200) return;
    if (value % 2 === parity) ball.set(value + 1);
  }
}
