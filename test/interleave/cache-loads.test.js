// The steps of a load, which `fetch` spreads over several tasks, killed or raced at any step; and stale entries.

import { cache } from 'shared-cuckoo/cache';
import { verify } from 'shared-cuckoo/checked';
import { describe, expect, test } from 'vitest';
import { Status } from '../../dist/assembly/abi.js';
import { Identity, LookupFlag, Reason, Store } from '../../dist/assembly/cache/abi.js';
import { cacheTables } from '../../dist/bindings/cache/cache.js';
import { KeyClaims } from '../../dist/bindings/core/cache/claims.js';
import { internals } from '../../dist/bindings/heap/internals.js';
import { useClock } from '../support/clock.js';
import { forEachStep, killAt, overflowAt, stepping, withThreads } from '../support/steps.js';

const OPTIONS = { key: 'string', value: 'string', max: 16, ttl: 10, staleTtl: 1000 };
const open = (thread) => cache(thread, 'c', OPTIONS);

/** What `fetch` does for the key 'k', as synchronous steps. */
function loaderOn(thread) {
  const table = cacheTables.get(open(thread));
  const claims = new KeyClaims(internals.get(thread), table, 'k');
  const loader = {
    claim: (reason = Reason.Miss) => claims.claim(reason, Identity.None),
    isClaimed: () => claims.current() !== Identity.None,
    finish(claim, value) {
      const isStored = table.store(Store.Loaded, 'k', value, 10, claim.identity);
      claims.release(claim);
      return isStored;
    },
    /** What a `fetch` would answer at once. */
    served: () => table.read('k', LookupFlag.Stale),
  };
  // The first claim opens the map of claims.
  claims.release(loader.claim(Reason.Force));
  return loader;
}

function withStaleEntry(clock, count, body) {
  return withThreads(count, (...threads) => {
    for (const key of ['k', 'a', 'b']) open(threads[0]).set(key, 'stale');
    clock.advance(10);
    return body(...threads);
  });
}

/** Runs `action` with `rival` before step `at`. Says whether that step came, and whether the rival got its lock. */
function racing(at, action, rival) {
  const outcome = { met: false, done: false };
  outcome.result = stepping(action, (step) => {
    if (step !== at) return;
    outcome.met = true;
    try {
      rival();
      outcome.done = true;
    } catch (error) {
      if (error.code !== 'ERR_LOCK_TIMEOUT') throw error;
    }
  });
  return outcome;
}

const INVALIDATIONS = {
  set: [(subject) => subject.set('k', 'set'), 'set'],
  delete: [(subject) => subject.delete('k'), undefined],
  take: [(subject) => subject.take('k'), undefined],
  deletePrefix: [(subject) => subject.deletePrefix('k'), undefined],
  clear: [(subject) => subject.clear(), undefined],
};

describe.each(Object.entries(INVALIDATIONS))('a %s', (_, [invalidate, expected]) => {
  test('at any step of a load’s end wins over that load', () => {
    const clock = useClock();
    const steps = forEachStep((at) =>
      withStaleEntry(clock, 2, (one, two) => {
        const [loader, subject] = [loaderOn(one), open(two)];
        const claim = loader.claim(Reason.Refresh);
        const { met, done } = racing(
          at,
          () => loader.finish(claim, 'loaded'),
          () => invalidate(subject),
        );
        if (!done) invalidate(subject);
        expect([loader.served(), loader.isClaimed(), verify(two).leakedBytes]).toEqual([expected, false, 0]);
        return met;
      }),
    );
    expect(steps).toBeGreaterThan(20);
  });

  test('wins over an earlier load that ends at any of its steps', () => {
    const clock = useClock();
    forEachStep((at) =>
      withThreads(2, (one, two) => {
        const [loader, subject] = [loaderOn(one), open(two)];
        const claim = loader.claim();
        const { met, done } = racing(
          at,
          () => invalidate(subject),
          () => loader.finish(claim, 'loaded'),
        );
        if (!done) loader.finish(claim, 'loaded');
        clock.advance(1);
        expect([loader.served(), loader.isClaimed(), verify(two).leakedBytes]).toEqual([expected, false, 0]);
        return met;
      }),
    );
  });

  test('that is killed at any step is never undone by the earlier load', () => {
    const clock = useClock();
    forEachStep((step) =>
      withStaleEntry(clock, 2, (survivor, victim) => {
        const [loader, subject] = [loaderOn(survivor), open(victim)];
        const claim = loader.claim(Reason.Refresh);
        if (!killAt(step, victim, () => invalidate(subject))) return false;
        survivor.recover(victim.threadId);
        const seen = loader.served();
        const isStored = loader.finish(claim, 'loaded');
        expect(seen === 'stale' ? [isStored ? 'loaded' : 'stale'] : [expected]).toContain(loader.served());
        verify(survivor);
        return true;
      }),
    );
  });
});

