import { setImmediate } from 'node:timers';
import { load, save } from 'shared-cuckoo/snapshot';
import { expect, onTestFinished, test, vi } from 'vitest';
import { codeOf, newHeap } from '../support/heaps.js';
import { newSignals, reached, signal, spawn } from '../support/workers.js';
import { chunked, failureOf, filled, NUMBERS } from './support.js';

test('keys that stay are saved once each, while another thread grows and shrinks the map', async () => {
  const heap = newHeap();
  const map = filled(heap.map('m', NUMBERS), 30_000);
  const signals = newSignals();
  const writer = spawn(
    heap,
    ({ heap, signals, signal }) => {
      const map = heap.map('m', { key: 'u32', value: 'u32' });
      while (!Atomics.load(signals, 1)) {
        for (let key = 30_000; key < 100_000; key++) map.set(key, 3 * key);
        signal(signals, 0);
        for (let key = 30_000; key < 100_000; key++) map.delete(key);
      }
    },
    { signals },
  );
  onTestFinished(() => writer.terminate());
  async function* slowly() {
    for await (const chunk of save(map)) {
      yield chunk;
      await reached(signals, 0, Atomics.load(signals, 0) + 1);
    }
  }
  const copy = newHeap().map('m', NUMBERS);
  const count = await load(copy, slowly());
  signal(signals, 1);
  await writer.result;
  expect(count).toBe(copy.size);
  expect([...copy.keys()].filter((key) => key < 30_000)).toHaveLength(30_000);
  expect([...copy].filter(([key, value]) => value !== 3 * key)).toEqual([]);
});

test('a save reads no further ahead than its reader, and ends if the map is destroyed', async () => {
  const map = filled(newHeap().map('m', NUMBERS), 100_000);
  const reader = save(map).getReader();
  for (let i = 0; i < 3; i++) expect((await reader.read()).value.length).toBeLessThan(70_000);
  await new Promise(setImmediate);
  map.destroy();
  await expect(reader.read()).rejects.toMatchObject({ code: 'ERR_CLOSED' });
  expect(codeOf(() => save(map))).toBe('ERR_CLOSED');
  await expect(load(map, chunked(Buffer.of()))).rejects.toMatchObject({ code: 'ERR_CLOSED' });
});

test('a paused save does not keep memory from being reused', async () => {
  const map = newHeap('release', { maxBytes: 2 ** 22, maxThreads: 1 }).map('m', { key: 'u32', value: 'bytes' });
  const write = (round) => {
    for (let key = 0; key < 100; key++) map.set(key, new Uint8Array(10_000).fill(round));
  };
  write(0);
  const reader = save(map).getReader();
  for (let i = 0; i < 3; i++) await reader.read();
  for (let round = 1; round <= 20; round++) write(round);
  expect(map.get(0)[0]).toBe(20);
});

test('a save can be cancelled during a read', async () => {
  const reader = save(filled(newHeap().map('m', NUMBERS), 10)).getReader();
  await reader.read();
  const read = reader.read();
  await reader.cancel();
  expect(await read).toEqual({ done: true, value: undefined });
});

test('a load that fails cancels its stream and releases it', async () => {
  const cancel = vi.fn(() => new Promise(() => {}));
  const endless = new ReadableStream({ pull: (controller) => controller.enqueue(new Uint8Array(100)), cancel });
  expect((await failureOf(load(newHeap().map('m', NUMBERS), endless))).code).toBe('ERR_BAD_SNAPSHOT');
  expect([cancel.mock.calls.length, endless.locked]).toEqual([1, false]);
});

test('the stream’s own error is passed on', async () => {
  const error = Object.freeze(new Error('lost'));
  const broken = new ReadableStream({ pull: (controller) => controller.error(error) });
  expect(await failureOf(load(newHeap().map('m', NUMBERS), broken))).toBe(error);
});

test.each(['setImmediate', 'MessageChannel', 'setTimeout'])(
  'both ways give the event loop turns, by %s',
  async (by) => {
    const [from, to] = [filled(newHeap().map('m', NUMBERS), 20_000), newHeap().map('m', NUMBERS)];
    let [now, turns] = [0, 0];
    const count = () => {
      turns++;
      immediate = setImmediate(count);
    };
    let immediate = setImmediate(count);
    onTestFinished(() => {
      clearImmediate(immediate);
      vi.restoreAllMocks();
      vi.unstubAllGlobals();
    });
    vi.spyOn(performance, 'now').mockImplementation(() => (now += 10));
    if (by !== 'setImmediate') vi.stubGlobal('setImmediate', undefined);
    if (by === 'setTimeout') vi.stubGlobal('MessageChannel', undefined);
    const chunks = [];
    for await (const chunk of save(from)) chunks.push(chunk);
    const whileSaving = turns;
    expect(await load(to, chunked(Buffer.concat(chunks)))).toBe(20_000);
    expect(Math.min(whileSaving, turns - whileSaving)).toBeGreaterThanOrEqual(3);
  },
);
