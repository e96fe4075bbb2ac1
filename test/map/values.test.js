import { runInNewContext } from 'node:vm';
import { describe, expect, test } from 'vitest';
import { Narrow } from '../../dist/assembly/abi.js';
import { newHeap, thrownBy } from '../support/heaps.js';

const open = (key, value) => newHeap().map('m', { key, value });

describe('add', () => {
  test.each([
    ['u32', [5, -7, 2, 2 ** 32 - 1], [5, 2 ** 32 - 2, 0, 2 ** 32 - 1]],
    ['i32', [2 ** 31 - 1, 1, -1], [2 ** 31 - 1, -(2 ** 31), 2 ** 31 - 1]],
    [
      'f64',
      [-0, 0.5, -2, Number.POSITIVE_INFINITY, Number.NEGATIVE_INFINITY],
      [0, 0.5, -1.5, Number.POSITIVE_INFINITY, Number.NaN],
    ],
    ['u64', [-1n, 2n], [2n ** 64n - 1n, 1n]],
    ['i64', [2n ** 63n - 1n, 1n], [2n ** 63n - 1n, -(2n ** 63n)]],
  ])('counts from 0 and wraps for %s', (value, deltas, sums) => {
    for (const [keyType, key, other] of [
      ['u32', 1, 2],
      ['i64', 1n, 2n],
      ['string', 'a', 'b'],
    ]) {
      const map = open(keyType, value);
      expect(deltas.map((delta) => map.add(key, delta))).toEqual(sums);
      expect(
        map
          .addMany(
            deltas.map(() => other),
            deltas,
          )
          .get(other),
      ).toEqual(sums.at(-1));
      expect(map.compareAndSet(key, sums.at(-1), undefined)).toBe(true);
    }
  });

  test('refuses deltas that the type cannot add', () => {
    expect(() => open('u32', 'u32').add(1, 0.5)).toThrow(/the u32 delta must be an integer .* not 0.5/);
    expect(() => open('u32', 'u32').add(1, 2 ** 32)).toThrow(RangeError);
    expect(() => open('u32', 'u64').add(1, 1)).toThrow(TypeError);
    expect(() => open('u32', 'f64').add(1, '1')).toThrow(TypeError);
    expect(() => open('u32', 'string').add(1, 'a')).toThrow('add needs numeric values');
    expect(() => open('u32', 'json').addMany([], [])).toThrow('add needs numeric values');
  });
});

describe('floating-point', () => {
  const otherNaN = new Float64Array(new BigUint64Array([0xfff8_0000_0000_0123n]).buffer);

  test('keys compare as a Map compares them', () => {
    const map = open('f64', 'u32').set(-0, 1).set(Number.NaN, 2);
    expect([map.get(0), map.get(otherNaN[0]), map.getMany(otherNaN), map.getMany(Float64Array.of(-0))]).toEqual([
      1,
      2,
      [2],
      [1],
    ]);
    expect([...map.keys()].filter((key) => key === 0)).toEqual([0]);
    expect([...open('f64', 'string').setMany(Float64Array.of(-0), ['x']).set(0, 'y')]).toEqual([[0, 'y']]);
    expect(map.setMany(Float64Array.of(-0), [3]).setMany(otherNaN, [4]).size).toBe(2);
  });

  test('values keep the sign of zero, and all NaNs are one', () => {
    const map = open('u32', 'f64').set(1, -0).setMany([2], otherNaN);
    expect([map.get(1), map.compareAndSet(1, 0, 5), map.compareAndSet(2, Number.NaN, 5)]).toEqual([-0, false, true]);
  });
});

describe('bytes', () => {
  test('are copied in and out', () => {
    const map = open('bytes', 'bytes');
    const bytes = Buffer.from('key');
    map.set(bytes, bytes);
    bytes.fill(0);
    map.get(Buffer.from('key')).fill(1);
    expect(map.get(Buffer.from('key'))).toEqual(Uint8Array.from(Buffer.from('key')));
  });

  test('can be read into a buffer', () => {
    const map = open('string', 'bytes').set('a', Uint8Array.of(1, 2));
    const out = Uint8Array.of(9, 9, 9);
    expect([map.getInto('b', out), map.getInto('a', out), [...out]]).toEqual([undefined, 2, [1, 2, 9]]);
    expect(() => map.getInto('a', out.subarray(2))).toThrow('the value has 2 bytes, and the output has room for 1');
    expect(() => map.getInto('a', [])).toThrow(TypeError);
    expect(() => open('u32', 'u32').getInto(1, out)).toThrow('needs bytes values');
  });

  test('may come from another realm', () => {
    const foreign = runInNewContext('new Uint8Array([1, 2])');
    expect(open('bytes', 'bytes').set(foreign, foreign).get(Uint8Array.of(1, 2))).toEqual(Uint8Array.of(1, 2));
  });

  test('may be changed in place by update', () => {
    const map = open('u32', 'bytes').set(1, Uint8Array.of(1));
    map.update(1, (bytes) => bytes.fill(9));
    expect(map.get(1)).toEqual(Uint8Array.of(9));
  });

  test('keep their length on both sides of every internal threshold', () => {
    const map = open('string', 'string');
    for (const size of [8, 24, 32, 40, 256, 4096, 21_845, 32_768, 65_536]) {
      for (const length of [size - 1, size, size + 1]) {
        for (const unit of ['a', 'é', '語', '\ud800']) {
          const value = unit.repeat(length);
          expect(map.set('k', value).get('k') === value, `${length} of ${unit}`).toBe(true);
        }
      }
    }
  });
});

