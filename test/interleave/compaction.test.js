// At every step of a compaction: a reader, a writer, a kill or a stack overflow.

import { verify } from 'shared-cuckoo/checked';
import { expect, test } from 'vitest';
import { Event } from '../../dist/assembly/abi.js';
import { expectSound, thrownBy } from '../support/heaps.js';
import { coreOf, forEachStep, killAt, overflowAt, stepping, withThreads } from '../support/steps.js';

const OPTIONS = { maxBytes: 2 ** 18, maxThreads: 3 };
const BLOCK = 28_000;
const LARGE = new Uint8Array(70_000).fill(99);

const open = (thread) => ({
  blocks: thread.map('blocks', { key: 'u32', value: 'bytes' }),
  counts: thread.map('counts', { key: 'string', value: 'u32' }),
  refs: thread.refMap('refs', { key: 'u32', value: 'bytes', init: () => Uint8Array.of(1, 2, 3) }),
});

/**
 * A heap whose holes are all too small for `LARGE`. Between them lies one of everything that moves:
 * large and small records, a number in a record, segments, directories and a RefMap's value.
 */
function fragment(compactor, other) {
  const first = compactor.map('first', { key: 'u32', value: 'bytes' }).set(0, new Uint8Array(60_000));
  const ours = open(compactor);
  const theirs = open(other);
  ours.counts.set('a', 1).set('b', 2);
  const ref = theirs.refs.ref(1);
  const model = new Map();
  for (let key = 0; key < 5; key++) ours.blocks.set(key, model.set(key, new Uint8Array(BLOCK).fill(key)).get(key));
  for (const key of [0, 2, 3]) ours.blocks.delete(model.delete(key) && key);
  first.destroy();
  compactor.rcu.barrier();
  return { write: () => ours.blocks.set(9, LARGE), theirs, ref, model };
}

function expectContents({ theirs, ref, model }, counts = { a: 1, b: 2 }) {
  const blocks = new Map(theirs.blocks);
  const large = blocks.get(9);
  if (large) expect(blocks.delete(9) && Buffer.compare(large, LARGE)).toBe(0);
  expect([...blocks.keys()].sort()).toEqual([...model.keys()].sort());
  for (const [key, value] of model) expect(Buffer.compare(theirs.blocks.get(key), value)).toBe(0);
  expect([Object.fromEntries(theirs.counts), [...ref.value]]).toEqual([counts, [1, 2, 3]]);
}

/** Calls `trial(step, scene, compactor, other)` on a new heap for each step, until it returns false. */
const atEachStep = (trial) =>
  forEachStep((step) =>
    withThreads(2, (compactor, other) => trial(step, fragment(compactor, other), compactor, other), OPTIONS),
  );

test('a reader sees every entry at every step', () => {
  withThreads(
    2,
    (compactor, other) => {
      const scene = fragment(compactor, other);
      stepping(scene.write, () => expectContents(scene));
      expect([scene.theirs.blocks.has(9), coreOf(other).wasm.eventTotal(Event.Compaction)]).toEqual([true, 1]);
      expectSound(other);
    },
    OPTIONS,
  );
});

test('a read that is paused at any step outlasts an attempt to compact', () => {
  const reads = [({ theirs }) => theirs.counts.get('b'), ({ ref }) => ref.value[1], ({ ref }) => ref.view()[1]];
  for (const read of reads) {
    const steps = atEachStep((at, scene, _, other) => {
      let reached = false;
      const compact = (step) => {
        if (step !== at) return;
        reached = true;
        try {
          scene.write();
        } catch (error) {
          expect(error.code).toBe('ERR_HEAP_FULL');
        }
      };
      expect(stepping(() => read(scene), compact)).toBe(2);
      expectContents(scene);
      expectSound(other);
      return reached;
    });
    expect(steps).toBeGreaterThan(3);
  }
});

