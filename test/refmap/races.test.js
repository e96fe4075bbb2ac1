import { describe, expect, test } from 'vitest';
import { BUILDS, expectSound, newHeap } from '../support/heaps.js';
import { newSignals, race, reached, signal, spawn, times } from '../support/workers.js';

describe.each(BUILDS)('%s build', (build) => {
  test('init and uninit alternate while a last unref races ref, tryRef, iteration and failing inits', async () => {
    const heap = newHeap(build);
    const task = async ({ heap, random, assert, phases, steps }) => {
      const [ABSENT, IN_INIT, LIVE, IN_UNINIT] = [0, 1, 2, 3];
      const advance = (key, from, to) => assert.equal(Atomics.compareExchange(phases, key, from, to), from);
      const tally = { inits: 0, uninits: 0, lasts: 0, failures: 0, shared: 0 };
      const map = heap.refMap('m', {
        key: 'u32',
        value: 'bytes',
        init(key) {
          advance(key, ABSENT, IN_INIT);
          const fails = random(8) === 0;
          advance(key, IN_INIT, fails ? ABSENT : LIVE);
          if (fails) throw 'planned';
          tally.inits++;
          return new Uint8Array(24).fill(key + 1);
        },
        uninit(value, key) {
          advance(key, LIVE, IN_UNINIT);
          assert.equal(value[23], key + 1);
          tally.uninits++;
          advance(key, IN_UNINIT, ABSENT);
        },
      });
      const use = (ref) => {
        if (ref.count > 1) tally.shared++;
        assert.equal(ref.view()[0], ref.key + 1);
        assert.equal(Atomics.load(phases, ref.key), LIVE);
        if (ref.unref()) tally.lasts++;
      };
      for (let step = 0; step < steps; step++) {
        const [key, action] = [random(3), random(40)];
        try {
          if (action === 0) for (const ref of map) use(ref);
          else if (action === 1) use(await map.refAsync(key));
          else if (action < 20) use(map.ref(key));
          else for (const ref of [map.tryRef(key)]) if (ref) for (const each of [ref.clone(), ref]) use(each);
        } catch (error) {
          if (error !== 'planned') throw error;
          tally.failures++;
        }
      }
      return tally;
    };
    const phases = newSignals(3);
    const tallies = await race(heap, times(6, task), { phases, steps: build === 'release' ? 60_000 : 15_000 });
    const total = (name) => tallies.reduce((sum, tally) => sum + tally[name], 0);
    expect([total('uninits'), total('lasts'), [...phases]]).toEqual([total('inits'), total('inits'), [0, 0, 0]]);
    expect(Math.min(total('inits'), total('failures'), total('shared'))).toBeGreaterThan(0);
    expect(heap.refMap('m', { key: 'u32', value: 'bytes', init() {} }).size).toBe(0);
    expectSound(heap, build);
  });

  test('destroy succeeds only on an empty map, whoever is adding to it', async () => {
    const heap = newHeap(build);
    const task = ({ heap, index, assert, signals }) => {
      const options = { key: 'u32', value: 'u32', init: (key) => key };
      while (Atomics.load(signals, 0) < 300) {
        const map = heap.refMap('m', options);
        let ref;
        try {
          if (index === 0) {
            map.destroy();
            Atomics.add(signals, 0, 1);
          } else {
            ref = map.ref(index);
          }
        } catch (error) {
          assert.equal(error.code, index === 0 ? 'ERR_LEAKED' : 'ERR_CLOSED');
        }
        // While a reference is held the map must stay open.
        if (ref) assert.deepEqual([map.size > 0, ref.value, typeof ref.unref()], [true, index, 'boolean']);
      }
      heap.detach();
    };
    await race(heap, times(3, task), { signals: newSignals() });
    expectSound(heap, build);
  });
});

