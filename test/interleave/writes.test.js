// At every step of every path that a write can take: a reader, another writer, a kill, an exception
// or a failed allocation.

import { verify } from 'shared-cuckoo/checked';
import { describe, expect, test } from 'vitest';
import { expectSound } from '../support/heaps.js';
import { coreOf, forEachStep, killAt, overflowAt, stepping, withThreads } from '../support/steps.js';
import { exampleOf, LAYOUTS, PATH_NAMES, Subject } from '../support/writes.js';

/** The largest block that one step can hold: a slab whose first block is being taken. */
const ONE_BLOCK = 16_384;

const cases = LAYOUTS.flatMap((types) => PATH_NAMES.map((path) => ({ ...types, types, path })));

/** The map must take every kind of write again, and be left with exactly what it should. */
function expectUsable(subject, model) {
  expect(subject.map.size).toBe(model.size);
  for (let n = 1000; n < 1030; n++) subject.run(['set', n, n]);
  for (const key of model.keys()) if (!subject.map.delete(key)) expect.fail(`${key} was lost`);
  expect([...subject.map]).toHaveLength(30);
}

describe.each(cases)('$path, $key to $value', ({ path, types }) => {
  test('a reader sees the state before or after, and never goes back', () => {
    const { prepare, write, before, after } = exampleOf(path, types);
    withThreads(2, (writer, reader) => {
      const subject = prepare(writer);
      const view = new Subject(reader, types);
      let states = [before, after];
      stepping(
        () => subject.run(write),
        () => {
          states = states.slice(view.matchOne(states));
        },
      );
      expect(view.matchOne([after])).toBe(0);
      expectSound(reader);
    });
  });

  test('a kill leaves it wholly there or wholly absent, and recovery leaves the heap sound', () => {
    const { prepare, write, before, after } = exampleOf(path, types);
    let leaks = 0;
    const steps = forEachStep((step) =>
      withThreads(2, (victim, survivor) => {
        const subject = prepare(victim);
        const view = new Subject(survivor, types);
        if (!killAt(step, victim, () => subject.run(write))) return false;
        const state = [before, after][view.matchOne([before, after])];
        expect([survivor.recover(victim.threadId), survivor.stats().threads]).toEqual([true, 1]);
        view.matchOne([state]);
        const { leakedBytes } = verify(survivor);
        expect(leakedBytes).toBeLessThanOrEqual(ONE_BLOCK);
        if (leakedBytes > 0) leaks++;
        expectUsable(view, state);
        survivor.rcu.barrier();
        expect([survivor.stats().retiredBytes, verify(survivor).leakedBytes]).toEqual([0, leakedBytes]);
        return true;
      }),
    );
    expect(steps).toBeGreaterThan(Math.max(8, leaks));
  });

  test('a failed allocation leaves the contents whole', () => {
    const { prepare, write, before, after } = exampleOf(path, types);
    // Past the last allocation that matters a write succeeds, so go on for as many as any write makes.
    for (let allowed = 0; allowed < 12; allowed++) {
      withThreads(2, (writer, other) => {
        const subject = prepare(writer);
        let state = after;
        coreOf(writer).wasm.failAllocationsAfter(allowed);
        try {
          subject.run(write);
        } catch (error) {
          expect(error.code).toBe('ERR_HEAP_FULL');
          expect(['delete', 'take', 'clear']).not.toContain(write[0]);
          state = before;
        }
        subject.matchOne([state]);
        expectSound(other);
        expectUsable(new Subject(other, types), state);
      });
    }
  });
});

describe.each(cases.filter(({ key, value }) => key === 'string' && value === 'json'))('$path', ({ path, types }) => {
  // After a clear, which of the other's keys remain depends on the step; the next test covers it.
  if (path !== 'clear')
    test('another writer succeeds, or times out naming this one and changes nothing', () => {
      const { prepare, write, after } = exampleOf(path, types);
      let timeouts = 0;
      const steps = forEachStep((at) =>
        withThreads(2, (first, second) => {
          const subject = prepare(first);
          const rival = new Subject(second, types);
          const model = new Map(after);
          let reached = false;
          const interfere = (step) => {
            if (step !== at) return;
            reached = true;
            // Enough to resize the other segments, and this one if it is not locked.
            for (let n = 2000; n < 2300; n++) {
              try {
                rival.run(['set', n, n]);
                rival.apply(model, ['set', n, n]);
              } catch (error) {
                if (error.code !== 'ERR_LOCK_TIMEOUT' || error.holder !== first.threadId) throw error;
                if (++timeouts % 5 === 0) break;
              }
            }
          };
          stepping(() => subject.run(write), interfere);
          rival.matchOne([model]);
          expectSound(second);
          return reached;
        }),
      );
      expect(Math.min(steps, timeouts)).toBeGreaterThan(0);
    });

  test('a clear or destroy by another thread frees everything once', () => {
    const { prepare, write } = exampleOf(path, types);
    for (const method of ['clear', 'destroy']) {
      forEachStep((at) =>
        withThreads(2, (first, second) => {
          const subject = prepare(first);
          const rival = new Subject(second, types);
          let outcome;
          const attempt = (action) => {
            try {
              action();
              return 'done';
            } catch (error) {
              expect(['ERR_LOCK_TIMEOUT', 'ERR_CLOSED']).toContain(error.code);
              return 'refused';
            }
          };
          const interfere = (step) => {
            if (step === at) outcome = attempt(() => rival.map[method]());
          };
          attempt(() => stepping(() => subject.run(write), interfere));
          if (outcome === 'done' && method === 'clear') expect([...rival.map].length).toBeLessThanOrEqual(1);
          second.rcu.barrier();
          expectSound(second);
          return outcome !== undefined;
        }),
      );
    }
  });

  test.each(['its own thread', 'the threads that it holds up'])('an overflow in it is repaired by %s', (who) => {
    const { prepare, write, before, after } = exampleOf(path, types);
    forEachStep((at) =>
      withThreads(2, (writer, other) => {
        const [subject, view] = [prepare(writer), new Subject(other, types)];
        if (!overflowAt(at, () => subject.run(write))) return false;
        const state = [before, after][(who === 'its own thread' ? subject : view).matchOne([before, after])];
        if (who !== 'its own thread') other.rcu.barrier();
        expectUsable(view, state);
        other.rcu.barrier();
        expect([subject.map.size, other.stats().retiredBytes]).toEqual([30, 0]);
        expect(verify(other).leakedBytes).toBeLessThanOrEqual(ONE_BLOCK);
        return true;
      }),
    );
  });
});
