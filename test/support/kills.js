// Terminates real workers, or kills real processes, in mid-write, and checks what they leave. For the tests and `npm run stress`.

import assert from 'node:assert/strict';
import { checkedModule, verify } from 'shared-cuckoo/checked';
import { Layout } from '../../dist/assembly/abi.js';
import { randomInts } from './random.js';
import { reached, signal, threadPlace } from './workers.js';

const [STARTED, RETURNED, THREAD_ID, STOP] = [0, 1, 2, 3];
const LAYOUTS = [
  { key: 'u32', value: 'u32' },
  { key: 'string', value: 'json' },
  { key: 'f64', value: 'f64' },
];
/** Write number n sets key n % SPAN to n or, on every other lap, deletes it: so tables grow and shrink. */
const SPAN = 30_000;

function victim({ heap, types, span, first, signals, signal }) {
  const map = heap.map(types.key, types);
  const keyOf = types.key === 'string' ? String : Number;
  const refs = heap.refMap('refs', { key: 'u32', value: 'string', init: String });
  const mutex = heap.mutex('mutex');
  signals[2] = heap.threadId;
  refs.ref(0);
  signal(signals, 0);
  for (let n = first; ; n++) {
    if (Math.floor(n / span) % 2) map.delete(keyOf(n % span));
    else map.set(keyOf(n % span), n);
    Atomics.store(signals, 1, n + 1);
    if (n % 16 === 0) mutex.withLock(() => refs.ref(1 + (n % 5)).unref());
  }
}

/** Shares the victims' segments, locks and entries throughout, on keys of its own. */
function bystander({ heap, layouts, span, random, assert, signals }) {
  const refs = heap.refMap('refs', { key: 'u32', value: 'string', init: String });
  const maps = layouts.map((types) => [
    heap.map(types.key, types),
    types.key === 'string' ? String : Number,
    new Map(),
  ]);
  let operations = 0;
  for (; !Atomics.load(signals, 3); operations++) {
    const [map, keyOf, model] = maps[random(maps.length)];
    const key = keyOf(span + random(500));
    assert.equal(map.get(key), model.get(key));
    if (random(2)) model.set(key, map.set(key, operations).get(key));
    else assert.equal(map.delete(key), model.delete(key));
    if (operations % 64 === 0) heap.mutex('mutex').withLock(() => refs.ref(1 + random(5)).unref());
  }
  return operations;
}

/** The value of a key after the first `writes` writes. */
function valueAfter(writes, key) {
  const last = writes - 1 - ((writes - 1 - key + SPAN) % SPAN);
  return last < 0 || Math.floor(last / SPAN) % 2 ? undefined : last;
}

/** Whether the thread stopped with a segment's lock noted in its journal. Its slot starts with two pins. */
function wasMidWrite(heap, threadId) {
  const slot = Layout.HeaderBytes + ((threadId - 1) % 1024) * Layout.ThreadSlotBytes;
  return new Uint32Array(heap.handle.memory.buffer, slot + 16, 2)[1] !== 0;
}

export async function killWorkers({ build, kills, seed, progress, makePlace = threadPlace }) {
  const module = build === 'checked' ? checkedModule : undefined;
  // Four slots: if recovery did not free them, they would soon run out.
  const place = makePlace({ module, maxBytes: 2 ** 28, maxThreads: 4, lockTimeout: 60_000 });
  const { heap, newSignals, spawn } = place;
  const random = randomInts(seed);
  const refs = heap.refMap('refs', { key: 'u32', value: 'string', init: String });
  const shared = newSignals();
  const other = spawn(bystander, { layouts: LAYOUTS, span: SPAN, signals: shared });
  const written = LAYOUTS.map(() => 0);
  let midWrite = 0;
  try {
    for (let kill = 0; kill < kills; kill++) {
      const which = kill % LAYOUTS.length;
      const types = LAYOUTS[which];
      const signals = newSignals();
      signals[RETURNED] = written[which];
      const worker = spawn(victim, { types, span: SPAN, first: written[which], signals });
      await Promise.race([reached(signals, STARTED), worker.result, other.result]);
      await Promise.race([reached(signals, RETURNED, written[which] + 1 + random(SPAN / 2)), worker.result]);
      // Recovery precedes every listener, and clears the journal.
      const { emit } = worker;
      worker.emit = (event, ...args) => {
        if (event === 'exit' && wasMidWrite(heap, signals[THREAD_ID])) midWrite++;
        return emit.call(worker, event, ...args);
      };
      await place.kill(worker, () => signals[THREAD_ID]);

      assert.equal(heap.recover(signals[THREAD_ID]), false, 'recovery had already happened');
      assert.equal(refs.tryRef(0), undefined, 'the reference was released');
      const map = heap.map(types.key, types);
      const keyOf = types.key === 'string' ? String : Number;
      let writes = signals[RETURNED];
      if (map.get(keyOf(writes % SPAN)) === valueAfter(writes + 1, writes % SPAN)) writes++;
      const found = new Map([...map].filter(([key]) => Number(key) < SPAN));
      for (let key = 0; key < SPAN; key++) {
        if (found.get(keyOf(key)) !== valueAfter(writes, key)) assert.fail(`kill ${kill}: key ${key} is wrong`);
      }
      written[which] = writes;
      progress?.(kill + 1);
    }
  } finally {
    signal(shared, STOP);
  }
  assert.ok((await other.result) > 0);
  heap.rcu.barrier();
  for (const types of LAYOUTS) assert.equal(heap.map(types.key, types).size, [...heap.map(types.key, types)].length);
  assert.equal(refs.size, 0);
  const verifiedLeak = module && verify(heap).leakedBytes;
  for (const object of [refs, heap.mutex('mutex'), ...LAYOUTS.map((types) => heap.map(types.key, types))])
    object.destroy();
  heap.rcu.barrier();
  const { usedBytes: leakedBytes, threads } = heap.stats();
  assert.equal(leakedBytes, verifiedLeak ?? leakedBytes);
  assert.ok(leakedBytes <= kills * 28 * 1024, 'at most one block is lost with each thread');
  assert.equal(threads, 1);
  await place.close();
  return { midWrite, leakedBytes };
}
