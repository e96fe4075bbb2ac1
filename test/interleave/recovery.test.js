// Recovery itself, and the other calls that change what a thread holds, killed or raced at any step.

import { verify } from 'shared-cuckoo/checked';
import { describe, expect, test } from 'vitest';
import { codeOf } from '../support/heaps.js';
import { coreOf, forEachStep, killAt, stepping, withThreads } from '../support/steps.js';
import { exampleOf, LAYOUTS, Subject } from '../support/writes.js';

const types = LAYOUTS[3];

/** The numbers of the steps that an action takes. */
function allSteps(run) {
  const steps = [];
  run((action) => stepping(action, (step) => steps.push(step)));
  return steps;
}

/** Gives the thread one of everything that it can hold between calls. */
function holdEverything(thread, ended) {
  thread.mutex('lock').lock();
  openRefs(thread, ended).ref('k').clone();
  coreOf(thread).wasm.rcuEnter();
}

const openRefs = (thread, ended) =>
  thread.refMap('refs', { key: 'string', value: 'u32', init: () => 1, uninit: (_, key) => ended.push(key) });

function expectAllReleased(survivor, ended, threads) {
  expect([survivor.stats().threads, survivor.mutex('lock').tryLock()?.ownerDied]).toEqual([threads, true]);
  expect([openRefs(survivor, ended).size, ended]).toEqual([0, ['k']]);
  survivor.rcu.barrier();
  expect(survivor.stats().retiredBytes).toBe(0);
  expect(verify(survivor).leakedBytes).toBeLessThanOrEqual(2 * 16_384);
}

describe.each(['displacement', 'first split', 'merge'])('recovery from the worst kill in a %s', (path) => {
  const example = () => {
    const found = exampleOf(path, types);
    // The step after which the most is left to do is the one whose recovery takes the most steps.
    const costs = [];
    forEachStep((step) =>
      withThreads(2, (victim, rescuer) => {
        const subject = found.prepare(victim);
        if (!killAt(step, victim, () => subject.run(found.write))) return false;
        costs[step] = 0;
        stepping(
          () => rescuer.recover(victim.threadId),
          () => costs[step]++,
        );
        return true;
      }),
    );
    return { ...found, worst: costs.indexOf(Math.max(...costs)) };
  };

  function afterKill({ prepare, write, before, after, worst }, body) {
    withThreads(3, (victim, first, second) => {
      const ended = [];
      const subject = prepare(victim);
      holdEverything(victim, ended);
      expect(killAt(worst, victim, () => subject.run(write))).toBe(true);
      const view = new Subject(second, types);
      const state = [before, after][view.matchOne([before, after])];
      const threads = body(victim, first, second);
      view.matchOne([state]);
      expect(view.map.size).toBe(state.size);
      expectAllReleased(second, ended, threads);
    });
  }

  const stepsOf = (found) =>
    allSteps((trace) => afterKill(found, (victim, first) => trace(() => first.recover(victim.threadId)) && 2));

  test('can be killed at any step', () => {
    const found = example();
    const steps = stepsOf(found);
    expect(steps.length).toBeGreaterThan(100);
    for (const step of steps) {
      afterKill(found, (victim, first, second) => {
        killAt(step, first, () => first.recover(victim.threadId));
        second.recover(first.threadId);
        second.recover(victim.threadId);
        return 1;
      });
    }
  });

  test('can be raced at any step', () => {
    const found = example();
    for (const at of stepsOf(found)) {
      afterKill(found, (victim, first, second) => {
        const rival = () => {
          try {
            second.recover(victim.threadId);
          } catch (error) {
            expect(error).toMatchObject({ code: 'ERR_LOCK_TIMEOUT', holder: first.threadId });
          }
        };
        stepping(
          () => first.recover(victim.threadId),
          (step) => step === at && rival(),
        );
        return 2;
      });
    }
  });
});

test('detach can be killed at any step', () => {
  const trial = (body) =>
    withThreads(2, (victim, survivor) => {
      const ended = [];
      holdEverything(victim, ended);
      body(victim, () => coreOf(victim).wasm.heapDetach());
      survivor.recover(victim.threadId);
      expectAllReleased(survivor, ended, 1);
    });
  for (const step of allSteps((trace) => trial((_, detach) => trace(detach)))) {
    trial((victim, detach) => killAt(step, victim, detach));
  }
});

test.each(['create', 'destroy'])('a thread can be killed at any step as it goes to %s an object', (verb) => {
  const steps = forEachStep((step) =>
    withThreads(2, (victim, survivor) => {
      const map = verb === 'destroy' && victim.map('m', types).set('a', 1);
      if (!killAt(step, victim, () => (map ? map.destroy() : victim.map('m', types)))) return false;
      survivor.recover(victim.threadId);
      const again = survivor.map('m', types).set('b', 2);
      expect(again.size).toBe(again.has('a') ? 2 : 1);
      again.destroy();
      survivor.rcu.barrier();
      const { leakedBytes } = verify(survivor);
      expect(leakedBytes).toBeLessThanOrEqual(16_384);
      expect(survivor.stats().usedBytes).toBe(leakedBytes);
      return true;
    }),
  );
  expect(steps).toBeGreaterThan(20);
});

test('a mutex’s holder can be killed at any step of locking and unlocking', () => {
  const outcomes = [];
  forEachStep((step) =>
    withThreads(2, (victim, survivor) => {
      const [theirs, ours] = [victim.mutex('m'), survivor.mutex('m')];
      if (!killAt(step, victim, () => theirs.lock().unlock())) return false;
      const guard = ours.tryLock();
      const wasHeld = !guard;
      guard?.unlock();
      survivor.recover(victim.threadId);
      outcomes.push(wasHeld);
      expect(ours.lock().ownerDied).toBe(wasHeld);
      return true;
    }),
  );
  expect(new Set(outcomes)).toEqual(new Set([false, true]));
});

test('recover refuses this thread, and does nothing for one that has gone', () => {
  withThreads(2, (first, second) => {
    expect(() => first.recover(first.threadId)).toThrow('is this thread');
    expect(() => first.recover('2')).toThrow(TypeError);
    second.detach();
    expect([first.recover(second.threadId), first.recover(77), first.recover(1025), first.stats().threads]).toEqual([
      false,
      false,
      false,
      1,
    ]);
    expect(codeOf(() => second.recover(1))).toBe('ERR_CLOSED');
  });
});

test('a timeout names the lock’s holder, and never a bystander that only delays reclamation', () => {
  let timeouts = 0;
  forEachStep((step) =>
    withThreads(3, (victim, reader, caller) => {
      const [theirs, ours] = [victim.map('m', types), caller.map('m', types)];
      coreOf(reader).wasm.rcuEnter();
      ours.set('a', 1).set('a', 2);
      if (!killAt(step, victim, () => theirs.clear())) return false;
      try {
        ours.clear();
      } catch (error) {
        expect(error.holder).toBe(victim.threadId);
        timeouts++;
      }
      return true;
    }),
  );
  expect(timeouts).toBeGreaterThan(0);
});

test('an orphan gets this thread’s uninit, whichever of its wrappers meets it', () => {
  for (const key of ['k', 'another']) {
    withThreads(2, (leaver, survivor) => {
      const ended = [];
      const options = { key: 'string', value: 'u32', init: () => 1 };
      const map = openRefs(survivor, ended);
      const without = survivor.refMap('refs', options);
      leaver.refMap('refs', options).ref('k');
      leaver.detach();
      without.ref(key);
      expect([ended, map.size]).toEqual([['k'], 1]);
    });
  }
});
