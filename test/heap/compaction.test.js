import { verify } from 'shared-cuckoo/checked';
import { describe, expect, test } from 'vitest';
import { Event } from '../../dist/assembly/abi.js';
import { BUILDS, expectSound, newHeap, thrownBy } from '../support/heaps.js';
import { HISTORIES, Store } from '../support/histories.js';
import { seed } from '../support/random.js';
import { anotherThread, coreOf, stepping } from '../support/steps.js';
import { newSignals, race, reached, signal, spawn, times } from '../support/workers.js';

const MiB = 2 ** 20;

describe.each([
  [8, 'string'],
  [40, 'u64'],
])('a heap of %d MiB with %s keys takes any value of up to 1%% of it, below 70%% use,', (size, key) => {
  test.each(Object.keys(HISTORIES))('after %s', (history) => {
    const store = new Store(newHeap('release', { maxBytes: size * MiB }), seed, key);
    expect(Math.min(...HISTORIES[history](store))).toBeGreaterThan(0.7);
    store.check();
  });
});

test.each(Object.keys(HISTORIES).slice(2))('the checked build finds the heap sound after %s', (history) => {
  const heap = newHeap('checked', { maxBytes: 8 * MiB });
  const store = new Store(heap, seed);
  HISTORIES[history](store);
  store.check();
  expectSound(heap);
});

test.each([256, 300, 512, 1024, 4096])('a heap of %d KiB fills to half, whatever the sizes', (size) => {
  const store = new Store(newHeap('release', { maxBytes: size * 1024 }), seed, 'string');
  const any = () => store.largest ** (store.random(1001) / 1000);
  for (const lengthOf of [any, () => 10, () => 1500, any, () => store.largest, () => 200, any]) {
    expect(store.fill(lengthOf, 0.5)).toBeGreaterThan(0.5);
    store.thin(() => store.random(10) > 1);
  }
  store.check();
});

test('a value of a third of the heap fits once small ones take less than half', () => {
  const heap = newHeap('release', { maxBytes: 64 * MiB });
  const store = new Store(heap, seed);
  store.fill(() => 300);
  store.thin(() => store.random(100) < 55);
  const large = heap.map('large', { key: 'u32', value: 'bytes' }).set(1, new Uint8Array(21 * MiB).fill(7, -1));
  expect(large.get(1).at(-1)).toBe(7);
  store.check();
});

test('tables of numbers are moved too', () => {
  const heap = newHeap('release', { maxBytes: 8 * MiB });
  const maps = Array.from({ length: 300 }, (_, n) => heap.map(`m${n}`, { key: 'u32', value: 'u32' }));
  let keys = 0;
  thrownBy(() => {
    for (; ; keys++) for (const map of maps) map.set(keys, keys);
  });
  for (const map of maps.splice(0, 150)) map.destroy();
  const store = new Store(heap, seed);
  expect(store.fill(() => store.largest)).toBeGreaterThan(0.7);
  const all = Uint32Array.from({ length: keys }, (_, n) => n);
  expect(maps.filter((map) => Buffer.compare(bytesOf(map.getMany(all, new Uint32Array(keys))), bytesOf(all)))).toEqual(
    [],
  );
});

const bytesOf = (array) => new Uint8Array(array.buffer);

