// At every step of giving free pages back: a writer, a kill or a stack overflow. Filling with zeros stands in for the
// system call.

import { verify } from 'shared-cuckoo/checked';
import { expect, test } from 'vitest';
import { discardFreeRun } from '../../dist/bindings/core/free-pages.js';
import { probes } from '../../dist/bindings/core/wasm/host.js';
import { codeOf, expectSound } from '../support/heaps.js';
import { coreOf, forEachStep, killAt, overflowAt, stepping, withThreads } from '../support/steps.js';

/** The heap is large enough to be over 15/16 full without one block, so that a writer sees no point in compacting. */
const OPTIONS = { maxBytes: 2 ** 20, maxThreads: 3 };
const PAGE = 4096;
const open = (thread) => thread.map('blocks', { key: 'u32', value: 'bytes' });
const blockOf = (key) => new Uint8Array(6000).fill(key + 1);

/** Fills the heap so that it has room for exactly one more block, and returns the map and the range of that room. */
function nearlyFill(thread) {
  const map = open(thread);
  expect(
    codeOf(() => {
      for (let key = 0; ; key++) map.set(key, blockOf(key));
    }),
  ).toBe('ERR_HEAP_FULL');
  const start = Buffer.from(coreOf(thread).buffer).indexOf(
    blockOf(5),
    map.read(0, (view) => view.byteOffset),
  );
  map.delete(5);
  thread.rcu.barrier();
  return { map, range: [start - PAGE, start + 2 * PAGE] };
}

/** Discards the first free run in the range. The system call counts as a step. Returns the bytes discarded. */
function trim(thread, range) {
  const core = coreOf(thread);
  let discarded = 0;
  discardFreeRun(core, range, PAGE, (offset, bytes) => {
    probes.step?.(0);
    core.heapBytes.fill(0, offset, offset + bytes);
    discarded = bytes;
  });
  return discarded;
}

function expectIntact(map) {
  for (const [key, value] of map) expect(Buffer.compare(value, blockOf(key))).toBe(0);
}

const atEachStep = (trial) =>
  forEachStep((step) => withThreads(2, (trimmer, other) => trial(step, nearlyFill(other), trimmer, other), OPTIONS));

test('a write at any step of a trim is kept or waits, and never finds the heap full', () => {
  const outcomes = new Set();
  atEachStep((at, { map, range }, trimmer, other) => {
    let reached = false;
    const write = (step) => {
      if (step !== at) return;
      reached = true;
      try {
        map.set(5, blockOf(5));
        outcomes.add('stored');
      } catch (error) {
        outcomes.add(error.code);
      }
    };
    stepping(() => trim(trimmer, range), write);
    expectIntact(map);
    expectSound(other);
    return reached;
  });
  // The lock timeout is 0, so a write that would wait times out.
  expect([...outcomes].sort()).toEqual(['ERR_LOCK_TIMEOUT', 'stored']);
});

test('a write that has missed the claimed run succeeds, at whichever step the run is released', () => {
  const outcomes = new Set();
  atEachStep((at, { map, range }, trimmer, other) => {
    const { wasm } = coreOf(trimmer);
    wasm.trimClaim(...range, PAGE);
    let isReleased = false;
    const release = (step) => {
      if (step !== at) return;
      isReleased = true;
      wasm.trimRelease();
    };
    try {
      stepping(() => map.set(5, blockOf(5)), release);
      outcomes.add('stored');
    } catch (error) {
      outcomes.add(error.code);
    }
    if (!isReleased) wasm.trimRelease();
    expectSound(other);
    return isReleased;
  });
  expect([...outcomes].sort()).toEqual(['ERR_LOCK_TIMEOUT', 'stored']);
});

test('a thread that is killed in the system call leaks nothing, and at any other step at most its run', () => {
  const leaks = new Set();
  atEachStep((at, { map, range }, trimmer, other) => {
    const id = coreOf(trimmer).threadId;
    let isInSystemCall = false;
    const isKilled = killAt(at, trimmer, () =>
      discardFreeRun(coreOf(trimmer), range, PAGE, () => {
        isInSystemCall = true;
        probes.step(0);
        isInSystemCall = false;
      }),
    );
    if (!isKilled) return false;
    other.recover(id);
    const { leakedBytes } = verify(other);
    expect(leakedBytes).toBeLessThanOrEqual(2 * PAGE);
    if (isInSystemCall) {
      leaks.add(leakedBytes);
      map.set(5, blockOf(5));
    }
    expectIntact(map);
    return true;
  });
  expect([...leaks]).toEqual([0]);
});

test('a stack overflow at any step leaves no lock or fence for another trim to wait for', () => {
  const steps = atEachStep((at, { map, range }, trimmer, other) => {
    if (!overflowAt(at, () => trim(trimmer, range))) return false;
    const core = coreOf(other);
    expect(discardFreeRun(core, [0, core.buffer.byteLength], PAGE, () => {})).toBeTypeOf('number');
    expect(verify(other).leakedBytes).toBeLessThanOrEqual(2 * PAGE);
    expectIntact(map);
    return true;
  });
  expect(steps).toBeGreaterThan(10);
});

test.each([4096, 16_384, 65_536])('only whole free system pages of %i bytes are discarded', (unit) => {
  withThreads(1, (thread) => {
    const [map, core] = [open(thread), coreOf(thread)];
    for (let key = 0; key < 200; key++) map.set(key, blockOf(key));
    for (let key = 0; key < 200; key++) if (key % 41 > 0) map.delete(key);
    thread.rcu.barrier();
    let total = 0;
    for (let from = 0, to = core.buffer.byteLength; from < to; ) {
      from = discardFreeRun(core, [from, to], unit, (offset, bytes) => {
        expect([offset % unit, bytes % unit]).toEqual([0, 0]);
        core.heapBytes.fill(0, offset, offset + bytes);
        total += bytes;
      });
    }
    expect([map.size, total > 2 ** 21]).toEqual([5, true]);
    expectIntact(map);
    expectSound(thread);
  });
});
