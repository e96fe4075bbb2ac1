import { cache } from 'shared-cuckoo/cache';
import { structured } from 'shared-cuckoo/structured';
import { describe, expect, test } from 'vitest';
import { Event } from '../../dist/assembly/abi.js';
import { BUILDS, codeOf, expectSound, newHeap, withHash } from '../support/heaps.js';
import { Store } from '../support/histories.js';
import { randomInts, seed } from '../support/random.js';
import { anotherThread, coreOf, forEachStep, overflowAt, stepping, withThreads } from '../support/steps.js';
import { KEY_TYPES } from '../support/types.js';
import { newSignals, race } from '../support/workers.js';

const JSON_TYPES = { key: 'string', value: 'json' };
const FROZEN = { ...JSON_TYPES, frozen: true };

/** A JSON codec that counts its decodings, and holds each result weakly. */
function counting() {
  const codec = {
    name: 'json',
    made: [],
    encode: (value) => Buffer.from(JSON.stringify(value)),
    decode: (bytes) => codec.made[codec.made.push(new WeakRef(JSON.parse(Buffer.from(bytes)))) - 1].deref(),
    async alive() {
      await new Promise((resolve) => setTimeout(resolve));
      globalThis.gc();
      return codec.made.filter((object) => object.deref()).length;
    },
  };
  return codec;
}

test.each(Object.keys(KEY_TYPES))('get gives one deeply frozen object until the value changes (%s keys)', (key) => {
  const heap = newHeap('checked');
  const [map, plain] = [heap.map('m', { key, value: 'json', frozen: true }), heap.map('m', { key, value: 'json' })];
  const [a, b] = [1, 2].map(KEY_TYPES[key].nth);
  const first = map.set(a, { list: [{ n: 1 }] }).get(a);
  expect(() => first.list[0].n++).toThrow(TypeError);
  expect([map.get(a) === first, map.getMany([a, b])[0] === first, map.get(b)]).toEqual([true, true, undefined]);
  plain.get(a).list[0].n++;
  plain.set(a, { list: [{ n: 2 }] });
  expect([first, map.get(a)]).toEqual([{ list: [{ n: 1 }] }, { list: [{ n: 2 }] }]);
  plain.delete(a);
  expect(map.get(a)).toBeUndefined();
  expectSound(heap);
});

test('null and other primitives are values too, and update and iteration give copies that may be changed', () => {
  const map = newHeap().map('m', FROZEN);
  for (const value of [null, 0, '', false])
    expect([map.set('k', value).get('k'), map.get('k')]).toEqual([value, value]);
  map.set('k', { n: 1 }).get('k');
  map.update('k', (value) => Object.assign(value, { n: 2 }));
  [...map.values()][0].n = 3;
  expect(map.get('k')).toEqual({ n: 2 });
});

test('getOrInsert gives the shared object, and leaves its argument unfrozen', () => {
  const map = newHeap().map('m', FROZEN);
  const given = { n: 1 };
  const stored = map.getOrInsert('k', given);
  expect([stored, Object.isFrozen(given), Object.isFrozen(stored)]).toEqual([given, false, true]);
  expect([map.get('k'), map.getOrInsertComputed('k', expect.fail)].every((each) => each === stored)).toBe(true);
  expect(() => map.getOrInsert('k', Promise.resolve())).toThrow('a promise');
});

test('a cell can be frozen, and like openings share their objects', () => {
  const heap = newHeap();
  const open = (frozen = true) => heap.cell('c', { value: 'json', frozen });
  open().set({ a: [1] });
  const first = open().get();
  expect([open().get() === first, Object.isFrozen(first.a)]).toEqual([true, true]);
  expect(Object.isFrozen(open(false).get())).toBe(false);
  const cell = open();
  cell.get();
  open(false).destroy();
  expect(codeOf(() => cell.get())).toBe('ERR_CLOSED');
});

test('what Object.freeze leaves open is closed too, at any depth and in cycles', () => {
  const decode = () => {
    const value = { map: new Map([[{}, []]]), set: new Set([{}]), date: new Date(0), bytes: new Uint8Array(1) };
    value.shallow = Object.freeze({ inner: {}, root: value });
    for (let depth = 0; depth < 50_000; depth++) value.deep = [value.deep];
    return value;
  };
  const codec = { name: 'c', encode: () => new Uint8Array(0), decode };
  const { map, set, date, shallow } = newHeap().map('m', { key: 'u32', value: codec, frozen: true }).set(1, 1).get(1);
  for (const change of [() => map.set(1, 1), () => set.clear(), () => date.setTime(1)])
    expect(change).toThrow('frozen');
  expect([...[...map][0], ...set, shallow.inner].every(Object.isFrozen)).toBe(true);
  expect([map.size, date.getTime(), Object.keys(date)]).toEqual([1, 0, []]);
});

