// The protocol behind a browser worker's heartbeat. test/runtimes kills real workers that have one.

import { afterEach, beforeEach, expect, test, vi } from 'vitest';

vi.stubGlobal('navigator', { userAgent: 'Chrome/1' });
// Before the import, or the library would keep the real timers for its own use.
vi.useFakeTimers();
const { SharedHeap } = await import('shared-cuckoo');
const { objectsOf } = await import('../../dist/bindings/heap/internals.js');
const { losesHeartbeat, startHeartbeat } = await import('../../dist/bindings/recovery/heartbeat.js');

const coreOf = (heap) => objectsOf('test', heap).core;
const DAY_MS = 86_400_000;

beforeEach(() => vi.useFakeTimers());
afterEach(() => {
  vi.useRealTimers();
  vi.restoreAllMocks();
});

/** A thread with a heartbeat, `die`, which drops its waiters as an engine does, and the observers' answers. */
function examine(observers = 1) {
  const heap = SharedHeap.create({ maxBytes: 2 ** 20 });
  const core = coreOf(heap);
  const waitAsync = vi.spyOn(Atomics, 'waitAsync');
  const stop = startHeartbeat(core);
  const [word] = waitAsync.mock.calls[0];
  const answers = [];
  for (let n = 0; n < observers; n++)
    losesHeartbeat(core, core.threadId, () => true).then((isDead) => answers.push(isDead));
  return { heap, stop, answers, die: () => Atomics.notify(word, 0) };
}

test('a death is seen after a month, however many threads have been looking', async () => {
  const { answers, die } = examine(8);
  await vi.advanceTimersByTimeAsync(30 * DAY_MS);
  expect(answers).toEqual([]);
  die();
  await vi.advanceTimersByTimeAsync(DAY_MS);
  expect(answers[0]).toBe(true);
});

test('running out of beats is no death', async () => {
  const { answers } = examine();
  await vi.runAllTimersAsync();
  expect(answers).toEqual([false]);
});

test('a heartbeat that is stopped between a claim and its wake is no death', async () => {
  const { stop, answers } = examine();
  const notify = vi.spyOn(Atomics, 'notify').mockImplementationOnce((...args) => stop() ?? Atomics.notify(...args));
  await vi.advanceTimersByTimeAsync(1000);
  expect([notify.mock.calls.length, answers]).toEqual([3, []]);
});

test('the core leaves a thread’s heartbeat alone', async () => {
  const { heap, answers, die } = examine();
  const map = heap.map('m', { key: 'string', value: 'string' });
  for (let n = 0; n < 5000; n++) map.set(`${n % 700}`, 'x'.repeat(n % 300)).delete(`${n % 900}`);
  heap.mutex('x').withLock(() =>
    heap
      .refMap('r', { key: 'u32', value: 'u32', init: () => 1 })
      .ref(1)
      .unref(),
  );
  map.destroy();
  heap.rcu.barrier();
  die();
  await vi.advanceTimersByTimeAsync(1000);
  expect(answers).toEqual([true]);
});
