import { readFileSync } from 'node:fs';
import * as library from 'shared-cuckoo';
import { HeapError, SharedHeap } from 'shared-cuckoo';
import { verify } from 'shared-cuckoo/checked';
import { describe, expect, test } from 'vitest';
import { codeOf, newHeap, thrownBy } from '../support/heaps.js';
import { anotherThread, coreOf } from '../support/steps.js';
import { pointCodec } from '../support/types.js';
import { race, spawn, times } from '../support/workers.js';

const U32 = { key: 'u32', value: 'u32' };

describe('create', () => {
  test('has the documented defaults', () => {
    const heap = SharedHeap.create();
    expect(heap.stats()).toEqual({ maxBytes: 256 * 2 ** 20, usedBytes: 0, retiredBytes: 0, threads: 1 });
    expect(heap.threadId).toBe(1);
  });

  test.each([
    [{ maxBytes: 1000 }, RangeError, 'maxBytes must be an integer from 262144 to 4294967296, not 1000'],
    [{ maxBytes: 2 ** 32 + 1 }, RangeError, 'maxBytes'],
    [{ maxBytes: '1gb' }, TypeError, 'not "1gb"'],
    [{ maxThreads: 0 }, RangeError, 'maxThreads'],
    [{ lockTimeout: -1 }, RangeError, 'lockTimeout'],
    [{ module: {} }, TypeError, 'module'],
    [{ maxbytes: 1 }, TypeError, 'unknown option "maxbytes"'],
    [null, TypeError, 'options'],
  ])('refuses %o', (options, kind, message) => {
    expect(() => SharedHeap.create(options)).toThrow(kind);
    expect(() => SharedHeap.create(options)).toThrow(message);
  });

  test('takes a precompiled core', () => {
    const module = new WebAssembly.Module(readFileSync(new URL('../../dist/core.wasm', import.meta.url)));
    const heap = SharedHeap.create({ module });
    expect(heap.map('m', U32).set(1, 2).get(1)).toBe(2);
    expect(codeOf(() => verify(heap))).toBe('ERR_UNSUPPORTED');
  });
});

describe('attach', () => {
  test('returns the same object for a copy of the handle', () => {
    const heap = newHeap();
    expect(SharedHeap.attach(structuredClone(heap.handle))).toBe(heap);
    expect(heap.stats().threads).toBe(1);
  });

  test('refuses what is not a handle of this version', () => {
    const { handle } = newHeap();
    const blank = new WebAssembly.Memory({ initial: 1, maximum: 1, shared: true });
    const unshared = new WebAssembly.Memory({ initial: 1 });
    const stranger = { ...handle, id: 'stranger' };
    const bad = [
      undefined,
      null,
      'heap',
      {},
      JSON.parse(JSON.stringify(stranger)),
      { ...stranger, memory: blank },
      { ...stranger, memory: unshared },
    ];
    expect(bad.map((each) => codeOf(() => SharedHeap.attach(each)))).toEqual(bad.map(() => 'ERR_BAD_HANDLE'));
    const error = thrownBy(() => SharedHeap.attach({ ...handle, version: 999 }));
    expect(error).toBeInstanceOf(HeapError);
    expect(error).toMatchObject({ code: 'ERR_BAD_HANDLE', message: expect.stringContaining('layout 999') });
  });

  test('refuses more threads than there are slots', async () => {
    await expect(spawn(newHeap('release', { maxThreads: 1 }), () => {}).result).rejects.toMatchObject({
      code: 'ERR_THREAD_LIMIT',
      message: expect.stringContaining('maxThreads'),
    });
  });
});

describe('detach', () => {
  test('closes what this thread opened, keeps the contents, and frees the slot for a new id', () => {
    const heap = newHeap('release', { maxThreads: 1 });
    const { handle, threadId } = heap;
    const map = heap.map('m', { key: 'string', value: 'string' }).set('a', 'b');
    heap[Symbol.dispose]();
    heap.detach();
    const calls = [
      () => map.get('a'),
      () => map.set('a', 'c'),
      () => heap.map('m', U32),
      () => heap.stats(),
      () => heap.handle,
    ];
    expect(calls.map(codeOf)).toEqual(calls.map(() => 'ERR_CLOSED'));
    const again = SharedHeap.attach(handle);
    expect(again.threadId).not.toBe(threadId);
    expect([...again.map('m', { key: 'string', value: 'string' })]).toEqual([['a', 'b']]);
    again.detach();
  });
});

describe('names', () => {
  test('other types under a name are a mismatch, in this thread and in another', async () => {
    const heap = newHeap();
    heap.map('m', { key: 'u32', value: pointCodec });
    expect(codeOf(() => heap.map('m', { key: 'u32', value: { ...pointCodec, name: 'other' } }))).toBe(
      'ERR_TYPE_MISMATCH',
    );
    await expect(spawn(heap, ({ heap }) => heap.map('m', { key: 'i32', value: 'u32' })).result).rejects.toMatchObject({
      code: 'ERR_TYPE_MISMATCH',
      message: expect.stringContaining('"m" is already open as map<u32, codec "point">, not map<i32, u32>'),
    });
  });

  test('bad names and types are refused', () => {
    const heap = newHeap();
    expect(() => heap.map(1, U32)).toThrow(TypeError);
    for (const name of ['', 'é'.repeat(513)]) expect(() => heap.map(name, U32)).toThrow(RangeError);
    for (const options of [
      undefined,
      {},
      { key: 'json', value: 'u32' },
      { key: 'u32', value: 'int' },
      { key: 'u32', value: { name: 'x' } },
    ]) {
      expect(() => heap.map('m', options)).toThrow(TypeError);
    }
    expect(() => heap.map('m', { ...U32, capacity: -1 })).toThrow(RangeError);
    expect(heap.stats().usedBytes).toBe(0);
  });

  test('racing threads create each name once', async () => {
    const heap = newHeap();
    await race(
      heap,
      times(4, ({ heap }) => {
        for (let n = 0; n < 3000; n++) heap.map(`m${n}`, { key: 'u32', value: 'u32' }).add(0, 1);
      }),
    );
    expect(new Set(Array.from({ length: 3000 }, (_, n) => heap.map(`m${n}`, U32).get(0)))).toEqual(new Set([4]));
  });
});

test('the main entry exports only what is documented', () => {
  expect(Object.keys(library).sort()).toEqual([
    'HeapError',
    'MutexGuard',
    'Rcu',
    'Ref',
    'RefMap',
    'SharedAtomic',
    'SharedCell',
    'SharedFlag',
    'SharedHeap',
    'SharedMap',
    'SharedMutex',
    'SharedRefCount',
  ]);
});

test('opening looks at a bounded number of handles, and still lets go of all that others have destroyed', () => {
  const heap = newHeap();
  const other = anotherThread(heap);
  const names = Array.from({ length: 2000 }, (_, n) => `room ${n}`);
  for (const name of names) heap.flag(name);
  const core = coreOf(heap);
  let looks = 0;
  const { objectIsClosed } = core.wasm;
  core.wasm = { ...core.wasm, objectIsClosed: (address) => ++looks && objectIsClosed(address) };
  for (let n = 0; n < 100; n++) heap.flag('own').destroy();
  expect(looks).toBe(0);
  for (const name of names) {
    other.flag(name).destroy();
    heap.flag('lasting');
  }
  expect(looks).toBeLessThanOrEqual(10 * names.length);
  for (let n = 0; n < 250; n++) heap.flag('lasting');
  other.rcu.barrier();
  expect(other.stats().usedBytes).toBeLessThan(1000);
  other.detach();
});