test.each([
  [{ value: 'u32', frozen: true }, "frozen needs 'json' or codec values, and these are u32"],
  [{ frozen: 1 }, 'a boolean or { max, maxBytes }'],
  [{ frozen: { maxBytes: 0.5 } }, 'frozen.maxBytes must be an integer from 1'],
  [{ frozen: { max: 0 } }, 'frozen.max must be an integer from 1'],
  [{ frozen: { size: 5 } }, 'unknown option "size"'],
])('%j is refused, and creates nothing', (options, message) => {
  const heap = newHeap();
  expect(() => heap.map('m', { ...JSON_TYPES, ...options })).toThrow(message);
  expect(heap.stats().usedBytes).toBe(0);
});

describe('a thread', () => {
  test.each(['seeded', 'constant'])('decodes each of up to max values once, under a %s hash', (hash) => {
    const codec = counting();
    const heap = newHeap('checked');
    const map = withHash(hash, () => heap.map('m', { key: 'string', value: codec, frozen: { max: 200 } }));
    for (let n = 0; n < 200; n++) map.set(`${n}`, [n]).get(`${n}`);
    for (let n = 0; n < 1000; n++) map.set('0', [0]).get('0');
    for (let n = 0; n < 200; n++) expect(map.get(`${n}`)).toEqual([n]);
    expect(codec.made.length).toBe(1200);
  });

  test('keeps no more than max, and prefers those in use', async () => {
    const codec = counting();
    const map = newHeap().map('m', { key: 'u32', value: codec, frozen: { max: 100 } });
    const hot = map.set(0, [0]).get(0);
    for (let n = 1; n < 5000; n++) if (map.set(n, [n]).get(n)[0] !== n || map.get(0) !== hot) expect.fail(`at ${n}`);
    expect(await codec.alive()).toBe(100);
    expect(map.size).toBe(5000);
  });

  const large = (n) => [`${n}`.padEnd(9996, '.')];

  test('keeps no more than maxBytes, as values come and grow, and one larger value alone', async () => {
    const codec = counting();
    const map = newHeap().map('m', { key: 'u32', value: codec, frozen: { maxBytes: 100_000 } });
    for (let n = 0; n < 100; n++) map.set(n, [n]).get(n);
    for (let n = 0; n < 200; n++) map.set(n, large(n)).get(n);
    expect(await codec.alive()).toBe(10);
    map.set(0, ['.'.repeat(200_000)]);
    expect([new Set(map.getMany([0, 0])).size, await codec.alive()]).toEqual([1, 1]);
  });

  test('keeps no more for a cache than its budget, though small objects crowd out the looks at large ones', async () => {
    const [codec, largeCodec] = [counting(), counting()];
    const value = { ...codec, decode: (bytes) => (bytes.length > 100 ? largeCodec : codec).decode(bytes) };
    const subject = cache(newHeap(), 'c', { key: 'u32', value, maxBytes: 300_000, frozen: true });
    for (let n = 0; n < 1000; n++) subject.set(n, [n]).get(n);
    for (let n = 1000; n < 1500; n++) {
      subject.set(n, large(n)).get(n);
      for (let small = n % 5; small < 1000; small += 5) subject.get(small);
    }
    expect(await largeCodec.alive()).toBeLessThanOrEqual(30);
  });

  test.each([
    [
      'deleted by another thread',
      10_000,
      (theirs) => [...theirs.keys()].map((key) => key > 0 && theirs.delete(key)),
      1,
    ],
    ['overwritten, and too few to advance the epoch', 3, (theirs) => theirs.set(1, [0]), 2],
    ['destroyed', 10_000, (theirs) => theirs.destroy(), 0],
  ])('drops, without a call, the objects of entries that are %s', async (_, count, change, left) => {
    const [codec, heap] = [counting(), newHeap()];
    const other = anotherThread(heap);
    const map = heap.map('m', { key: 'u32', value: codec, frozen: true });
    for (let n = 0; n < count; n++) map.set(n, [n]).get(n);
    change(other.map('m', { key: 'u32', value: codec }));
    await expect.poll(() => codec.alive(), { timeout: 60_000, interval: 300 }).toBe(left);
    expect(map.name).toBe('m');
    other.detach();
  });

  test('keeps few objects of values that are gone', async () => {
    const codec = counting();
    const map = newHeap().map('m', { key: 'u32', value: codec, frozen: true });
    for (let n = 0; n < 20_000; n++) {
      map.set(n, [n]).get(n);
      map.delete(n - 100 < 0 ? 2 ** 31 : n - 100);
    }
    expect(await codec.alive()).toBeLessThan(400);
    map.clear();
    expect(await codec.alive()).toBe(0);
  });

  test('agrees with a Map under random changes by another', () => {
    const heap = newHeap('checked');
    const other = anotherThread(heap);
    const [ours, theirs] = [heap.map('m', { ...JSON_TYPES, frozen: { max: 30 } }), other.map('m', JSON_TYPES)];
    const [model, random] = [new Map(), randomInts(seed)];
    for (let step = 0; step < 30_000; step++) {
      const [key, choice] = [`${random(step % 5000 < 2500 ? 100 : 5)}`, random(10)];
      if (choice === 0) model.delete(key) && theirs.delete(key);
      else if (choice < 3) theirs.set(key, [model.set(key, 100 + random(900)).get(key)]);
      else if (ours.get(key)?.[0] !== model.get(key)) expect.fail(`step ${step}`);
    }
    other.detach();
  });
});

