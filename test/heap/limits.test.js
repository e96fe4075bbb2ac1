import { checkedModule } from 'shared-cuckoo/checked';
import { describe, expect, test } from 'vitest';
import { Layout } from '../../dist/assembly/abi.js';
import { BUILDS, codeOf, expectSound, newHeap, thrownBy } from '../support/heaps.js';
import { anotherThread, coreOf, killAt, withThreads } from '../support/steps.js';
import { newSignals, race, reached, signal, spawn, times } from '../support/workers.js';

const MiB = 2 ** 20;

describe('keys', () => {
  test.each(
    [
      ['string', 'a'.repeat(65_536), 'a'.repeat(65_537)],
      ['string', 'é'.repeat(32_768), `${'é'.repeat(32_768)}a`],
      ['string', '😀'.repeat(16_384), `${'😀'.repeat(16_384)}a`],
      ['string', `${'\ud800'.repeat(21_845)}a`, `${'\ud800'.repeat(21_845)}aa`],
      ['bytes', new Uint8Array(65_536).fill(1), new Uint8Array(65_537)],
    ].map(([key, longest, tooLong], n) => ({ key, longest, tooLong, n })),
  )('of type $key go up to 64 KiB (case $n)', ({ key, longest, tooLong }) => {
    const heap = newHeap('checked');
    const value = 'v'.repeat(65_536);
    const map = heap.map('m', { key, value: 'string' }).set(longest, value);
    expect(() => map.set(tooLong, '')).toThrow(RangeError);
    expect(() => map.get(tooLong)).toThrow('65536');
    expect([...map]).toEqual([[longest, value]]);
    expect(map.take(longest)).toBe(value);
    expectSound(heap);
  });
});

describe('values', () => {
  test('go up to 256 MiB', () => {
    const heap = newHeap('release', { maxBytes: 260 * MiB });
    const map = heap.map('m', { key: 'u32', value: 'bytes' });
    const value = new Uint8Array(256 * MiB).fill(7, -1);
    const copy = map.set(1, value).get(1);
    expect([copy.length, copy.at(-1)]).toEqual([256 * MiB, 7]);
  });

  test('past that are refused before any copying', () => {
    // In this heap, an attempt to store them would be ERR_HEAP_FULL.
    const heap = newHeap('release', { maxBytes: MiB });
    expect(() => heap.map('b', { key: 'u32', value: 'bytes' }).set(1, new Uint8Array(256 * MiB + 1))).toThrow(
      'has 268435457 bytes; the limit is 268435456',
    );
    const strings = heap.map('s', { key: 'u32', value: 'string' });
    expect(() => strings.set(1, 'a'.repeat(256 * MiB + 1))).toThrow(RangeError);
    expect(codeOf(() => strings.set(1, 'a'.repeat(256 * MiB)))).toBe('ERR_HEAP_FULL');
  });
});

test.each(
  BUILDS.flatMap((build) => [
    [build, 2100],
    [build, 3880],
  ]),
)('everything works in the %s build above %d MiB', async (build, offset) => {
  const heap = newHeap(build, { maxBytes: 2 ** 32 });
  // One block that is never touched takes up the lower addresses, and no RAM.
  const ballast = anotherThread(heap, checkedModule);
  expect(coreOf(ballast).wasm.allocate(offset * MiB, 0)).not.toBe(0);
  ballast.detach();
  const task = async ({ heap, index, assert, offset }) => {
    const numbers = heap.map('numbers', { key: 'u32', value: 'u32' });
    const texts = heap.map('texts', { key: 'string', value: 'string' });
    const keys = Array.from({ length: 20_000 }, (_, n) => n);
    numbers.addMany(keys, keys);
    for (const n of keys) texts.update(`k${n % 5000}`, (text = '') => `${text}é`);
    assert.equal(texts.set(`${index}`, 'x'.repeat(100_000)).take(`${index}`).length, 100_000);
    const ref = await heap
      .refMap('refs', { key: 'string', value: 'bytes', init: () => new Uint8Array(8) })
      .refAsync('k');
    assert.ok(ref.view().byteOffset > offset * 2 ** 20);
    assert.equal(ref.atomic('i32', 4).wait(0, 1), 'timed-out');
    assert.equal(await heap.atomic('wide', 'u64').waitAsync(0n, 1), 'timed-out');
    for (let n = 0; n < 2000; n++) heap.mutex('m').withLock(() => heap.atomic('a', 'u32').inc());
  };
  await race(heap, times(2, task), { offset });
  expect(
    [...heap.map('numbers', { key: 'u32', value: 'u32' })].filter(([key, value]) => value === 2 * key),
  ).toHaveLength(20_000);
  expect([...heap.map('texts', { key: 'string', value: 'string' }).values()]).toEqual(times(5000, 'é'.repeat(8)));
  expect(heap.atomic('a', 'u32').load()).toBe(4000);
  expect(heap.stats().usedBytes).toBeGreaterThan(offset * MiB);
});

