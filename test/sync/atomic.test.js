import { spawnSync } from 'node:child_process';
import { describe, expect, test } from 'vitest';
import { codeOf, newHeap } from '../support/heaps.js';
import { race, spawn, times } from '../support/workers.js';

const ARRAYS = {
  i8: Int8Array,
  u8: Uint8Array,
  i16: Int16Array,
  u16: Uint16Array,
  i32: Int32Array,
  u32: Uint32Array,
  i64: BigInt64Array,
  u64: BigUint64Array,
};

describe.each(Object.keys(ARRAYS))('an atomic %s', (type) => {
  const bits = BigInt(type.slice(1));
  const as = bits === 64n ? BigInt : Number;
  const min = type[0] === 'i' ? -(2n ** (bits - 1n)) : 0n;
  const max = min + 2n ** bits - 1n;

  test('agrees with Atomics on every operation', () => {
    const atomic = newHeap().atomic('a', type, as(max));
    const array = ARRAYS[type].of(as(max));
    const values = [min, max, 0n, 1n, max / 3n, max - 1n].map(as);
    for (const a of values) {
      for (const b of values) {
        for (const op of ['add', 'sub', 'and', 'or', 'xor', 'exchange']) {
          atomic.store(a);
          array[0] = a;
          expect([atomic[op](b), atomic.load()]).toEqual([Atomics[op](array, 0, b), array[0]]);
        }
        expect([atomic.compareExchange(a, as(1n)), atomic.load()]).toEqual([
          Atomics.compareExchange(array, 0, a, as(1n)),
          array[0],
        ]);
      }
    }
    atomic.store(as(max));
    expect([atomic.inc(), atomic.dec(), atomic.and(as(-2n)), atomic.add(as(-1n)), atomic.load()]).toEqual(
      [max, min, max, max - 1n, max - 2n].map(as),
    );
  });

  test('refuses values outside its range', () => {
    const heap = newHeap();
    const atomic = heap.atomic('a', type);
    for (const value of [min - 1n, max + 1n].map(as)) {
      expect(() => atomic.store(value)).toThrow(RangeError);
      expect(() => atomic.compareExchange(value, as(0n))).toThrow(RangeError);
      expect(() => heap.atomic('b', type, value)).toThrow(RangeError);
    }
    expect(() => atomic.add(as(2n ** bits))).toThrow(RangeError);
    for (const value of ['1', undefined, true, bits === 64n ? 1 : 1n])
      expect(() => atomic.add(value)).toThrow(TypeError);
    expect(atomic.load()).toBe(as(0n));
  });
});

test('totals are exact under contention, for every width, beside each other in one value too', async () => {
  const heap = newHeap();
  const offsets = { u64: 0, i64: 8, f64: 16, u32: 24, i32: 28, u16: 32, i16: 34, u8: 36, i8: 37 };
  const packed = heap.refMap('packed', { key: 'u32', value: 'bytes', init: () => new Uint8Array(38) }).ref(0);
  const task = ({ heap, offsets }) => {
    const ref = heap.refMap('packed', { key: 'u32', value: 'bytes', init() {} }).ref(0);
    const atomics = Object.entries(offsets).flatMap(([type, offset]) => [
      heap.atomic(type, type),
      ref.atomic(type, offset),
    ]);
    for (let n = 0; n < 25_001; n++) {
      for (const atomic of atomics) {
        atomic.add(typeof atomic.inc() === 'bigint' ? 3n : 3);
        atomic.dec();
      }
    }
    ref.unref();
  };
  await race(heap, times(4, task), { offsets });
  const total = 4 * 25_001 * 3;
  for (const [type, offset] of Object.entries(offsets)) {
    const expected = type === 'f64' ? total : ARRAYS[type].of(type.endsWith('64') ? BigInt(total) : total)[0];
    expect([heap.atomic(type, type).load(), packed.atomic(type, offset).load()]).toEqual([expected, expected]);
  }
});

