// A RefMap's life cycle, step by step: raced, killed, and short of memory.

import { verify } from 'shared-cuckoo/checked';
import { describe, expect, test } from 'vitest';
import { expectSound } from '../support/heaps.js';
import { coreOf, forEachStep, killAt, overflowAt, stepping, withThreads } from '../support/steps.js';

/** Opens the map in each thread, with callbacks that write one log. */
function open(threads) {
  const log = [];
  const maps = threads.map((thread, index) =>
    thread.refMap('m', {
      key: 'string',
      value: 'string',
      init(key, fails) {
        if (fails) throw new Error('planned');
        log.push(`init ${index}`);
        return `value of ${key}`;
      },
      uninit(value, key) {
        expect(value).toBe(`value of ${key}`);
        log.push(`uninit ${index}`);
      },
    }),
  );
  return { log, maps, phases: () => log.map((line) => line.split(' ')[0]).join(' ') };
}

const ALTERNATING = /^(init uninit ?)*$/;

function failToInit(map) {
  try {
    return map.ref('k', true);
  } catch (error) {
    if (error.message !== 'planned') throw error;
  }
}

/** Each takes the maps of all threads, sets up, and returns the first thread's action and what others hold. */
const ACTIONS = {
  'the first ref': ([map]) => [() => map.ref('k')],
  'a failing init': ([map]) => [() => failToInit(map)],
  'a ref of a live key': ([map, other]) => [() => map.ref('k'), other.ref('k')],
  'a ref that needs another block of holder slots': ([map, ...others]) => [
    () => map.ref('k'),
    ...others.map((other) => other.ref('k')),
  ],
  'a clone': ([map]) => [
    (
      (ref) => () =>
        ref.clone()
    )(map.ref('k')),
  ],
  'an unref that is not the last': ([map, other]) => [
    (
      (ref) => () =>
        ref.unref()
    )(map.ref('k')),
    other.ref('k'),
  ],
  'the last unref': ([map]) => [
    (
      (ref) => () =>
        ref.unref()
    )(map.ref('k')),
  ],
};