test('a 4 GiB heap can be filled to its last address', () => {
  const heap = newHeap('checked', { maxBytes: 2 ** 32 });
  expect(coreOf(heap).wasm.allocate(3900 * MiB, 0)).not.toBe(0);
  const map = heap.map('m', { key: 'u32', value: 'bytes' });
  let count = 0;
  expect(
    codeOf(() => {
      for (; ; count++) map.set(count, new Uint8Array(30_000).fill(count));
    }),
  ).toBe('ERR_HEAP_FULL');
  expect(count).toBeGreaterThan(100);
  expect([...map].filter(([key, value]) => value.at(-1) === key % 256)).toHaveLength(count);
});

test('all 1,024 thread slots work, and the next thread is refused until one leaves', () => {
  const heap = newHeap('release', { maxThreads: 1024 });
  const threads = Array.from({ length: 1023 }, () => anotherThread(heap));
  expect(codeOf(() => anotherThread(heap))).toBe('ERR_THREAD_LIMIT');
  const open = (thread) => thread.refMap('r', { key: 'u32', value: 'u32', init: () => 7 });
  const refs = threads.map((thread) => open(thread).ref(1));
  expect([refs.at(-1).count, heap.stats().threads]).toEqual([1023, 1024]);
  for (const thread of threads) thread.detach();
  expect(open(heap).size).toBe(0);
  anotherThread(heap).detach();
});

test('thread ids wrap, and stay valid lock owners', () => {
  const heap = newHeap('release', { maxThreads: 1 });
  const { wasm } = coreOf(heap);
  let highest = 0;
  for (let lives = 0; lives < 2 ** 20; lives++) {
    highest = wasm.threadId();
    expect(highest).toBe(1024 * lives + 1);
    if (lives === 2 ** 20 - 1)
      expect(thrownBy(() => heap.mutex('m').withLock(() => heap.mutex('m').lock())).code).toBe('ERR_DEADLOCK');
    wasm.heapDetach();
    if (lives === 1000) {
      // Skips to the last thousand. The free slot's ownership word has its last id, above two bits.
      lives = 2 ** 20 - 1000;
      new Uint32Array(heap.handle.memory.buffer, Layout.HeaderBytes + 192)[0] = 4 * (1024 * lives + 1);
    }
    wasm.heapAttach(0, true);
  }
  expect([highest, wasm.threadId()]).toEqual([2 ** 30 - 1023, 1]);
});

test('a writer times out on a dead thread’s lock, naming it, while readers carry on', () => {
  withThreads(
    2,
    (victim, survivor) => {
      const types = { key: 'u32', value: 'u32' };
      const [theirs, ours] = [victim.map('m', types).set(1, 1), survivor.map('m', types)];
      // The eleventh step of an overwrite is its store, under the lock.
      killAt(10, victim, () => theirs.set(1, 2));
      const error = thrownBy(() => ours.set(1, 3));
      expect(error).toMatchObject({
        code: 'ERR_LOCK_TIMEOUT',
        holder: victim.threadId,
        message: expect.stringContaining(`heap.recover(${victim.threadId})`),
      });
      expect([ours.get(1), [...ours]]).toEqual([1, [[1, 1]]]);
      survivor.recover(error.holder);
      expect(ours.set(1, 3).get(1)).toBe(3);
    },
    { lockTimeout: 20 },
  );
});

test('a real stack overflow in the middle of writes leaves the map usable by others', async () => {
  const heap = newHeap();
  const types = { key: 'string', value: 'string' };
  const signals = newSignals();
  const worker = spawn(
    heap,
    async ({ heap, types, signals, signal, waitFor }) => {
      const map = heap.map('m', types);
      let [written, overflows] = [0, 0];
      const dive = () => {
        try {
          dive();
        } catch {}
        // On the way back up, each frame has a little more room than the last.
        if (written >= 60_000) return;
        try {
          for (let n = 0; n < 200; n++, written++) map.set(`k${written}`, 'v');
        } catch {
          overflows++;
        }
      };
      dive();
      await null;
      signal(signals, 0);
      waitFor(signals, 1);
      return overflows;
    },
    { types, signals },
  );
  await reached(signals, 0);
  const map = heap.map('m', types);
  const { size } = map;
  expect(Array.from({ length: size }, (_, n) => map.delete(`k${n}`)).every(Boolean)).toBe(true);
  signal(signals, 1);
  expect(await worker.result).toBeGreaterThan(0);
});

test('an init that does not fit strands no waiter', async () => {
  const heap = newHeap('checked', { maxBytes: MiB });
  const map = heap.refMap('m', { key: 'u32', value: 'bytes', init: async (_, size) => new Uint8Array(size) });
  const [first, second] = await Promise.allSettled([map.refAsync(1, 2 * MiB), map.refAsync(1, 5)]);
  expect([first.reason.code, second.value.value.length]).toEqual(['ERR_HEAP_FULL', 5]);
  expectSound(heap);
});