describe.each(BUILDS)('a RefMap’s values (%s build)', (build) => {
  const open = (heap) =>
    heap.refMap('refs', { key: 'u32', value: 'bytes', init: (key, length) => new Uint8Array(length).fill(key) });

  test('stay put once they are viewed, and break up no free space', () => {
    const heap = newHeap(build, { maxBytes: 8 * MiB });
    const [store, refs, views] = [new Store(heap, seed), open(heap), []];
    store.fill(
      () => 3000,
      0.7,
      (n) => n % 5 || views.push(refs.ref(views.length, 100).view()),
    );
    store.thin(() => store.random(100) < 50);
    store.fill(() => store.largest);
    for (const [key, view] of views.entries()) {
      view[0] = ~key;
      using(refs.tryRef(key), (ref) => {
        expect([ref.view().byteOffset, ...ref.value.subarray(0, 2)]).toEqual([view.byteOffset, ~key & 255, key & 255]);
      });
    }
    expect(views.length).toBeGreaterThan(400);
    store.check();
    expectSound(heap, build);
  });

  test('move while they are only held', () => {
    const heap = newHeap(build, { maxBytes: 8 * MiB });
    const [store, refs] = [new Store(heap, seed), open(heap)];
    const all = [];
    thrownBy(() => {
      for (;;) all.push(refs.ref(all.length, 3000));
    });
    const held = all.filter((ref, key) => key % 3 === 0 || !ref.unref());
    expect(store.fill(() => store.largest)).toBeGreaterThan(0.7);
    expect(held.filter((ref) => ref.value.some((byte) => byte !== ref.key % 256))).toEqual([]);
    expectSound(heap, build);
  });

  test('can be viewed in a heap that has no room for a copy', () => {
    const heap = newHeap(build, { maxBytes: MiB });
    const store = new Store(heap, seed);
    const ref = open(heap).ref(9, 100_000);
    store.fill(() => 3000);
    const view = ref.view();
    store.thin(() => store.random(100) < 50);
    store.fill(() => 50_000, 0.5);
    expect([ref.view().byteOffset, view.every((byte) => byte === 9)]).toEqual([view.byteOffset, true]);
    expectSound(heap, build);
  });
});

function using(ref, action) {
  action(ref);
  ref.unref();
}

describe('fixed blocks', () => {
  const open = (heap) =>
    heap.refMap('refs', { key: 'u32', value: 'bytes', init: (_, length) => new Uint8Array(length) });

  test('do not creep over the heap as ever larger views come and go', () => {
    const store = new Store(newHeap('release', { maxBytes: 64 * MiB }), seed);
    const [refs, kept] = [open(store.heap), []];
    for (let pages = 200; pages < 326; pages++) {
      const large = refs.ref(0, 2048 * pages);
      large.view();
      kept.push(refs.ref(pages, 5000));
      kept.at(-1).view();
      large.unref();
      store.heap.rcu.barrier();
    }
    expect([store.fill(() => store.largest) > 0.7, kept.length]).toEqual([true, 126]);
  });

  test('go on beyond a value that has nowhere to move to', () => {
    const heap = newHeap('release', { maxBytes: 64 * MiB });
    const map = heap.map('m', { key: 'u32', value: 'bytes' });
    const percent = (share) => new Uint8Array(Math.floor(0.64 * MiB * share));
    for (let n = 0; n < 18; n++) map.set(n, percent(n % 2 ? 2 : 8));
    map.set(99, percent(9.5));
    for (let n = 0; n < 18; n += 2) map.delete(n);
    const refs = open(heap);
    expect(Array.from({ length: 100_000 }, (_, n) => refs.ref(n, 1)).length).toBe(refs.size);
  });
});

test('moves that a reader interrupts do not clog the spare pages', () => {
  const heap = newHeap('checked', { maxBytes: 64 * MiB, lockTimeout: 20 });
  const [store, reader] = [new Store(heap, seed), anotherThread(heap)];
  store.fill((n) => store.largest * (n % 2 ? 0.95 : 1.3));
  store.thin((length) => length < store.largest);
  heap.rcu.barrier();
  for (let round = 0; round < 3; round++) {
    let limit;
    const beginOnceCopied = () => {
      if (reader.stats().usedBytes < limit) return;
      coreOf(reader).bare.rcuEnter();
      limit = Number.POSITIVE_INFINITY;
    };
    const error = thrownBy(() => {
      for (;;) {
        limit = heap.stats().usedBytes + 1.2 * store.largest;
        stepping(
          () => store.add(store.largest),
          (step) => step % 8 || beginOnceCopied(),
        );
      }
    });
    expect(error.message).toContain('in a read section');
    coreOf(reader).bare.rcuLeave();
    for (let n = 0; n < 3; n++) store.add(store.largest);
  }
  expect(store.fill(() => store.largest)).toBeGreaterThan(0.8);
  store.check();
  reader.detach();
});