describe.each(Object.keys(ACTIONS))('%s', (name) => {
  test('can be killed at any step', () => {
    let endedBySurvivor = 0;
    const steps = forEachStep((step) =>
      withThreads(5, (...threads) => {
        const [victim, survivor] = threads;
        const { log, maps } = open(threads);
        const [action, ...held] = ACTIONS[name](maps);
        if (!killAt(step, victim, action)) return false;
        const peek = maps[1].tryRef('k');
        if (held.length > 0) expect(peek).toBeDefined();
        peek?.unref();
        survivor.recover(victim.threadId);
        expect(maps[1].size).toBe(Math.min(held.length, 1));
        for (const [index, ref] of held.entries()) {
          expect([ref.value, ref.count, ref.unref()]).toEqual([
            'value of k',
            held.length - index,
            index === held.length - 1,
          ]);
        }
        const uninits = log.filter((line) => line.startsWith('uninit'));
        // Only an init whose value was never published goes without its uninit.
        expect(uninits.length).toBe(name === 'a failing init' || (name === 'the first ref' && !peek) ? 0 : 1);
        if (uninits[0] === 'uninit 1') endedBySurvivor++;
        expect([maps[1].size, maps[1].ref('k').unref()]).toEqual([0, true]);
        expect(verify(survivor).leakedBytes).toBeLessThanOrEqual(16_384);
        maps[1].destroy();
        return true;
      }),
    );
    expect(steps).toBeGreaterThan(1);
    if (name === 'the last unref') expect(endedBySurvivor).toBeGreaterThan(3);
  });

  test('can overflow at any step, and its thread’s next call gives up what it had', () => {
    forEachStep((step) =>
      withThreads(5, (...threads) => {
        const { maps, phases } = open(threads);
        const [action, ...held] = ACTIONS[name](maps);
        if (!overflowAt(step, action)) return false;
        // A clone's original is still held.
        const expected = held.length + Number(name === 'a clone');
        expect(maps[0].size).toBe(Math.min(expected, 1));
        const ref = maps[1].ref('k');
        expect(ref.count).toBe(expected + 1);
        for (const other of [ref, ...held]) other.unref();
        threads[0].detach();
        expect([maps[1].ref('k').unref(), phases()]).toEqual([true, expect.stringMatching(ALTERNATING)]);
        expect(verify(threads[1]).leakedBytes).toBeLessThanOrEqual(16_384);
        return true;
      }),
    );
  });

  test.each(['hold', 'let go'])('can be raced at any step by threads that take a reference and %s', (then) => {
    forEachStep((at) =>
      withThreads(6, (...threads) => {
        const { maps, phases } = open(threads);
        const [action, ...held] = ACTIONS[name](maps.slice(0, 5));
        let reached = false;
        const result = stepping(action, (step) => {
          if (step !== at) return;
          reached = true;
          for (const ref of held.splice(0)) ref.unref();
          let ref = maps[5].tryRef('k');
          try {
            ref ??= maps[5].ref('k');
          } catch (error) {
            expect(error).toMatchObject({ code: 'ERR_LOCK_TIMEOUT', holder: threads[0].threadId });
          }
          if (then === 'hold' && ref) held.push(ref);
          else ref?.unref();
        });
        if (typeof result === 'object') held.push(result);
        // While anyone holds a reference, the last callback must have been an init.
        if (held.length > 0) expect(phases()).toMatch(/(^| )init$/);
        for (const ref of held) expect(ref.value).toBe('value of k');
        for (const thread of threads.slice(0, 5)) thread.detach();
        for (const ref of held) ref[Symbol.dispose]();
        expect([phases(), maps[5].size]).toEqual([expect.stringMatching(ALTERNATING), 0]);
        maps[5].destroy();
        expectSound(threads[5]);
        return reached;
      }),
    );
  });

  test('survives a failure of any allocation', () => {
    for (let allowed = 0; allowed < 3; allowed++) {
      withThreads(5, (...threads) => {
        const { maps } = open(threads);
        const [action, ...held] = ACTIONS[name](maps);
        coreOf(threads[0]).wasm.failAllocationsAfter(allowed);
        try {
          action();
        } catch (error) {
          expect(error.code).toBe('ERR_HEAP_FULL');
        }
        threads[0].detach();
        for (const ref of held) ref.unref();
        expect([maps[1].size, maps[1].ref('k').unref()]).toEqual([0, true]);
        expectSound(threads[1]);
      });
    }
  });
});

test('of a taker and the last holder, one inside the other at any step, exactly one wins', () => {
  for (const closerIsOuter of [true, false]) {
    forEachStep((at) =>
      withThreads(2, (...threads) => {
        const { maps, phases } = open(threads);
        const last = maps[0].ref('k');
        let taken;
        let wasLast;
        const close = () => {
          wasLast = last.unref();
        };
        const take = () => {
          taken = maps[1].tryRef('k');
        };
        let reached = false;
        stepping(closerIsOuter ? close : take, (step) => {
          if (step !== at) return;
          reached = true;
          (closerIsOuter ? take : close)();
        });
        if (reached) expect([wasLast, phases()]).toEqual(taken ? [false, 'init'] : [true, 'init uninit']);
        return reached;
      }),
    );
  }
});

test('destroy at any step of a first ref, and the reverse, never loses a live entry', () => {
  for (const destroyIsOuter of [true, false]) {
    forEachStep((at) =>
      withThreads(2, (...threads) => {
        const { maps } = open(threads);
        const outcomes = {};
        const attempt = (name, action) => () => {
          try {
            action();
            outcomes[name] = 'done';
          } catch (error) {
            outcomes[name] = error.code;
          }
        };
        const [destroy, ref] = [attempt('destroy', () => maps[0].destroy()), attempt('ref', () => maps[1].ref('k'))];
        stepping(destroyIsOuter ? destroy : ref, (step) => step === at && (destroyIsOuter ? ref : destroy)());
        if (Object.keys(outcomes).length < 2) return false;
        expect([
          { destroy: 'done', ref: 'ERR_CLOSED' },
          { destroy: 'ERR_LEAKED', ref: 'done' },
        ]).toContainEqual(outcomes);
        expectSound(threads[0]);
        return true;
      }),
    );
  }
});