describe('getMany', () => {
  test('fills and returns a typed array', () => {
    const map = open('u32', 'i32').setMany([1, 2], [-10, 20]);
    const out = new Int32Array(4).fill(7);
    expect(map.getMany([2, 3, 1], out)).toBe(out);
    expect([...out]).toEqual([20, 0, -10, 7]);
    expect([...map.getMany(Uint32Array.of(3, 1), new Int32Array(2), -1)]).toEqual([-1, -10]);
    expect([...map.getMany([3, 1], new Float64Array(2), Number.NaN)]).toEqual([Number.NaN, -10]);
    expect([...open('string', 'u64').set('a', 5n).getMany(['a', 'b'], new BigUint64Array(2))]).toEqual([5n, 0n]);
  });

  test('may write over its keys', () => {
    const map = open('u32', 'u32');
    const both = Uint32Array.from({ length: 3001 }, (_, n) => n);
    map.setMany(
      both,
      both.map((n) => n + 5000),
    );
    map.getMany(both.subarray(0, 3000), both.subarray(1));
    expect([both[1], both[1025], both[3000]]).toEqual([5000, 6024, 7999]);
  });

  test('refuses an output that could not hold the answers', () => {
    const map = open('u32', 'u32');
    expect(() => map.getMany([1], new Uint8Array(1))).toThrow(
      'must be a Uint32Array or a Float64Array, not a Uint8Array',
    );
    expect(() => map.getMany([1, 2], new Uint32Array(1))).toThrow('has room for 1 values, and there are 2 keys');
    expect(() => map.getMany([1], new Uint32Array(1), -1)).toThrow(RangeError);
    expect(() => map.getMany(new Set([1]))).toThrow('must be an array or a typed array');
    expect(() => map.getMany(Int32Array.of(-1))).toThrow('not -1 (at index 0');
    expect(() => open('u32', 'string').getMany([1], new Uint32Array(1))).toThrow('needs numeric values');
    expect(() => map.setMany([1, 2], [1])).toThrow('there are 2 keys but 1 values');
  });
});

describe('callbacks', () => {
  test('update runs again when its key changes under it', () => {
    const map = open('string', 'json').set('a', 1);
    const seen = [];
    const result = map.update('a', (value) => {
      if (seen.push(value) === 1) map.set('a', 10);
      return value + 1;
    });
    expect([result, seen, map.get('a')]).toEqual([11, [1, 10], 11]);
  });

  test('getOrInsertComputed yields to a value that was stored meanwhile', () => {
    const map = open('string', 'u32');
    expect(map.getOrInsertComputed('a', () => map.set('a', 1).size + 1)).toBe(1);
  });

  test('encoders may use the map', () => {
    const map = open('string', 'json');
    map.set('outer', { toJSON: () => map.set('inner', 'x'.repeat(50)).size });
    expect(Object.fromEntries(map)).toEqual({ outer: 1, inner: 'x'.repeat(50) });
  });

  test('an encoder may reuse its buffer', () => {
    const buffer = new Uint8Array(1);
    const map = open('u32', { name: 'byte', encode: (n) => buffer.fill(n), decode: (bytes) => bytes[0] });
    expect(map.setMany([1, 2], [10, 20]).getMany([1, 2])).toEqual([10, 20]);
    expect([map.compareAndSet(1, 99, 10), map.compareAndSet(1, 10, 11), map.get(1)]).toEqual([false, true, 11]);
  });

  test('one that throws changes nothing', () => {
    const failure = new Error('mine');
    const fail = () => {
      throw failure;
    };
    const map = open('u32', { name: 'broken', encode: (n) => (n ? Uint8Array.of(n) : fail()), decode: fail }).set(1, 1);
    for (const call of [
      () => map.take(1),
      () => map.set(1, 0),
      () => map.update(2, fail),
      () => map.getOrInsertComputed(2, fail),
    ]) {
      expect(thrownBy(call)).toBe(failure);
    }
    expect([...map.keys()]).toEqual([1]);
  });

  test('forEach passes the value, the key, the map and this', () => {
    const map = open('u32', 'u32').set(1, 2);
    const calls = [];
    map.forEach(function (...args) {
      calls.push([this, ...args]);
    }, 'self');
    expect(calls).toEqual([['self', 2, 1, map]]);
  });
});

test.each(['i32', 'u32'])(
  'the %s that the core also uses as a signal can be stored, overwritten and summed to',
  (value) => {
    const signal = value === 'i32' ? Narrow.Unusual : Narrow.Unusual >>> 0;
    const map = newHeap().map('m', { key: 'u32', value });
    // Enough keys for some to be away from their home buckets, where a write takes another path.
    for (let key = 0; key < 2000; key++) map.set(key, signal);
    for (let key = 0; key < 2000; key++) {
      const results = [map.get(key), map.set(key, signal - 1).add(key, 1), map.delete(key), map.add(key, signal | 0)];
      expect(results).toEqual([signal, signal, true, signal]);
    }
  },
);
