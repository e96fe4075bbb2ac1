// A write or a delete wins over a load that is under way.

import { cache } from 'shared-cuckoo/cache';
import { describe, expect, test } from 'vitest';
import { useClock } from '../support/clock.js';
import { expectSound, newHeap } from '../support/heaps.js';
import { abortable, held, never, PLACES, TYPES, turn, twoCallers } from '../support/loads.js';
import { newSignals, race } from '../support/workers.js';

/** Each with what a fetch then gives, whose own load would give 'again'. */
const WRITES = [
  ['set', (subject) => subject.set('key', 'new'), 'new'],
  ['setIfAbsent', (subject) => subject.setIfAbsent('key', 'new'), 'new'],
  ['delete', (subject) => subject.delete('key'), 'again'],
  ['take', (subject) => subject.take('key'), 'again'],
  ['deletePrefix', (subject) => subject.deletePrefix('ke'), 'again'],
  ['deleteWhere', (subject) => subject.deleteWhere((key) => key === 'key'), 'again'],
  ['clear', (subject) => subject.clear(), 'again'],
];

describe.each(PLACES)('with the second caller on %s', (where) => {
  describe.each(WRITES)('after %s', (_, write, expected) => {
    test('neither a waiting call nor a later one waits for the old load, or inherits its failure', async () => {
      const [first, second, end] = twoCallers(where);
      const load = held();
      const early = first.fetch('key', load);
      await load.begun();
      const waiting = [first, second].map((each) => each.fetch('key', () => 'again'));
      await turn();
      write(second);
      const later = [first, second].map((each) => each.fetch('key', () => 'again'));
      expect(await Promise.all([...waiting, ...later])).toEqual(Array(4).fill(expected));
      load.reject(new Error('the old load has failed'));
      await expect(early).rejects.toThrow('the old load has failed');
      expect([first.get('key'), first.stats().loads]).toEqual([expected, expected === 'new' ? 1 : 2]);
      end();
    });

    test('a waiting call does not inherit a failure that comes at once', async () => {
      const [first, second, end] = twoCallers(where);
      const load = held();
      const early = first.fetch('key', load).catch(({ message }) => message);
      const waiting = first.fetch('key', () => 'again');
      await load.begun();
      write(second);
      load.reject(new Error('down'));
      expect([await early, await waiting]).toEqual(['down', expected]);
      end();
    });

    test('the load’s signal aborts, and its call starts again', async () => {
      const [first, second, end] = twoCallers(where);
      const load = abortable();
      const early = first.fetch('key', load);
      await load.begun();
      const { signal } = load.context;
      write(second);
      if (expected === 'again') await load.begun(2).then(() => load.resolve('again'));
      expect([await early, signal.reason.name, first.stats().loadFailures]).toEqual([expected, 'AbortError', 0]);
      end();
    });
  });

  test('what leaves the key alone overtakes nothing', async () => {
    const [first, second, end] = twoCallers(where, { maxBytes: 2000 });
    const load = abortable();
    const fetched = first.fetch('key', load);
    await load.begun();
    second.set('other', 1).deletePrefix('keys');
    expect([second.deleteWhere((key) => key !== 'key'), second.touch('key'), second.purgeStale()]).toEqual([
      1,
      false,
      false,
    ]);
    expect(() => second.set('key', 'x'.repeat(3000))).toThrow(RangeError);
    await turn();
    load.resolve('loaded');
    expect([await fetched, first.get('key')]).toEqual(['loaded', 'loaded']);
    second.delete('key');
    await turn();
    expect([load.calls, load.context.signal.aborted]).toEqual([1, false]);
    end();
  });

  test('a signal that is first read after the overtaking is aborted', async () => {
    const [first, second, end] = twoCallers(where);
    const load = held();
    const fetched = first.fetch('key', load);
    await load.begun();
    second.delete('key');
    expect(load.context.signal.aborted).toBe(true);
    load.resolve('old');
    expect([await fetched, first.has('key')]).toEqual(['old', false]);
    end();
  });

  test.each(['heeds', 'ignores'])(
    'a key that is deleted during every load still answers, if the load %s its signal',
    async (habit) => {
      const [first, second, end] = twoCallers(where);
      const loads = [];
      const slowly = async (signal) => {
        await turn().then(() => second.delete('key'));
        // Long enough for the overtaking to be noticed.
        for (let turns = 0; turns < 5; turns++) await turn().then(() => signal?.throwIfAborted());
        return 'value';
      };
      const load = (_, context) => loads.at(loads.push(slowly(habit === 'heeds' ? context.signal : undefined)) - 1);
      const calls = Array.from({ length: 200 }, () => first.fetch('key', load));
      expect(new Set(await Promise.all(calls))).toEqual(new Set(['value']));
      expect(loads.length).toBeLessThan(100);
      await Promise.allSettled(loads);
      end();
    },
  );

  test('deleteWhere reaches stale entries and their refreshes, and counts what could have been served', async () => {
    const clock = useClock();
    const [first, second, end] = twoCallers(where, { ttl: 10, staleTtl: 100 });
    first.set('user:gone', 0);
    clock.advance(60);
    for (const key of ['user:stale', 'user:refreshing', 'other']) first.set(key, 'revoked');
    clock.advance(50);
    const load = held();
    expect(await first.fetch('user:refreshing', load)).toBe('revoked');
    await load.begun();
    first.set('user:live', 'revoked');
    expect(second.deletePrefix('user:')).toBe(3);
    load.resolve('revoked');
    await turn();
    const keys = ['user:stale', 'user:refreshing', 'user:live', 'other'];
    expect(await Promise.all(keys.map((key) => first.fetch(key, () => 'new')))).toEqual([
      'new',
      'new',
      'new',
      'revoked',
    ]);
    await turn();
    end();
  });

  describe('forceRefresh', () => {
    const FORCED = { forceRefresh: true };

    test('replaces a live entry, which answers others meanwhile, and stays if the load fails', async () => {
      const [first, second, end] = twoCallers(where);
      first.set('key', ['old']);
      await expect(first.fetch('key', () => Promise.reject(new Error('down')), FORCED)).rejects.toThrow('down');
      const load = held();
      const forced = [first.fetch('key', load, FORCED), first.fetch('key', never, FORCED)];
      await load.begun();
      expect([load.context.stale, await second.fetch('key', never)]).toEqual([['old'], ['old']]);
      load.resolve('new');
      expect([...(await Promise.all(forced)), second.get('key')]).toEqual(['new', 'new', 'new']);
      expect([await first.fetch('key', () => undefined, FORCED), second.has('key')]).toEqual([undefined, false]);
      expect(first.stats()).toMatchObject({ loads: 3, loadFailures: 1, hits: 2, misses: 0 });
      end();
    });

    test('does not take the value of a load that began before it', async () => {
      const [first, second, end] = twoCallers(where);
      const load = held();
      const early = first.fetch('key', load);
      await load.begun();
      const waiting = second.fetch('key', () => 'new');
      await turn();
      const forced = second.fetch('key', () => 'new', FORCED);
      expect([await forced, await waiting]).toEqual(['new', 'new']);
      load.resolve('old');
      expect([await early, first.get('key')]).toEqual(['old', 'new']);
      end();
    });

    test('that is overtaken by another does not answer with the entry that it was to replace', async () => {
      const [first, second, end] = twoCallers(where);
      first.set('key', 'old');
      const [load, rival] = [abortable(), held()];
      const forced = first.fetch('key', load, FORCED).catch(() => 'failed');
      await load.begun();
      const failing = second.fetch('key', rival, FORCED).catch(() => 'failed');
      await rival.begun();
      await expect.poll(() => load.context.signal.aborted).toBe(true);
      await turn();
      rival.reject(new Error('down'));
      // The calls of one thread share a current load's failure. Another thread's has its own try.
      if (where === 'another thread') await load.begun(2).then(() => load.resolve('new'));
      expect([await forced, await failing]).toEqual([where === 'another thread' ? 'new' : 'failed', 'failed']);
      end();
    });
  });
});