test('a frozen RegExp matches with any flags, and cannot be changed', () => {
  const map = newHeap().map('m', { key: 'u32', value: structured, frozen: true });
  const patterns = map.set(1, [/a/g, /b/y, /a/]).get(1);
  expect(patterns.map((pattern) => 'banana'.replace(pattern, 'o'))).toEqual(['bonono', 'oanana', 'bonana']);
  expect([...'banana'.matchAll(patterns[0])]).toHaveLength(3);
  for (const pattern of patterns) {
    expect(() => pattern.compile('n')).toThrow('frozen');
    expect(() => Object.assign(pattern, { extra: 1 })).toThrow(TypeError);
  }
});

test('an object outlasts the moving of its record', () => {
  const heap = newHeap('release', { maxBytes: 2 ** 23 });
  const [store, map] = [new Store(heap, seed), heap.map('m', { key: 'u32', value: 'json', frozen: true })];
  const objects = [];
  store.fill(
    () => 3000,
    0.7,
    (n) => objects.push(map.set(n, [n]).get(n)),
  );
  store.thin((_, index) => index % 2);
  store.fill(() => store.largest);
  expect(coreOf(heap).wasm.eventTotal(Event.Compaction)).toBeGreaterThan(0);
  expect(objects.filter((object, n) => map.get(n) !== object)).toEqual([]);
});

test.each(['decoded', 'not yet decoded'])(
  'overwrites at any step of a get of a value that is %s leave nothing stale',
  (state) => {
    const steps = forEachStep((at) =>
      withThreads(2, (reader, writer) => {
        const [ours, theirs] = [reader.map('m', FROZEN), writer.map('m', JSON_TYPES).set('k', [1])];
        if (state === 'decoded') ours.get('k');
        let reached = false;
        const overwrite = (step) => {
          // Equal sizes, and often enough for the first record's memory to come round again if it may.
          if (step === at) for (const n of [2, 3, 4]) reached = theirs.set('k', [n]).has('k');
        };
        expect([1, 4]).toContain(stepping(() => ours.get('k'), overwrite)[0]);
        expect(ours.get('k')).toEqual([reached ? 4 : 1]);
        return reached;
      }),
    );
    expect(steps).toBeGreaterThan(5);
  },
);

test('an overflow at any step of a get holds up no freeing', () => {
  forEachStep((step) =>
    withThreads(2, (reader, other) => {
      const map = reader.map('m', FROZEN).set('k', [1]);
      if (!overflowAt(step, () => map.get('k'))) return false;
      other.rcu.barrier();
      expect(map.get('k')).toEqual([1]);
      return true;
    }),
  );
});

test.each(BUILDS)('equal-sized overwrites by another thread are never missed (%s build)', async (build) => {
  const heap = newHeap(build);
  const write = ({ heap, signals }) => {
    const map = heap.map('m', { key: 'string', value: 'json' });
    for (let n = 1e6; n < 1.15e6; n++) {
      map.set('k', { n });
      Atomics.store(signals, 0, n);
    }
    Atomics.store(signals, 1, 1);
  };
  const read = ({ heap, signals, assert }) => {
    const map = heap.map('m', { key: 'string', value: 'json', frozen: true });
    let last;
    for (let done = false; !done; ) {
      done = Atomics.load(signals, 1) === 1;
      const written = Atomics.load(signals, 0);
      last = map.get('k')?.n ?? 0;
      assert.ok(last >= written, `${last} after ${written}`);
    }
    return last;
  };
  expect(await race(heap, [write, read], { signals: newSignals() })).toEqual([undefined, 1_149_999]);
});