test('memory is back at its start after a million lives', async () => {
  const heap = newHeap();
  heap.refMap('m', { key: 'string', value: 'json', init() {} });
  heap.rcu.barrier();
  const before = heap.stats().usedBytes;
  const task = ({ heap, index, signals, signal, waitFor }) => {
    let lives = 0;
    const map = heap.refMap('m', { key: 'string', value: 'json', init: (key) => [key], uninit: () => lives++ });
    for (let round = 0; round < 50; round++) {
      // A delete shrinks the table only if the locks are free, so the last round has the map to itself.
      if (index === 0 && round === 49) waitFor(signals, 0);
      const refs = Array.from({ length: 10_000 }, (_, n) => map.ref(`${index}/${round}/${n}`));
      for (const ref of refs) ref.unref();
    }
    signal(signals, 0);
    return lives;
  };
  expect(await race(heap, times(2, task), { signals: newSignals() })).toEqual([500_000, 500_000]);
  heap.rcu.barrier();
  expect(heap.stats()).toMatchObject({ usedBytes: before, retiredBytes: 0 });
});

test('many threads share one entry, one init and its bytes', async () => {
  const heap = newHeap('checked');
  const task = async ({ heap, index, signals, signal, waitFor, sleep }) => {
    const init = () => {
      signal(signals, 0);
      sleep(30);
      return new Uint8Array(8);
    };
    const map = heap.refMap('m', {
      key: 'u32',
      value: 'bytes',
      init,
      uninit: (bytes) => Atomics.store(signals, 3, bytes[0]),
    });
    const refs = index % 2 ? [map.ref(1), map.ref(1)] : await Promise.all([map.refAsync(1), map.refAsync(1)]);
    refs[0].atomic('u8', 0).inc();
    signal(signals, 1);
    waitFor(signals, 1, 10);
    const { count } = refs[0];
    signal(signals, 2);
    waitFor(signals, 2, 10);
    return [count, refs.filter((ref) => ref.unref()).length];
  };
  const signals = newSignals();
  const results = await race(heap, times(10, task), { signals });
  expect(results.sort()).toEqual([...times(9, [20, 0]), [20, 1]]);
  expect([signals[0], signals[3]]).toEqual([1, 10]);
  expectSound(heap);
});

test('a slow init holds up only those who want its key, and refAsync does not block', async () => {
  const heap = newHeap('release', { lockTimeout: 60_000 });
  const signals = newSignals();
  const worker = spawn(
    heap,
    ({ heap, signals, signal, waitFor }) => {
      const init = () => signal(signals, 0) ?? waitFor(signals, 1) ?? 'theirs';
      heap.refMap('m', { key: 'u32', value: 'string', init }).ref(0).unref();
    },
    { signals },
  );
  await reached(signals, 0);
  const map = heap.refMap('m', { key: 'u32', value: 'string', init: () => 'ours' });
  const pending = map.refAsync(0);
  const others = Array.from({ length: 20_000 }, (_, n) => map.ref(n + 1));
  expect([map.tryRef(0), map.size, others.every((ref) => ref.unref())]).toEqual([undefined, 20_000, true]);
  signal(signals, 1);
  await worker.result;
  expect((await pending).value).toBe('theirs');
});

test.each([2, 3])('a cycle of %d threads’ inits ends in ERR_DEADLOCK', async (threads) => {
  const heap = newHeap('checked', { lockTimeout: 60_000 });
  const task = ({ heap, index, racers, signals, signal, waitFor }) => {
    const init = (key, outer) => {
      if (!outer) return key;
      signal(signals, 0);
      waitFor(signals, 0, racers);
      map.ref((key + 1) % racers).unref();
      return key;
    };
    const map = heap.refMap('m', { key: 'u32', value: 'u32', init });
    try {
      map.ref(index, true).unref();
      return 'done';
    } catch (error) {
      return error.code;
    }
  };
  const outcomes = await race(heap, times(threads, task), { signals: newSignals() });
  expect(outcomes).toContain('ERR_DEADLOCK');
  expect(outcomes.filter((outcome) => outcome !== 'done' && outcome !== 'ERR_DEADLOCK')).toEqual([]);
  expectSound(heap);
});
