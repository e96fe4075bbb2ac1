// A call that a stack overflow has cut short is ended by its own thread, by another, or by both at once.

import { verify } from 'shared-cuckoo/checked';
import { describe, expect, test } from 'vitest';
import { Layout } from '../../dist/assembly/abi.js';
import { coreOf, forEachStep, killAt, overflowAt, stepping, withThreads } from '../support/steps.js';
import { exampleOf, LAYOUTS, Subject } from '../support/writes.js';

const types = LAYOUTS[3];

test.each([
  ['get', (map) => map.get('a')],
  ['has', (map) => map.has('b')],
  ['size', (map) => map.size],
  ['stats', (map) => map.stats()],
  ['iteration', (map) => [...map]],
  ['compareAndSet', (map) => map.compareAndSet('a', 5, 6)],
  ['getMany of numbers', (_, numbers) => numbers.getMany([1, 2])],
  ['get of a number', (_, numbers) => numbers.get(1)],
])('an overflow at any step of %s holds up no freeing', (_, read) => {
  const steps = forEachStep((step) =>
    withThreads(2, (reader, other) => {
      const map = reader.map('m', types).set('a', 1);
      const numbers = reader.map('n', LAYOUTS[0]).set(1, 1);
      if (!overflowAt(step, () => read(map, numbers))) return false;
      other.map('m', types).set('a', 2);
      other.rcu.barrier();
      expect([other.stats().retiredBytes, map.get('a')]).toEqual([0, 2]);
      return true;
    }),
  );
  expect(steps).toBeGreaterThan(3);
});

test('a record that an overflow left staged never becomes another key’s', () => {
  forEachStep((step) =>
    withThreads(1, (thread) => {
      const [json, counts] = [thread.map('m', types), thread.map('c', LAYOUTS[2])];
      if (!overflowAt(step, () => json.set('first', [1]))) return false;
      expect([...counts.set('second', 2)]).toEqual([['second', 2]]);
      return true;
    }),
  );
});

describe('while another thread ends an abandoned split', () => {
  /** Runs `trial(step, writer, helper, help)` for each step, after an overflow in the middle of publishing. */
  function atEachStep(trial) {
    const { prepare, write, before, after } = exampleOf('first split', types);
    // The first step at which the split has to be finished rather than undone.
    const committed = forEachStep((step) =>
      withThreads(1, (writer) => {
        const subject = prepare(writer);
        const { segments } = subject.map.stats();
        return overflowAt(step, () => subject.run(write)) && subject.map.stats().segments === segments;
      }),
    );
    return forEachStep((step) =>
      withThreads(3, (writer, helper, third) => {
        const subject = prepare(writer);
        expect(overflowAt(committed, () => subject.run(write))).toBe(true);
        if (!trial(step, subject, { writer, helper, third }, () => helper.rcu.synchronize())) return false;
        third.rcu.barrier();
        const view = new Subject(third, types);
        const state = [before, after][view.matchOne([before, after])];
        for (const key of state.keys()) view.map.delete(key);
        expect(view.map.size).toBe(0);
        for (const thread of [writer, helper]) coreOf(thread).wasm.threadId();
        expect(verify(third).leakedBytes).toBeLessThanOrEqual(16_384);
        return true;
      }),
    );
  }

  test('its own thread keeps out, or goes first', () => {
    const outcomes = new Set();
    atEachStep((at, subject, { helper }) => {
      let reached = false;
      const { wasm } = coreOf(helper);
      stepping(
        () => wasm.rcuHasPassed(wasm.rcuAdvanceEpoch()),
        (step) => {
          if (step !== at) return;
          reached = true;
          try {
            outcomes.add(subject.map.size > 0);
          } catch (error) {
            outcomes.add(error.holder === helper.threadId && error.code);
          }
        },
      );
      return reached;
    });
    expect(outcomes).toEqual(new Set([true, 'ERR_LOCK_TIMEOUT']));
  });

  test('that one can overflow too', () => {
    expect(atEachStep((step, _, __, help) => overflowAt(step, help))).toBeGreaterThan(20);
  });

  test('that one can be killed', () => {
    const killed = (step, _, { helper, third }, help) => killAt(step, helper, help) && third.recover(helper.threadId);
    expect(atEachStep(killed)).toBeGreaterThan(20);
  });
});

test('a slot whose thread died after an overflow starts afresh', () => {
  withThreads(2, (victim, survivor) => {
    const map = victim.map('m', types);
    overflowAt(12, () => map.set('a', 1));
    const { memory } = coreOf(victim);
    const callState = new Int32Array(
      memory.buffer,
      coreOf(survivor).wasm.threadSlot() + Layout.CallState - Layout.ThreadSlotBytes,
      1,
    );
    expect(callState[0] % 2).toBe(1);
    survivor.recover(victim.threadId);
    expect(callState[0] % 2).toBe(0);
  });
});