test('a write releases a waiting call, however soon the call that began the load has given up', async () => {
  const subject = cache(newHeap(), 'c', { ...TYPES, max: 10 });
  for (let ticks = 0; ticks < 8; ticks++) {
    const controller = new AbortController();
    subject.fetch(`${ticks}`, held(), { signal: controller.signal }).catch(() => {});
    const waiting = subject.fetch(`${ticks}`, held());
    for (let tick = 0; tick < ticks; tick++) await null;
    controller.abort();
    await turn();
    subject.set(`${ticks}`, 'written');
    // If the first call had gone before the claim, the load is the second's own, which it waits for.
    if (ticks > 0) expect(await waiting).toBe('written');
  }
});

test('calls get a value of their own, while another thread’s loads only ever overtake each other', async () => {
  const [first, second, end] = twoCallers('another thread');
  const force = () => first.fetch('key', held(), { forceRefresh: true });
  force();
  await turn();
  let values;
  Promise.all([1, 2, 3].map(() => second.fetch('key', () => turn().then(() => 'own')))).then((all) => {
    values = all;
  });
  while (!values) await turn().then(() => void force());
  expect([values, second.has('key')]).toEqual([['own', 'own', 'own'], false]);
  await turn();
  end();
});

test('deleteWhere and deletePrefix refuse misuse, and a test that throws stops them', () => {
  const heap = newHeap();
  const subject = cache(heap, 'c', { ...TYPES, max: 10 }).set('a', 1);
  expect(() => subject.deleteWhere('a')).toThrow(/the test must be a function/);
  expect(() => subject.deleteWhere(async () => false)).toThrow(/returned a promise/);
  expect(() => subject.deleteWhere(never)).toThrow('second load');
  expect(() => subject.deletePrefix()).toThrow(/the prefix must be a string, not undefined/);
  expect(() => cache(heap, 'n', { key: 'u32', value: 'u32', max: 1 }).deletePrefix('1')).toThrow(/needs string keys/);
  expect([subject.size, subject.deletePrefix(''), subject.size]).toEqual([1, 1, 0]);
});