test('a boolean has logic and no arithmetic', () => {
  const atomic = newHeap().atomic('a', 'bool', true);
  const results = [
    atomic.and(false),
    atomic.or(true),
    atomic.xor(true),
    atomic.exchange(true),
    atomic.compareExchange(false, true),
    atomic.compareExchange(true, false),
    atomic.load(),
  ];
  expect(results).toEqual([true, false, true, false, true, true, false]);
  for (const call of [
    () => atomic.store(1),
    () => atomic.or(0),
    () => atomic.add(true),
    () => atomic.inc(),
    () => atomic.wait(false),
  ])
    expect(call).toThrow(TypeError);
});

test('a float has arithmetic and no logic', () => {
  const atomic = newHeap().atomic('a', 'f64', 0.5);
  expect([
    atomic.add(0.25),
    atomic.sub(2),
    atomic.inc(),
    atomic.exchange(-0),
    atomic.compareExchange(0, 1),
    atomic.load(),
  ]).toEqual([0.5, 0.75, -1.25, -0.25, -0, -0]);
  atomic.store(Number.POSITIVE_INFINITY);
  atomic.sub(Number.POSITIVE_INFINITY);
  expect([atomic.compareExchange(Number.NaN, 1), atomic.load()]).toEqual([Number.NaN, 1]);
  for (const call of [() => atomic.and(1), () => atomic.notify(), () => atomic.add(1n)])
    expect(call).toThrow(TypeError);
});

test('memory orders are those that C11 allows', () => {
  const heap = newHeap();
  const [atomic, flag] = [heap.atomic('a', 'u32'), heap.flag('f')];
  const allowed = (call) =>
    ['relaxed', 'consume', 'acquire', 'release', 'acq_rel', 'seq_cst', 'strong'].filter((order) => {
      try {
        call(order);
        return true;
      } catch (error) {
        expect(error).toBeInstanceOf(RangeError);
        return false;
      }
    });
  const loads = ['relaxed', 'consume', 'acquire', 'seq_cst'];
  expect([
    allowed((order) => atomic.load(order)),
    allowed((order) => atomic.compareExchange(0, 0, 'seq_cst', order)),
  ]).toEqual([loads, loads]);
  for (const call of [(order) => atomic.store(0, order), (order) => flag.clear(order)])
    expect(allowed(call)).toEqual(['relaxed', 'release', 'seq_cst']);
  expect(allowed((order) => atomic.inc(order))).toHaveLength(6);
  expect(atomic.load()).toBe(6);
});

test('only the creator’s initial value counts, and the type must match', () => {
  const heap = newHeap();
  heap.atomic('a', 'i8', -5);
  expect(heap.atomic('a', 'i8', 9).load()).toBe(-5);
  expect([() => heap.atomic('a', 'u8'), () => heap.flag('a')].map(codeOf)).toEqual([
    'ERR_TYPE_MISMATCH',
    'ERR_TYPE_MISMATCH',
  ]);
  expect(() => heap.atomic('b', 'f32')).toThrow(TypeError);
});

describe.each([
  ['i32', -1],
  ['u32', 2 ** 32 - 1],
  ['i64', -1n],
  ['u64', 2n ** 64n - 1n],
])('waiting on %s', (type, value) => {
  test('returns at once for another value, and times out', async () => {
    const atomic = newHeap().atomic('a', type, value);
    const other = value - value;
    expect([
      atomic.wait(other),
      atomic.wait(value, 1),
      await atomic.waitAsync(other),
      await atomic.waitAsync(value, 1),
      atomic.notify(),
    ]).toEqual(['not-equal', 'timed-out', 'not-equal', 'timed-out', 0]);
  });

  test('ends with a notify from another thread', async () => {
    const heap = newHeap();
    const atomic = heap.atomic('a', type, value);
    const waiting = atomic.waitAsync(value);
    const worker = spawn(
      heap,
      ({ heap, type, value }) => {
        const atomic = heap.atomic('a', type);
        atomic.notify(1);
        return atomic.wait(value);
      },
      { type, value },
    );
    expect(await waiting).toBe('ok');
    const timer = setInterval(() => atomic.notify(), 5);
    expect(await worker.result.finally(() => clearInterval(timer))).toBe('ok');
  });
});

