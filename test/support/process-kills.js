// Processes that all use one kept heap are killed at any moment: as they start, open, write and recover each other,
// and now and then all at once. Nobody else has the heap open. For the tests and `npm run stress`.

import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { checkedModule, verify } from 'shared-cuckoo/checked';
import { Processes } from './other-processes.js';
import { randomInts } from './random.js';
import { reached } from './workers.js';

const PROCESSES = 3;
const [OPENING, ACKNOWLEDGED] = [0, 1];
const COUNTS = { key: 'string', value: 'f64' };

/** In the checked build, has the process kill itself at some step of the core's, soon after it has begun to open. */
async function prelude({ load, signals, signal, steps }) {
  const { probes } = await load('../../dist/bindings/core/wasm/host.js');
  let left = steps;
  if (steps > 0) probes.step = () => --left === 0 && process.kill(process.pid, 'SIGKILL');
  signal(signals, 0);
}

/** Signal 1 counts the adds that have returned. The mutex guards two numbers that are equal whenever it is free. */
async function user({ heap, load, types, signals, signal, random, assert }) {
  const counts = heap.map('counts', types);
  const texts = heap.map('texts', { key: 'u32', value: 'string' });
  const refs = heap.refMap('refs', { key: 'u32', value: 'string', init: String });
  const pages = (await load('shared-cuckoo/cache')).cache(heap, 'pages', {
    key: 'u32',
    value: 'string',
    max: 200,
    ttl: 20,
  });
  const [mutex, left, right] = [heap.mutex('mutex'), heap.atomic('left', 'u32'), heap.atomic('right', 'u32')];
  for (;;) {
    const key = random(3000);
    counts.add(`${key}`, 1);
    signal(signals, 1);
    assert.equal(texts.get(key)?.trim() ?? `${key}`, `${key}`);
    if (random(2)) texts.set(key, `${key}`.padEnd(random(300)));
    else texts.delete(key);
    if (random(8) > 0) continue;
    mutex.withLock(({ ownerDied }) => {
      if (ownerDied) right.store(left.load());
      assert.equal(left.inc(), right.inc());
    });
    heap.rcu.read(() => refs.ref(key % 5).unref());
    assert.equal(await pages.fetch(key % 400, String), `${key % 400}`);
    // Only from its event loop does a thread recover the dead that hold nobody up, and newcomers need their slots.
    if (random(32) === 0) await new Promise(setImmediate);
  }
}

export async function killProcesses({ build, kills, seed, progress }) {
  const module = build === 'checked' ? checkedModule : undefined;
  // No slot to spare, so the dead often have them all.
  const processes = new Processes({ module, keep: true, maxBytes: 2 ** 24 + kills * 2 ** 13, maxThreads: PROCESSES });
  const random = randomInts(seed);
  const all = [];
  const start = () => {
    const signals = processes.newSignals();
    const steps = module && random(2) ? 1 + random(2 ** (4 + random(14))) : 0;
    const child = processes.spawn(user, { types: COUNTS, signals, steps }, { prelude });
    progress?.(all.length + 1);
    return all[all.push({ child, signals }) - 1];
  };
  /** In its opening, which takes some tens of milliseconds, or later. */
  const awaitMoment = async ({ child, signals }) => {
    await Promise.race([reached(signals, OPENING), child.result]);
    if (random(2)) await sleep(random(60));
    else
      for (const most = 1 + random(3000); signals[ACKNOWLEDGED] < most && child.signalCode === null; )
        await Promise.race([sleep(1), child.result]);
  };
  let checks = 0;
  try {
    while (all.length < kills) {
      const running = Array.from({ length: PROCESSES }, start);
      for (let singles = random(8); singles > 0; singles--) {
        const index = random(PROCESSES);
        await awaitMoment(running[index]);
        await running[index].child.terminate();
        running[index] = start();
      }
      await awaitMoment(running[random(PROCESSES)]);
      await Promise.all(running.map(({ child }) => child.terminate()));
      // Otherwise it is the next of the victims that finds the heap as the kills have left it.
      if (random(2) && all.length < kills) continue;
      const heap = processes.open();
      const added = [...heap.map('counts', COUNTS).values()].reduce((sum, count) => sum + count, 0);
      const acknowledged = all.reduce((sum, { signals }) => sum + signals[ACKNOWLEDGED], 0);
      assert.ok(added >= acknowledged && added <= acknowledged + all.length, `${added} of ${acknowledged} adds`);
      assert.deepEqual(
        [heap.stats().threads, heap.refMap('refs', { key: 'u32', value: 'string', init: String }).size],
        [1, 0],
      );
      if (module) verify(heap);
      heap.detach();
      checks++;
    }
    assert.deepEqual(all.map(({ child }) => child.errors).filter(Boolean), []);
    return { kills: all.length, whileOpening: all.filter(({ signals }) => signals[ACKNOWLEDGED] === 0).length, checks };
  } finally {
    await processes.close();
  }
}