test('one grace period serves the retired blocks of all threads', async () => {
  const heap = newHeap('release', { maxThreads: 80, lockTimeout: 60_000 });
  const signals = newSignals();
  const types = { key: 'u32', value: 'string' };
  const threads = Array.from({ length: 64 }, () => anotherThread(heap));
  for (const thread of threads) thread.map('m', types).set(1, 'a').delete(1);
  const read = ({ heap, signals, sleep }) => {
    for (; !Atomics.load(signals, 1); Atomics.add(signals, 0, 1)) heap.rcu.read(() => sleep(40));
  };
  const reader = spawn(heap, read, { signals });
  await reached(signals, 0);
  const before = Atomics.load(signals, 0);
  heap.rcu.barrier();
  const sections = Atomics.load(signals, 0) - before;
  signal(signals, 1);
  await reader.result;
  expect([heap.stats().retiredBytes, sections < 32]).toEqual([0, true]);
  for (const thread of threads) thread.detach();
});

test('a large value fits while many threads fill the free space with retired blocks', async () => {
  const heap = newHeap('release', { maxBytes: 8 * MiB, maxThreads: 20, lockTimeout: 60_000 });
  const map = heap.map('m', { key: 'u32', value: 'bytes' });
  for (let n = 0; n < 4900; n++) map.set(n, new Uint8Array(1000));
  const task = ({ heap, index, random }) => {
    const [map, large] = [heap.map('m', { key: 'u32', value: 'bytes' }), new Uint8Array(83_000)];
    const small = large.subarray(0, 1000);
    for (let n = 0; n < 150_000; n++) {
      if (index < 4 && n % 20 === 0) map.set(1e6 + index, large);
      else map.set(random(4900), small);
    }
  };
  await race(heap, times(12, task));
  expect(map.size).toBe(4904);
});

test('blocks that killed threads have lost are worked around', () => {
  const heap = newHeap('checked', { maxBytes: 8 * MiB });
  const store = new Store(heap, seed);
  store.fill(
    () => 3000,
    0.7,
    (n) => n % 200 || coreOf(heap).wasm.allocate(3016, 0),
  );
  store.thin(() => store.random(100) < 50);
  expect(store.fill(() => store.largest)).toBeGreaterThan(0.7);
  store.check();
});

