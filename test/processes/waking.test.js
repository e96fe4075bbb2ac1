// Waits end because of a notify from another process, and not by looking again.

import { checkedModule } from 'shared-cuckoo/checked';
import { describe, expect, test } from 'vitest';
import { slotIndexOf } from '../../dist/bindings/processes/waits.js';
import { untilThreads } from '../support/other-processes.js';
import { until } from '../support/processes.js';
import { anotherThread, coreOf, forEachStep, overflowAt, stepping } from '../support/steps.js';
import { reached, times } from '../support/workers.js';
import { isBlocked, NUMBERS, newProcesses } from './support.js';

const BYTES = { key: 'u32', value: 'bytes' };
/** An atomic in a RefMap's value. Its waits never look again by themselves. */
const wordIn = (heap, type = 'i32') =>
  heap
    .refMap('words', { ...BYTES, init: () => new Uint8Array(16_384) })
    .ref(0)
    .atomic(type);

describe.each(['wait', 'waitAsync'])('%s', (method) => {
  const waiter = async ({ heap, types, method, type, signals, signal }) => {
    const word = heap
      .refMap('words', { ...types, init: () => new Uint8Array(16_384) })
      .ref(0)
      .atomic(type);
    const result = await word[method](type === 'u64' ? 0n : 0);
    signal(signals, 0);
    return result;
  };

  test.each(['i32', 'u64'])('on an unchanged %s ends for exactly as many waiters as a notify says', async (type) => {
    const { open, spawn, newSignals } = newProcesses();
    const [word, signals] = [wordIn(open(), type), newSignals()];
    const results = times(3, waiter).map((task) => spawn(task, { types: BYTES, method, type, signals }).result);
    for (let woken = 1; woken <= 3; woken++) {
      expect(await until(() => word.notify(1))).toBe(1);
      await reached(signals, 0, woken);
      expect(signals[0]).toBe(woken);
    }
    expect([await Promise.all(results), word.notify()]).toEqual([['ok', 'ok', 'ok'], 0]);
  });

  test('times out, sees a changed value, and leaves no waiter behind', async () => {
    const word = wordIn(newProcesses().open());
    expect([await word[method](0, 45), await word[method](0, 0), await word[method](1), word.notify()]).toEqual([
      'timed-out',
      'timed-out',
      'not-equal',
      0,
    ]);
  });

  test('loses no notify between two processes that answer each other', async () => {
    const player = async ({ heap, types, method, index }) => {
      const ball = heap
        .refMap('words', { ...types, init: () => new Uint8Array(16_384) })
        .ref(0)
        .atomic('i32');
      let played = 0;
      for (let seen = ball.load(); seen < 20_000; seen = ball.load()) {
        if (seen % 2 !== index) await ball[method](seen);
        else ball.notify(1, ball.inc(), played++);
      }
      return played;
    };
    const { open, race } = newProcesses();
    wordIn(open());
    expect(await race([player, player], { types: BYTES, method })).toEqual([10_000, 10_000]);
  });
});

test('a thread’s waits on one word end oldest first, and those on more words than its table holds all end', async () => {
  const heap = newProcesses().open();
  const ref = heap.refMap('words', { ...BYTES, init: () => new Uint8Array(16_384) }).ref(0);
  const words = Array.from({ length: 4096 }, (_, n) => ref.atomic('i32', 4 * n));
  const ended = [];
  const first = [0, 1, 2].map((n) => words[0].waitAsync(0).then(() => ended.push(n)));
  expect(words[0].notify(2)).toBe(2);
  await first[1];
  expect(ended).toEqual([0, 1]);
  const all = words.map((word) => word.waitAsync(0));
  for (const word of words) word.notify();
  expect(new Set(await Promise.all(all))).toEqual(new Set(['ok']));
  expect(words.reduce((sum, word) => sum + word.notify(), 0)).toBe(0);
});

test('a killed process’s waits are not inherited by its slot’s next owner', async () => {
  const { open, spawn } = newProcesses({ module: checkedModule });
  const heap = open();
  const word = heap.atomic('word', 'i32');
  const victim = spawn(({ heap }) => {
    heap.atomic('word', 'i32').waitAsync(0);
    heap.atomic('word', 'i32').wait(0);
  });
  await until(() => isBlocked(heap, 1));
  await victim.terminate();
  await untilThreads(heap, 1);
  const owner = anotherThread(heap);
  expect([slotIndexOf(owner.threadId), word.notify()]).toEqual([1, 0]);
  owner.detach();
});

test('a store and its notify at any step of beginning to wait are not missed', async () => {
  const heap = newProcesses({ module: checkedModule }).open();
  const other = anotherThread(heap);
  const [ours, theirs] = [heap, other].map((thread) => wordIn(thread));
  for (const method of ['wait', 'waitAsync']) {
    const [waits, unmet] = [[], []];
    const steps = forEachStep((at) => {
      let met = false;
      const write = (step) => {
        if (step === at) met = theirs.notify(Number.POSITIVE_INFINITY, theirs.inc()) >= 0;
      };
      const seen = ours.load();
      const wait = stepping(() => ours[method](seen, 50), write);
      // A write that came after the wait had ended does not count.
      (met ? waits : unmet).push(wait);
      return met;
    });
    const results = await Promise.all(waits);
    await Promise.all(unmet);
    expect([steps > 2, results.slice(0, method === 'wait' ? 3 : steps).includes('timed-out')]).toEqual([true, false]);
  }
  other.detach();
});

test('a watcher hears of a write that a stack overflow has cut short in a thread that stays busy', async () => {
  const heap = newProcesses({ module: checkedModule }).open();
  const writer = anotherThread(heap);
  const [map, theirs] = [heap, writer].map((thread) => thread.map('m', NUMBERS).set(1, 1));
  const watcher = map.watch(1);
  await watcher.next();
  const next = watcher.next();
  await until(() => coreOf(heap).sleepers.size > 0);
  // As if its task never ended.
  coreOf(writer).alertWatchers = () => {};
  forEachStep((step) => overflowAt(step, () => theirs.set(1, 2)) && map.get(1) === 1);
  expect((await next).value).toBe(2);
  writer.detach();
});