test.each(['delete', 'deletePrefix', 'clear'])(
  'no thread is served a version from before a %s that has returned',
  async (method) => {
    const heap = newHeap('checked');
    cache(heap, 'c', { ...TYPES, max: 100, ttl: 1, staleTtl: 1e6 });
    // Signal 0 is the source's version, and signal 1 the last version whose invalidation has returned.
    const invalidator = async ({ heap, load, types, signals, method, sleep, random }) => {
      const subject = (await load('shared-cuckoo/cache')).cache(heap, 'c', types);
      for (let version = 1; version <= 1000; version++) {
        Atomics.store(signals, 0, version);
        subject[method]('key');
        Atomics.store(signals, 1, version);
        sleep(random(4) / 2);
      }
    };
    const reader = async ({ heap, load, types, signals, assert, random }) => {
      const subject = (await load('shared-cuckoo/cache')).cache(heap, 'c', types);
      const turn = () => new Promise((resolve) => setImmediate(resolve));
      const source = async (_, context) => {
        const [version, signal] = [Atomics.load(signals, 0), random(2) ? context.signal : undefined];
        for (let turns = random(20); turns > 0; turns--) await turn().then(() => signal?.throwIfAborted());
        return version;
      };
      const client = async () => {
        for (let revoked = 0; revoked < 1000; await turn()) {
          revoked = Atomics.load(signals, 1);
          const version = await subject.fetch('key', source, { forceRefresh: random(50) === 0 });
          assert.ok(version >= revoked, `version ${version} was served after ${revoked}`);
        }
      };
      await Promise.all([client(), client(), client()]);
    };
    await race(heap, [invalidator, reader, reader], { types: TYPES, signals: newSignals(), method });
    expectSound(heap);
  },
);