describe('the error', () => {
  const fragmented = () => {
    const store = new Store(newHeap('release', { maxBytes: 8 * MiB, lockTimeout: 20 }), seed);
    store.fill(() => 3000);
    store.thin((_, index) => index % 2);
    store.heap.rcu.barrier();
    return store;
  };

  test('says how much was wanted, and how much to delete', () => {
    const store = fragmented();
    store.fill(() => 50_000);
    expect(thrownBy(() => store.add(50_000)).message).toMatch(/no room for 50016 bytes .* Delete entries \(below 70%/);
    expect(thrownBy(() => store.map.reserve(2 ** 30)).message).toMatch(/no room for \d{10} bytes .* Ask for less/);
  });

  test('names a reader that keeps blocks from moving', () => {
    const store = fragmented();
    const other = anotherThread(store.heap);
    const { message } = other.rcu.read(() => thrownBy(() => store.add(store.largest)));
    expect(message).toContain(`Thread ${other.threadId} is in a read section`);
    expect(store.heap.rcu.read(() => thrownBy(() => store.add(store.largest))).message).toContain('This thread is in');
    other.detach();
    store.add(store.largest);
    store.check();
  });
});

test.each(BUILDS)('threads read, count and write sizes that drift while they compact (%s build)', async (build) => {
  const heap = newHeap(build, { maxBytes: 8 * MiB, lockTimeout: 60_000 });
  const task = ({ heap, index, random, assert, signals }) => {
    const values = heap.map('values', { key: 'string', value: 'bytes' });
    const counts = heap.map('counts', { key: 'string', value: 'u32' });
    const refs = heap.refMap('refs', { key: 'u32', value: 'string', init: (key) => `${key}`.repeat(300) });
    const held = Array.from({ length: 20 }, (_, n) => refs.ref(n));
    const [mine, bytes] = [[], new Uint8Array(80_000)];
    let total = 0;
    for (let n = 0, round = 0; round < 24; round++) {
      // Four threads keep 1.25 MiB each, which with the rounding is about 65% of the heap.
      const length = [500, 80_000, 2032, 30_000, 1008, 8000][(round + index) % 6];
      for (let written = 0; written < 900_000; written += length, n++) {
        while (total + length > 1.25 * 2 ** 20) {
          const at = random(mine.length);
          const [key, size] = mine[at];
          mine[at] = mine.at(-1);
          mine.pop();
          const taken = values.take(key);
          assert.ok(taken.length === size && taken[0] === size % 251 && taken.at(-1) === size % 251);
          total -= size;
        }
        values.set(`${index} ${n}`, bytes.subarray(0, length).fill(length % 251));
        mine.push([`${index} ${n}`, length]);
        total += length;
        counts.add(`count ${random(2000)}`, 1);
        Atomics.add(signals, 0, 1);
        const ref = held[random(20)];
        assert.equal(ref.value, `${ref.key}`.repeat(300));
      }
    }
    return mine.length;
  };
  const signals = newSignals();
  const kept = await race(heap, times(4, task), { signals });
  const sum = (numbers) => [...numbers].reduce((a, b) => a + b);
  expect(heap.map('values', { key: 'string', value: 'bytes' }).size).toBe(sum(kept));
  expect(sum(heap.map('counts', { key: 'string', value: 'u32' }).values())).toBe(signals[0]);
  expect(coreOf(heap).wasm.eventTotal(Event.Compaction)).toBeGreaterThan(5);
  expectSound(heap, build);
});

test.each(BUILDS)('workers that are terminated while they compact lose nothing (%s build)', async (build) => {
  const heap = newHeap(build, { maxBytes: 8 * MiB, lockTimeout: 60_000 });
  const store = new Store(heap, seed);
  for (let n = 0; n < 1500; n++) store.add(1 + store.random(1500));
  const types = { key: 'u32', value: 'bytes' };
  const victim = ({ heap, types, random }) => {
    const map = heap.map('drifting', types);
    const keys = [];
    for (let key = 0, total = 0, round = 0; round < 1000; round++) {
      const length = round % 2 ? 80_000 : 2032;
      for (let written = 0; written < (round % 2 ? 8e6 : 2e7); written += length) {
        while (total > 4.4e6) total -= map.take(keys.splice(random(keys.length), 1)[0]).length;
        map.set(key, new Uint8Array(length).fill(length % 251));
        keys.push(key++);
        total += length;
      }
    }
    throw new Error('never seen to compact');
  };
  const compactorLock = new Int32Array(heap.handle.memory.buffer, 384, 1);
  const drifting = heap.map('drifting', types);
  for (let kill = 0; kill < 10; kill++) {
    const worker = spawn(heap, victim, { types });
    const seen = async () => {
      while (!Atomics.load(compactorLock, 0) && worker.threadId > 0) await new Promise(setImmediate);
    };
    await Promise.race([seen(), worker.result]);
    await worker.terminate();
    await worker.result;
    expect([...drifting.values()].filter((value) => value.at(-1) !== value.length % 251)).toEqual([]);
    drifting.clear();
    store.check();
  }
  expect(store.fill(() => store.largest)).toBeGreaterThan(0.7);
  if (build === 'checked') expect(verify(heap).leakedBytes).toBeLessThan(MiB);
});
