import { expect, test } from 'vitest';
import { codeOf, newHeap, thrownBy } from '../support/heaps.js';
import { newSignals, race, reached, signal, spawn } from '../support/workers.js';

const tick = (milliseconds = 0) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** A worker that stays in a read section, after an inner one has ended, until `leave`. */
async function startReader(heap) {
  const signals = newSignals();
  const worker = spawn(
    heap,
    ({ heap, signals, signal, waitFor }) => {
      signals[2] = heap.threadId;
      heap.rcu.read(() => {
        heap.rcu.read(() => heap.map('other', { key: 'u32', value: 'u32' }).set(1, 1).get(1));
        signal(signals, 0);
        waitFor(signals, 1);
      });
      signal(signals, 3);
      waitFor(signals, 4);
    },
    { signals },
  );
  await reached(signals, 0);
  return {
    threadId: signals[2],
    leave: () => signal(signals, 1) ?? reached(signals, 3),
    end: () => signal(signals, 1) ?? signal(signals, 4) ?? worker.result,
  };
}

test('callbacks wait for earlier readers alone, and run once, in order', async () => {
  const heap = newHeap();
  const ran = [];
  const early = await startReader(heap);
  for (const n of [1, 2, 3]) heap.rcu.postpone(() => ran.push(n));
  const late = await startReader(heap);
  heap.rcu.postpone(() => ran.push(4));
  await tick(30);
  expect(ran).toEqual([]);
  await early.leave();
  await expect.poll(() => ran, { timeout: 60_000 }).toEqual([1, 2, 3]);
  await late.leave();
  heap.rcu.barrier();
  await tick(20);
  expect(ran).toEqual([1, 2, 3, 4]);
  await Promise.all([early.end(), late.end()]);
});

test('synchronize waits for a reader, names it on a timeout, and is not delayed by an idle thread', async () => {
  const heap = newHeap('release', { lockTimeout: 60_000 });
  const reader = await startReader(heap);
  expect(thrownBy(() => heap.rcu.synchronize({ timeout: 20 }))).toMatchObject({
    code: 'ERR_LOCK_TIMEOUT',
    holder: reader.threadId,
  });
  const waiting = heap.rcu.synchronizeAsync().then(() => 'passed');
  expect(await Promise.race([waiting, tick(30)])).toBeUndefined();
  await reader.leave();
  expect(await waiting).toBe('passed');
  heap.rcu.synchronize({ timeout: 0 });
  await reader.end();
});

test('a waiter sleeps', async () => {
  const heap = newHeap();
  const reader = await startReader(heap);
  const wait = Atomics.wait;
  let slept = 0;
  Atomics.wait = (...args) => {
    slept += args[3];
    return wait(...args);
  };
  try {
    expect(codeOf(() => heap.rcu.synchronize({ timeout: 500 }))).toBe('ERR_LOCK_TIMEOUT');
  } finally {
    Atomics.wait = wait;
  }
  expect(slept).toBeGreaterThan(0);
  await reader.end();
});

test('memory waits for a reader, and barrier frees what any thread has retired', async () => {
  const heap = newHeap();
  const types = { key: 'u32', value: 'string' };
  const map = heap.map('m', types);
  const reader = await startReader(heap);
  const before = heap.stats().usedBytes;
  await spawn(
    heap,
    ({ heap, types }) => {
      for (let n = 0; n < 1000; n++) heap.map('m', types).set(1, 'x'.repeat(1000)).delete(1);
    },
    { types },
  ).result;
  expect(heap.stats().retiredBytes).toBeGreaterThan(1_000_000);
  await reader.leave();
  heap.rcu.barrier();
  expect([heap.stats(), map.size]).toMatchObject([{ usedBytes: before, retiredBytes: 0 }, 0]);
  await reader.end();
});

test('synchronising inside a read section is ERR_DEADLOCK', async () => {
  const { rcu } = newHeap();
  expect(rcu.read(() => [() => rcu.synchronize(), () => rcu.barrier()].map(codeOf))).toEqual([
    'ERR_DEADLOCK',
    'ERR_DEADLOCK',
  ]);
  await expect(rcu.read(() => [rcu.synchronizeAsync()])[0]).rejects.toMatchObject({ code: 'ERR_DEADLOCK' });
});

test('a section ends when its callback throws, and cannot span a promise', () => {
  const { rcu } = newHeap();
  expect(() => rcu.read(() => JSON.parse('{'))).toThrow(SyntaxError);
  expect(() => rcu.read(async () => {})).toThrow('cannot span');
  rcu.synchronize({ timeout: 0 });
});

test('a callback that throws does not lose the others, and detach runs those that are left', () => {
  const heap = newHeap();
  const ran = [];
  heap.rcu.postpone(() => JSON.parse('{'));
  heap.rcu.postpone(() => ran.push('second'));
  expect(() => heap.rcu.barrier()).toThrow(SyntaxError);
  heap.detach();
  expect(ran).toEqual(['second']);
});

test('readers never see a buffer that the writer has taken back', async () => {
  const heap = newHeap();
  const writer = ({ heap, buffers, signals, signal }) => {
    const current = heap.atomic('current', 'u32');
    for (let n = 1; n < 2000 || Atomics.load(signals, 1) < 100_000; n++) {
      buffers[n % 2] = 0;
      const old = current.exchange(n % 2);
      heap.rcu.synchronize();
      buffers[old] = -1;
    }
    signal(signals, 0);
  };
  const reader = ({ heap, buffers, signals }) => {
    const current = heap.atomic('current', 'u32');
    let stale = 0;
    for (; !Atomics.load(signals, 0); Atomics.add(signals, 1, 1))
      stale -= heap.rcu.read(() => Atomics.load(buffers, current.load()));
    return stale;
  };
  expect((await race(heap, [writer, reader], { buffers: newSignals(), signals: newSignals() }))[1]).toBe(0);
});

test('a cell publishes whole values, and loses no update', async () => {
  const heap = newHeap();
  const cell = heap.cell('c', { value: 'json' });
  expect(cell.get()).toBeUndefined();
  cell.set({ up: 0, down: 0 });
  const task = ({ heap, assert }) => {
    const cell = heap.cell('c', { value: 'json' });
    for (let n = 0; n < 5000; n++) {
      cell.update(({ up, down }) => ({ up: up + 1, down: down - 1 }));
      const { up, down } = cell.get();
      assert.equal(up + down, 0);
    }
  };
  await race(heap, [task, task, task]);
  expect(cell.get()).toEqual({ up: 15_000, down: -15_000 });
  expect(() => cell.set(undefined)).toThrow('cell "c": the json value');
  cell.destroy();
  expect(codeOf(() => cell.get())).toBe('ERR_CLOSED');
});
