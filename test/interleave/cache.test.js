// A cache's writes, killed, cut short or raced at any step.

import { cache } from 'shared-cuckoo/cache';
import { verify } from 'shared-cuckoo/checked';
import { describe, expect, test } from 'vitest';
import { useClock } from '../support/clock.js';
import { coreOf, forEachStep, killAt, overflowAt, stepping, withThreads } from '../support/steps.js';

const TYPES = { key: 'string', value: 'u32' };
const MAX = 16;
const open = (thread) => cache(thread, 'c', { ...TYPES, max: MAX, ttl: 1000 });

/** A full cache of two shards, in which some entries have been used and two have expired. */
function prepare(thread, clock, expired) {
  const subject = open(thread);
  for (let n = 0; n < 40; n++) subject.set(`${n}`, n).get(`${n - (n % 3)}`);
  for (const key of expired ? ['brief', 'short'] : []) subject.set(key, 0, { ttl: 1 });
  subject.set('k', 5);
  clock.advance(1);
  return subject;
}

/** The key that each writes, and what that may hold afterwards. */
const WRITES = {
  'an evicting set': [false, (subject) => subject.set('new', 1), 'new', [undefined, 1]],
  'a set that clears away expired entries': [true, (subject) => subject.set('new', 1), 'new', [undefined, 1]],
  'an overwrite': [false, (subject) => subject.set('k', 1, { ttl: 7 }), 'k', [5, 1]],
  'an increment': [false, (subject) => subject.increment('k', 1), 'k', [5, 6]],
  'a delete': [false, (subject) => subject.delete('k'), 'k', [5, undefined]],
  'a clear': [false, (subject) => subject.clear(), 'k', [5, undefined]],
  'a touch': [false, (subject) => subject.touch('k', { ttl: 900 }), 'k', [5]],
  'a setIfAbsent': [false, (subject) => subject.setIfAbsent('new', 1), 'new', [undefined, 1]],
  'a take': [false, (subject) => subject.take('k'), 'k', [5, undefined]],
  'a deletePrefix': [true, (subject) => subject.deletePrefix('k'), 'k', [5, undefined]],
  'a purge': [true, (subject) => subject.purgeStale(), 'k', [5]],
};

/** No budget has been lost or gained, and every entry can still be evicted and can still expire. */
function expectWhole(thread, clock) {
  const subject = open(thread);
  for (let n = 0; n < 2 * MAX; n++) subject.set(`later ${n}`, n);
  expect([subject.size, [...subject].length]).toEqual([MAX, MAX]);
  clock.advance(1000);
  expect(subject.stats()).toMatchObject({ size: 0, bytes: 0 });
  thread.rcu.barrier();
}

describe.each(Object.entries(WRITES))('%s', (_, [expired, write, key, outcomes]) => {
  test('loses no budget when its thread is killed at any step', () => {
    const clock = useClock();
    const steps = forEachStep((step) =>
      withThreads(2, (victim, survivor) => {
        const subject = prepare(victim, clock, expired);
        if (!killAt(step, victim, () => write(subject))) return false;
        const seen = open(survivor).peek(key);
        expect(outcomes).toContain(seen);
        survivor.recover(victim.threadId);
        expect(open(survivor).peek(key)).toBe(seen);
        const { leakedBytes } = verify(survivor);
        expect(open(survivor).size).toBe([...open(survivor)].length);
        expect(open(survivor).size).toBeLessThanOrEqual(MAX);
        expectWhole(survivor, clock);
        expect([verify(survivor).leakedBytes, leakedBytes <= 16_384]).toEqual([leakedBytes, true]);
        return true;
      }),
    );
    expect(steps).toBeGreaterThan(10);
  });

  test('holds nobody up when the stack overflows at any step', () => {
    const clock = useClock();
    forEachStep((step) =>
      withThreads(2, (writer, other) => {
        const subject = prepare(writer, clock, expired);
        if (!overflowAt(step, () => write(subject))) return false;
        expect(outcomes).toContain(open(other).peek(key));
        expectWhole(other, clock);
        expect(subject.set('again', 1).size).toBe(1);
        expect(verify(other).leakedBytes).toBeLessThanOrEqual(16_384);
        return true;
      }),
    );
  });

  test('leaves the cache within its limit when another write comes at any step', () => {
    const clock = useClock();
    for (const rivalKey of ['a', 'b', 'c', 'd']) {
      forEachStep((at) =>
        withThreads(2, (writer, other) => {
          const [subject, rival] = [prepare(writer, clock, expired), open(other)];
          rival.delete([...rival.keys()].find((each) => each !== 'k'));
          let met = false;
          const meet = (step) => {
            if (step !== at) return;
            met = true;
            expect(outcomes).toContain(rival.peek(key));
            try {
              rival.set(rivalKey, 0);
            } catch (error) {
              // The paused thread has the lock.
              if (error.code !== 'ERR_LOCK_TIMEOUT') throw error;
            }
          };
          stepping(() => write(subject), meet);
          // Not `size`, which would put it right.
          expect([...rival].length).toBeLessThanOrEqual(MAX);
          expect(verify(other).leakedBytes).toBe(0);
          return met;
        }),
      );
    }
  });
});

test('writers that are killed one after another at the same step of a requeue lose no entry’s place', () => {
  forEachStep((step) =>
    withThreads(7, (survivor, ...victims) => {
      const subject = cache(survivor, 'c', { ...TYPES, max: 14 });
      for (let n = 0; n < 60; n++) subject.set(`${n}`, n).get(`${n}`);
      let killed = false;
      for (const victim of victims) {
        for (const key of subject.keys()) subject.get(key);
        const theirs = cache(victim, 'c', TYPES);
        if (!killAt(step, victim, () => theirs.set(`by ${victim.threadId}`, 0))) continue;
        killed = true;
        survivor.recover(victim.threadId);
        verify(survivor);
      }
      expect(subject.size).toBe(14);
      return killed && step < 90;
    }),
  );
});

test('a hit stores only to its thread’s own words, once the entry has all its uses', () => {
  withThreads(2, (one, two) => {
    const caches = [open(one).set('k', 1), open(two)];
    for (let use = 0; use < 3; use++) caches[0].get('k');
    const words = new Uint32Array(one.handle.memory.buffer);
    const [first, second] = caches.map((each) => {
      const before = words.slice();
      each.get('k');
      return new Set([...before.keys()].filter((at) => before[at] !== words[at]).map((at) => at >> 4));
    });
    expect([first.size > 0, [...first].filter((line) => second.has(line))]).toEqual([true, []]);
  });
});

test('a touch that is held up before its lock does not revive an entry that has expired meanwhile', () => {
  const clock = useClock();
  withThreads(2, (toucher, reader) => {
    const subject = open(toucher).set('k', 1, { ttl: 10 });
    // The note that a thread makes just before it takes a shard's lock.
    const note = coreOf(toucher).wasm.threadSlot() + 268;
    const seen = [];
    const expire = (_, address) => {
      if (address !== note || seen.length > 0) return;
      clock.advance(10);
      seen.push(open(reader).get('k'));
    };
    expect([stepping(() => subject.touch('k'), expire), seen, subject.get('k')]).toEqual([
      false,
      [undefined],
      undefined,
    ]);
  });
});