test('no write, view or release at any step is lost or undone', () => {
  let timeouts = 0;
  const steps = atEachStep((at, scene, compactor, other) => {
    const { theirs, ref, model } = scene;
    const counts = { a: 1, b: 2 };
    let view;
    const changes = [
      () => Object.assign(counts, { a: theirs.counts.add('a', 10) }),
      () => theirs.counts.delete('b') && delete counts.b,
      () => model.set(1, theirs.blocks.set(1, Uint8Array.of(5)).get(1)),
      () => theirs.blocks.delete(4) && model.delete(4),
    ];
    stepping(scene.write, (step) => {
      if (step !== at) return;
      view = ref.view();
      for (const change of changes) {
        try {
          change();
        } catch (error) {
          if (error.code === 'ERR_LOCK_TIMEOUT')
            expect([error.holder, ++timeouts > 0]).toEqual([compactor.threadId, true]);
          else throw error;
        }
      }
    });
    expectContents(scene, counts);
    if (view) expect([ref.view().byteOffset, ...view]).toEqual([view.byteOffset, 1, 2, 3]);
    expectSound(other);
    return view !== undefined;
  });
  expect(Math.min(steps, timeouts)).toBeGreaterThan(10);
});

test('tables can be cleared, and entries end, at any step', () => {
  atEachStep((at, { write, theirs, ref }, _, other) => {
    let reached = false;
    stepping(write, (step) => {
      if (step !== at) return;
      reached = ref.unref();
      for (const action of [() => theirs.counts.destroy(), () => theirs.blocks.clear()]) {
        try {
          action();
        } catch (error) {
          expect(error.code).toBe('ERR_LOCK_TIMEOUT');
        }
      }
    });
    other.rcu.barrier();
    expectSound(other);
    return reached;
  });
});

/** After the compactor has stopped: another thread finds all as it was, and gets the room. */
function expectRecovered(scene, other) {
  expectContents(scene);
  const { leakedBytes } = verify(other);
  expect(leakedBytes).toBeLessThanOrEqual(LARGE.length + 2048);
  if (leakedBytes === 0 && !scene.theirs.blocks.has(9)) scene.theirs.blocks.set(9, LARGE);
  expectContents(scene);
  expect(verify(other).leakedBytes).toBe(leakedBytes);
  return leakedBytes;
}

test('the compactor can be killed at any step', () => {
  let leaks = 0;
  const steps = atEachStep((step, scene, compactor, other) => {
    if (!killAt(step, compactor, scene.write)) return false;
    expectContents(scene);
    other.recover(compactor.threadId);
    if (expectRecovered(scene, other)) leaks++;
    return true;
  });
  expect(steps).toBeGreaterThan(Math.max(300, 2 * leaks));
});

test('the compactor can overflow at any step, and another thread takes over', () => {
  atEachStep((step, scene, compactor, other) => {
    if (!overflowAt(step, scene.write)) return false;
    expectContents(scene);
    try {
      scene.theirs.blocks.set(9, LARGE);
    } catch (error) {
      // The block that was lost is in the way.
      expect([error.code, compactor.stats().threads, verify(other).leakedBytes > 0]).toEqual([
        'ERR_HEAP_FULL',
        2,
        true,
      ]);
    }
    compactor.stats();
    expectRecovered(scene, other);
    return true;
  });
});

test('so can an init whose value needs the room', () => {
  atEachStep((step, scene, compactor, other) => {
    const refs = compactor.refMap('large', { key: 'u32', value: 'bytes', init: () => LARGE });
    if (!overflowAt(step, () => refs.ref(1))) return false;
    compactor.stats();
    expectContents(scene);
    expect(verify(other).leakedBytes).toBeLessThanOrEqual(LARGE.length + 2048);
    return true;
  });
});

test('a writer that needs room times out on a dead compactor, naming it', () => {
  withThreads(
    2,
    (compactor, other) => {
      const scene = fragment(compactor, other);
      let step = 0;
      withThreads(2, (a, b) => stepping(fragment(a, b).write, () => step++), OPTIONS);
      killAt(step >> 1, compactor, scene.write);
      const error = thrownBy(() => scene.theirs.blocks.set(9, LARGE));
      expect(error.message).toMatch(new RegExp(`thread ${compactor.threadId}\\b`, 'i'));
    },
    OPTIONS,
  );
});
