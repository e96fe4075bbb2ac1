// Real workers on one map. The checked build's tiny segments split and merge all the time.

import { describe, expect, test } from 'vitest';
import { BUILDS, expectSound, newHeap } from '../support/heaps.js';
import { newSignals, race, times } from '../support/workers.js';

const LAYOUTS = [
  { key: 'u32', value: 'u32' },
  { key: 'f64', value: 'f64' },
  { key: 'string', value: 'f64' },
];

describe.each(BUILDS)('%s build', (build) => {
  const scale = build === 'release' ? 20 : 1;

  test.each(LAYOUTS)(
    'lasting $key keys are never missed, and are listed once, through growth and shrinking',
    async (types) => {
      const heap = newHeap(build);
      const map = heap.map('m', types);
      const lasting = 100 * scale;
      for (let n = 0; n < lasting; n++) map.set(types.key === 'string' ? `${n}` : n, n);

      const writer = ({ heap, types, index, lasting, signals, signal }) => {
        const map = heap.map('m', types);
        const keyOf = types.key === 'string' ? String : Number;
        const first = (index + 1) * 1_000_000;
        // Both readers must have been through the map a few times.
        for (let round = 0; round < 5 || Math.min(Atomics.load(signals, 1), Atomics.load(signals, 2)) < 20; round++) {
          for (let n = first; n < first + 20 * lasting; n++) map.set(keyOf(n), n);
          for (let n = first; n < first + 20 * lasting; n++) map.delete(keyOf(n));
        }
        signal(signals, 0);
      };
      const reader = ({ heap, types, lasting, signals, signal, assert }) => {
        const map = heap.map('m', types);
        const keys = Array.from({ length: lasting }, (_, n) => (types.key === 'string' ? `${n}` : n));
        for (; Atomics.load(signals, 0) < 2; signal(signals, 1)) {
          for (let n = 0; n < lasting; n++) assert.equal(map.get(keys[n]), n);
          assert.deepEqual(map.getMany(keys), keys.map(Number));
        }
      };
      const lister = ({ heap, types, lasting, signals, signal, assert }) => {
        const map = heap.map('m', types);
        for (; Atomics.load(signals, 0) < 2; signal(signals, 2)) {
          const seen = new Set();
          for (const [key, value] of map) {
            assert.ok(Number(key) === value && !seen.has(value), `${key} => ${value}`);
            seen.add(value);
          }
          for (let n = 0; n < lasting; n++) assert.ok(seen.has(n), `${n} was skipped`);
        }
      };
      await race(heap, [writer, writer, reader, lister], { types, lasting, signals: newSignals() });
      const { size, splits, merges, displacements } = map.stats();
      expect(size).toBe(lasting);
      expect(Math.min(splits, merges, displacements)).toBeGreaterThan(20);
      expectSound(heap, build);
    },
  );

  test('values are never torn', async () => {
    const heap = newHeap(build);
    const task = ({ heap, random, assert, steps }) => {
      const bytes = heap.map('bytes', { key: 'string', value: 'bytes' });
      const wide = heap.map('wide', { key: 'u64', value: 'u64' });
      let hits = 0;
      for (let step = 0; step < steps; step++) {
        const [key, fill] = [random(40), random(255) + 1];
        const action = random(8);
        if (action === 0) {
          bytes.delete(`k${key}`);
          wide.delete(BigInt(key));
        } else if (action < 4) {
          bytes.set(`k${key}`, new Uint8Array(3 * fill).fill(fill));
          wide.set(BigInt(key), BigInt(fill * 256 + key) * 0x1_0000_0001n);
        } else {
          const value = bytes.get(`k${key}`);
          if (value) assert.ok(value.length === 3 * value[0] && value.every((byte) => byte === value[0]));
          const number = wide.get(BigInt(key));
          if (number) assert.ok(number >> 32n === (number & 0xffff_ffffn) && Number(number & 255n) === key);
          if (value && number) hits++;
        }
      }
      return hits;
    };
    const hits = await race(heap, times(4, task), { steps: 10_000 * Math.min(scale, 8) });
    expect(Math.min(...hits)).toBeGreaterThan(1000);
    expectSound(heap, build);
  });

  test.each(LAYOUTS)('no add or update to $key keys is lost while the map grows', async (types) => {
    const heap = newHeap(build);
    const task = ({ heap, types, count }) => {
      const map = heap.map('m', types);
      const keyOf = types.key === 'string' ? String : Number;
      for (let n = 1; n <= count; n++) {
        map.add(keyOf(n), 1);
        map.add(keyOf(0), 1);
        map.update(keyOf(n), (value) => value + 1);
        map.addMany([keyOf(n), keyOf(0)], [1, 1]);
      }
    };
    const count = 2500 * scale;
    await race(heap, times(4, task), { types, count });
    const map = heap.map('m', types);
    expect([...map].filter(([, value]) => value !== 12).map(([key, value]) => [Number(key), value])).toEqual([
      [0, 8 * count],
    ]);
    expect(map.size).toBe(count + 1);
    expectSound(heap, build);
  });

  test.each(['u32', 'json'])('exactly one racer inserts, and one takes, each %s value', async (value) => {
    const heap = newHeap(build);
    const task = ({ heap, value, index, count, signals, signal, waitFor }) => {
      const map = heap.map('m', { key: 'string', value });
      const result = { inserted: 0, taken: 0, winners: [] };
      for (let n = 0; n < count; n++) {
        if (map.setIfAbsent(`s${n}`, index)) result.inserted++;
        result.winners.push(map.getOrInsert(`g${n}`, index));
        map.update('total', (total = 0) => total + 1);
      }
      signal(signals, 0);
      waitFor(signals, 0, 4);
      for (let n = 0; n < count; n++) if (map.take(`s${n}`) !== undefined) result.taken++;
      return result;
    };
    const count = 1500 * scale;
    const results = await race(heap, times(4, task), { value, count, signals: newSignals() });
    const total = (name) => results.reduce((sum, result) => sum + result[name], 0);
    expect([total('inserted'), total('taken')]).toEqual([count, count]);
    for (const { winners } of results) expect(winners).toEqual(results[0].winners);
    expect(heap.map('m', { key: 'string', value }).get('total')).toBe(4 * count);
    expectSound(heap, build);
  });

  test('clear and destroy are safe while others use the map', async () => {
    const heap = newHeap(build);
    const user = ({ heap, random, assert, signals }) => {
      let closed = 0;
      while (!Atomics.load(signals, 0)) {
        const map = heap.map('m', { key: 'string', value: 'string' });
        try {
          while (!Atomics.load(signals, 0)) {
            const key = `k${random(3000)}`;
            assert.ok([key, undefined].includes(map.set(key, key).get(key)));
            if (random(500) === 0) for (const [k, v] of map) assert.equal(k, v);
            Atomics.add(signals, 1, 1);
          }
        } catch (error) {
          if (error.code !== 'ERR_CLOSED') throw error;
          closed++;
        }
      }
      heap.detach();
      return closed;
    };
    const destroyer = ({ heap, random, sleep, signals, signal }) => {
      for (let round = 0; round < 200; round++) {
        const map = heap.map('m', { key: 'string', value: 'string' });
        for (const goal = Atomics.load(signals, 1) + random(1000); Atomics.load(signals, 1) < goal; ) sleep(0.1);
        if (round % 2) map.destroy();
        else map.clear();
      }
      signal(signals, 0);
      heap.detach();
    };
    const closed = await race(heap, [user, user, user, destroyer], { signals: newSignals() });
    expect(closed[0] + closed[1] + closed[2]).toBeGreaterThan(50);
    expectSound(heap, build);
  });
});