test('destroy ends waits and later calls with ERR_CLOSED', async () => {
  const heap = newHeap();
  const [narrow, wide] = [heap.atomic('a', 'i32'), heap.atomic('b', 'u64')];
  const waiting = narrow.waitAsync(0);
  narrow.destroy();
  wide.destroy();
  const next = heap.atomic('a', 'i32');
  await expect(waiting).rejects.toMatchObject({ code: 'ERR_CLOSED' });
  expect([() => narrow.inc(), () => wide.inc(), () => narrow.destroy()].map(codeOf)).toEqual(times(3, 'ERR_CLOSED'));
  expect(next.load()).toBe(0);
});

test.each([
  ['waitAsync', `heap.atomic('a', 'i32').waitAsync(0, 150)`, 'timed-out'],
  [
    'lockAsync',
    `(heap.mutex('m').lock(), heap.mutex('m').lockAsync({ timeout: 150 }).catch((error) => error.code))`,
    'ERR_LOCK_TIMEOUT',
  ],
  ['postpone', `new Promise((resolve) => heap.rcu.postpone(() => resolve('ran')))`, 'ran'],
])('a pending %s keeps a process alive, and nothing else does', (_, promise, printed) => {
  const program = `import { SharedHeap } from 'shared-cuckoo'; const heap = SharedHeap.create(); heap.handle; ${promise}.then(console.log);`;
  expect(spawnSync(process.execPath, ['--input-type=module', '-e', program], { encoding: 'utf8' })).toMatchObject({
    status: 0,
    stdout: `${printed}\n`,
  });
});

test('a flag has one winner until it is cleared', async () => {
  const heap = newHeap();
  const winners = await race(
    heap,
    times(
      4,
      ({ heap }) =>
        Array.from({ length: 2000 }, (_, n) => heap.flag(`f${n}`).testAndSet()).filter((was) => !was).length,
    ),
  );
  expect(winners.reduce((a, b) => a + b)).toBe(2000);
  heap.flag('f0').clear();
  expect([heap.flag('f0').testAndSet(), heap.flag('f0').testAndSet()]).toEqual([false, true]);
});

describe('a reference count', () => {
  test('starts at 1, and stays at 0', () => {
    const count = newHeap().refCount('c');
    count.ref();
    expect([
      count.read(),
      count.tryRef(),
      count.unref(),
      count.unrefIfNotLast(),
      count.unrefIfNotLast(),
      count.unref(),
    ]).toEqual([2, true, 3, true, false, 1]);
    for (const call of [() => count.ref(), () => count.unref(), () => count.unrefIfNotLast()])
      expect(call).toThrow(RangeError);
    expect([count.tryRef(), count.read()]).toEqual([false, 0]);
  });

  test('does not overflow', () => {
    const count = newHeap().refCount('c', 2 ** 32 - 1);
    expect(() => count.tryRef()).toThrow('overflow');
    expect([count.read(), count.unref()]).toEqual([2 ** 32 - 1, 2 ** 32 - 1]);
  });

  test('reaches zero once, however threads race', async () => {
    const task = ({ heap, index }) => {
      let lasts = 0;
      for (let n = 0; n < 2000; n++) {
        const count = heap.refCount(`c${n}`);
        for (let again = 0; again < 20 && count.tryRef(); again++) if (count.unref() === 1) lasts++;
        if (n % 4 === index && count.unref() === 1) lasts++;
      }
      return lasts;
    };
    expect((await race(newHeap(), times(4, task))).reduce((a, b) => a + b)).toBe(2000);
  });
});