test('of two threads that claim a key, one at any step of the other, exactly one loads', () => {
  const clock = useClock();
  forEachStep((at) =>
    withStaleEntry(clock, 2, (one, two) => {
      const [first, second] = [loaderOn(one), loaderOn(two)];
      const claims = [];
      const { met, done, result } = racing(at, first.claim, () => claims.push(second.claim()));
      claims.push(result, ...(done ? [] : [second.claim()]));
      expect(claims.filter((claim) => claim === Status.Busy)).toHaveLength(1);
      return met;
    }),
  );
});

test('a loader that is killed at any step holds its key no longer than until its recovery', () => {
  const clock = useClock();
  const steps = forEachStep((step) =>
    withStaleEntry(clock, 2, (survivor, victim) => {
      const [ours, theirs] = [loaderOn(survivor), loaderOn(victim)];
      if (!killAt(step, victim, () => theirs.finish(theirs.claim(), 'theirs'))) return false;
      survivor.recover(victim.threadId);
      const claim = ours.claim();
      if (claim !== Status.Present) expect(ours.finish(claim, 'ours')).toBe(true);
      expect([ours.served(), open(survivor).size]).toEqual([claim === Status.Present ? 'theirs' : 'ours', 1]);
      expect(verify(survivor).leakedBytes).toBeLessThanOrEqual(16_384);
      return true;
    }),
  );
  expect(steps).toBeGreaterThan(50);
});

test.each(['killed', 'cut short'])('a count that is %s at any step leaves each stale entry counted once', (how) => {
  const clock = useClock();
  const steps = forEachStep((step) =>
    withStaleEntry(clock, 2, (survivor, victim) => {
      const count = open(victim).stats.bind(open(victim));
      if (!(how === 'killed' ? killAt(step, victim, count) : overflowAt(step, count))) return false;
      const subject = open(survivor);
      expect(subject.size).toBe(0);
      if (how === 'killed') survivor.recover(victim.threadId);
      else count();
      expect([subject.set('a', 'live').size, subject.deletePrefix(''), subject.size]).toEqual([1, 3, 0]);
      verify(survivor);
      return true;
    }),
  );
  expect(steps).toBeGreaterThan(20);
});

test('a stale entry that is counted while its record is being moved stays counted', () => {
  const clock = useClock();
  withThreads(2, (compactor, counter) => {
    const options = { key: 'u32', value: 'bytes', max: 1e6, staleTtl: 1e9 };
    const [subject, theirs] = [cache(compactor, 'c', options), cache(counter, 'c', options)];
    for (let n = 0; n < 1200; n++) subject.set(n, new Uint8Array(1000), { ttl: 1 + n });
    for (let n = 0; n < 1200; n += 2) subject.delete(n);
    const map = compactor.map('m', { key: 'u32', value: 'bytes' });
    const words = new Uint32Array(compactor.handle.memory.buffer);
    const slot = internals.get(compactor).core.wasm.threadSlot();
    const [segmentNote, copyNote] = [slot + 16 + 4, slot + 16 + 44];
    let counts = 0;
    stepping(
      () => map.set(1, new Uint8Array(2 ** 20)),
      (_, address) => {
        // The compactor has copied a record, and is about to lock its segment.
        if (address !== segmentNote || !words[copyNote / 4] || words[segmentNote / 4] || counts++) return;
        clock.advance(2000);
        expect(theirs.size).toBe(0);
      },
    );
    expect([counts > 0, verify(counter).leakedBytes]).toEqual([true, 0]);
  });
});
