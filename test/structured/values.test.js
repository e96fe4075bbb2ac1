import { runInNewContext } from 'node:vm';
import fc from 'fast-check';
import { structured } from 'shared-cuckoo/structured';
import { describe, expect, test } from 'vitest';
import { newHeap, thrownBy } from '../support/heaps.js';
import { seed } from '../support/random.js';
import { expectKept, fieldName, nested, openMap, TYPES } from './support.js';

const PIECES = ['', 'a', '\0', '"', '\\', 'é', '語', '😀', '\ud800', '\udc00', '\ufeff', '\ufffd', '\u2028'];
const KEYS = [
  ...Object.getOwnPropertyNames(Object.prototype),
  ...['__proto_', '__keys__', 'toJSON', 'then', 'length', '', '0', '1', '10', '01', '-0', '-1', '1.5', '1e3'],
  ...['4294967294', '4294967295', '9007199254740993', 'a', 'b', 'c'],
];
const EDGES = [5, 6, 7, 8, 15, 16, 31, 32, 53, 63, 64].flatMap((bits) =>
  [-1n, 0n, 1n].flatMap((step) => [2n ** BigInt(bits) + step, step - 2n ** BigInt(bits)]),
);

const text = fc
  .array(fc.tuple(fc.constantFrom(...PIECES), fc.constantFrom(1, 1, 1, 2, 15, 31, 64, 300)), { maxLength: 4 })
  .map((runs) => runs.map(([piece, count]) => piece.repeat(count)).join(''));
const key = fc.oneof(fc.constantFrom(...KEYS), text);
const primitive = fc.oneof(
  text,
  fc.double(),
  fc.constantFrom(undefined, null, true, false, 0, -0, 0n, Number.NaN, Number.POSITIVE_INFINITY, Number.MIN_VALUE),
  fc.constantFrom(...EDGES, ...EDGES.map(Number)),
  fc.bigInt(-(2n ** 300n), 2n ** 300n),
);
const VIEWS = [DataView, Int8Array, Uint8Array, Uint8ClampedArray, Int16Array, Uint16Array, Int32Array, Uint32Array];
VIEWS.push(Float32Array, Float64Array, BigInt64Array, BigUint64Array);

/** Plans are built into objects and then filled; a member that is `{ link }` is any of those objects. */
const member = fc.oneof(
  primitive.map((value) => ({ value })),
  fc.nat(99).map((link) => ({ link })),
);
const members = (name) => fc.array(fc.tuple(name, member), { maxLength: 5 });
const container = (make, name, put) => members(name).map((pairs) => ({ make, pairs, put }));
const leaf = (parts, make) => parts.map((part) => ({ make: (objects) => make(part, objects), pairs: [] }));
const define = (object, name, value) =>
  Object.defineProperty(object, name, { value, enumerable: true, writable: true, configurable: true });
const arrayKey = fc.oneof(fc.nat(8), key).filter((name) => name !== 'length');
const words = fc.bigUint64Array({ maxLength: 4 });

const plan = fc.oneof(
  { weight: 4, arbitrary: container(() => ({}), key, define) },
  container(() => Object.create(null), key, define),
  container(
    () => [],
    key,
    (array, _, value) => array.push(value),
  ),
  container(() => new Array(2), arrayKey, define),
  container(
    () => new Map(),
    member,
    (map, name, value, resolve) => map.set(resolve(name), value),
  ),
  container(
    () => new Set(),
    key,
    (set, _, value) => set.add(value),
  ),
  leaf(fc.date(), (date) => new Date(date)),
  leaf(fc.tuple(text, fc.subarray([...'dgimsuy'])), ([source, flags]) => {
    return new RegExp(source.replaceAll('\\', '/'), flags.join(''));
  }),
  leaf(words, (array) => array.slice().buffer),
  leaf(fc.tuple(fc.constantFrom(...VIEWS), words), ([View, array], objects) => {
    return new View(objects.find((object) => object instanceof ArrayBuffer) ?? array.slice().buffer);
  }),
);

function build(plans) {
  const objects = [];
  for (const { make } of plans) objects.push(make(objects));
  const resolve = ({ value, link }) => (link === undefined ? value : objects[link % objects.length]);
  for (const [index, { pairs, put }] of plans.entries()) {
    for (const [name, value] of pairs) put(objects[index], name, resolve(value), resolve);
  }
  return objects;
}

test.each([
  ['room for shapes', 2 ** 26],
  ['room for few shapes', 2 ** 18],
])('a random graph comes back as structuredClone’s copy, in a heap with %s', (_, maxBytes) => {
  const map = openMap(newHeap('release', { maxBytes }));
  const plans = fc.oneof(
    { weight: 9, arbitrary: fc.array(plan, { minLength: 1, maxLength: 5 }) },
    fc.array(plan, { minLength: 25, maxLength: 30 }),
  );
  const property = fc.property(plans, (each) => {
    const objects = build(each);
    expectKept(map, objects);
    expectKept(map, objects[0]);
  });
  fc.assert(property, { seed, numRuns: 500 });
});

test('strings and keys of every length keep lone surrogates and a leading mark', () => {
  const map = openMap(newHeap());
  for (const length of [...Array(150).keys(), 255, 256, 21_845, 65_535, 65_536]) {
    const filler = 'x'.repeat(length);
    const strings = PIECES.flatMap((piece) => [piece + filler, filler + piece]);
    for (const each of strings) expect(map.set(0, each).get(0) === each).toBe(true);
    if (length < 70 || length === 256)
      expectKept(
        map,
        strings.map((each) => ({ [each]: each })),
      );
  }
});

class Point {
  x = 1;
  #hidden = 2;
  get y() {
    return this.#hidden;
  }
  toJSON() {
    return 'not used';
  }
}

const hidden = (object, name) => Object.defineProperty(object, name, { value: 1, enumerable: false });

test.each(
  Object.entries({
    'a huge BigInt': () => [7n ** 30_000n, -(7n ** 30_000n)],
    'the first, the last and an invalid Date': () => [-8.64e15, -1, 8.64e15, Number.NaN].map((time) => new Date(time)),
    'a RegExp that has been used': () => Object.assign(/[\p{L}]\//gv, { lastIndex: 3 }),
    'a match, with its extra properties': () => /(?<n>b)/d.exec('abc'),
    'an array with as many extra properties as holes': () => Object.assign(new Array(2), { 1: 1, extra: 2 }),
    'an array of the greatest length': () => Object.assign([], { [2 ** 32 - 2]: 1 }),
    'a class’s instance': () => new Point(),
    subclasses: () => [Map, Set, Array, Uint8Array, RegExp].map((Base) => new (class extends Base {})()),
    'symbol keys and hidden properties': () => [hidden({ [Symbol('s')]: 1 }, 'h'), hidden([1, 2], 0)],
    'frozen objects': () => Object.freeze({ list: Object.freeze([1]) }),
    'a very wide object': () => Object.fromEntries(Array.from({ length: 66_000 }, (_, n) => [fieldName(n), n])),
    'another realm’s objects': () =>
      runInNewContext('({ a: [new Date(1), /a/g, new Map([[1, {}]]), new Set([1]), new Int16Array(2)] })'),
  }),
)('%s: as structuredClone has it', (_, make) => expectKept(openMap(newHeap()), make()));

test('every NaN has the same bytes', () => {
  const [odd] = new Float64Array(BigUint64Array.of(0xfff8_0000_0000_0123n).buffer);
  expect(structured.encode([odd])).toEqual(structured.encode([Number.NaN]));
});

test('a proxy is read through, and its keys are put in an object’s order', () => {
  const target = { b: 1, 2: 2, 1: 3 };
  expectKept(openMap(newHeap()), new Proxy(target, { ownKeys: () => ['b', '2', '1'] }), target);
});

test('a view of part of a buffer keeps only its own bytes', () => {
  const map = openMap(newHeap());
  const { buffer } = Uint16Array.of(1, 2, 3, 4);
  const parts = [new Uint16Array(buffer, 2, 2), new DataView(buffer, 6), Buffer.from('a'), Buffer.from('b')];
  const copies = [Uint16Array.of(2, 3), new DataView(Uint16Array.of(4).buffer), Uint8Array.of(97), Uint8Array.of(98)];
  expectKept(map, [...parts, parts[0]], [...copies, copies[0]]);
});

test('a result shares no memory with later reads', () => {
  const map = openMap(newHeap());
  const make = (n) => ({ bytes: new Uint8Array(40).fill(n), buffer: new Uint8Array(9).fill(n).buffer });
  map.set(1, make(1)).set(2, make(2));
  expect([map.get(1), map.get(2), ...map.getMany([1, 2])]).toEqual([1, 2, 1, 2].map(make));
  expect([1, 2].map((n) => structured.encode(make(n))).map(structured.decode)).toEqual([1, 2].map(make));
});

describe('a getter', () => {
  test('runs once, and may use the map', () => {
    const map = openMap(newHeap());
    let calls = 0;
    const value = {
      before: 'text',
      get middle() {
        expect(() => map.set(2, { bad: Symbol() })).toThrow(/at value\.bad\./);
        return map.set(2, { inner: [++calls] }).get(2);
      },
      after: [true],
    };
    expect([map.set(1, value).get(1), calls]).toEqual([{ before: 'text', middle: { inner: [1] }, after: [true] }, 1]);
  });

  test('cannot change bytes that came before it', () => {
    const bytes = Uint8Array.of(1);
    const later = Object.defineProperty({}, 'n', { get: () => bytes.fill(2).length, enumerable: true });
    expect(structured.decode(structured.encode([bytes, later]))).toEqual([Uint8Array.of(1), { n: 1 }]);
  });

  test('throws its own error', () => {
    const error = new RangeError('mine');
    const get = () => {
      throw error;
    };
    expect(thrownBy(() => structured.encode([Object.defineProperty({}, 'n', { get, enumerable: true })]))).toBe(error);
  });
});

function detached(make) {
  const buffer = new ArrayBuffer(8);
  const value = make(buffer);
  structuredClone(buffer, { transfer: [buffer] });
  return value;
}

test('a stack overflow while a buffer is measured is not blamed on the buffer', () => {
  const overflow = new RangeError('Maximum call stack size exceeded');
  const buffer = new ArrayBuffer(1);
  const original = Object.getOwnPropertyDescriptor(ArrayBuffer.prototype, 'byteLength');
  Object.defineProperty(ArrayBuffer.prototype, 'byteLength', {
    get() {
      if (this === buffer) throw overflow;
      return original.get.call(this);
    },
  });
  try {
    expect(thrownBy(() => structured.encode(buffer))).toBe(overflow);
  } finally {
    Object.defineProperty(ArrayBuffer.prototype, 'byteLength', original);
  }
});

const deleting = (object, [first, second] = Object.keys(object)) =>
  Object.defineProperty(object, first, { get: () => delete object[second] });

test.each([
  ['a function', () => () => {}],
  ['a symbol', () => Symbol('s')],
  ['a promise', () => Promise.resolve()],
  ['a promise', () => runInNewContext('Promise.resolve()')],
  ['type Error', () => new RangeError('e')],
  ['type Number', () => Object(1)],
  ['type String', () => Object('s')],
  ['type Boolean', () => Object(true)],
  ['type BigInt', () => Object(1n)],
  ['type WeakMap', () => new WeakMap()],
  ['type URL', () => new URL('file:///')],
  ['type Blob', () => new Blob([])],
  ['type SharedArrayBuffer', () => new SharedArrayBuffer(1)],
  ['shared memory', () => new Uint8Array(new SharedArrayBuffer(1))],
  ['a resizable buffer', () => new Uint8Array(new ArrayBuffer(1, { maxByteLength: 2 }))],
  ['a detached buffer', () => detached((buffer) => buffer)],
  ['a detached buffer', () => detached((buffer) => new Int32Array(buffer))],
  ['a detached buffer', () => detached((buffer) => new DataView(buffer))],
  ['inherits from Date', () => new Proxy(new Date(), {})],
  ['a getter deletes from', () => deleting({ a: 1, b: 2 })],
  ['a getter deletes from', () => deleting([1, 2])],
])('refuses %s, says where, and writes nothing (%#)', (what, make) => {
  const map = openMap(newHeap()).set(1, 'before');
  for (const store of [(value) => map.set(1, value), structured.encode]) {
    const error = thrownBy(() => store({ list: [0, new Map([[1, { 'odd key': new Set([make()]) }]])] }));
    expect(error).toBeInstanceOf(TypeError);
    expect(error.message).toContain(`${what}`);
    expect(error.message).toContain('at value.list[1].values()[0]["odd key"].values()[0].');
    expect(() => store(make())).toThrow(TypeError);
  }
  expect(map.get(1)).toBe('before');
});

test('refuses views whose common bytes would come apart', () => {
  const bytes = new Uint8Array(8);
  for (const other of [bytes, bytes.buffer, bytes.subarray(3)]) {
    expect(() => structured.encode([bytes.subarray(1, 4), other])).toThrow(/other uses of those bytes/);
  }
});

test.each([
  ['objects', (inner) => ({ inner }), ({ inner }) => inner],
  ['arrays', (inner) => [inner], ([inner]) => inner],
  ['Maps', (inner) => new Map([[0, inner]]), (map) => map.get(0)],
])('%s nest 400 deep, and no deeper', (_, wrap, unwrap) => {
  const map = openMap(newHeap()).set(1, nested(400, wrap));
  expect(nested(400, unwrap, map.get(1))).toBe(-0);
  expect(nested(400, unwrap, structured.decode(structured.encode(nested(400, wrap))))).toBe(-0);
  for (const depth of [401, 100_000]) {
    const error = thrownBy(() => map.set(1, nested(depth, wrap)));
    expect([error.name, error.message]).toEqual(['TypeError', expect.stringMatching(/^.{20,80} 400 deep.{0,200}$/)]);
  }
});

test('serves batches, updates, iteration, cells and RefMaps', () => {
  const heap = newHeap();
  const [a, b] = [{ at: new Date(1) }, { tags: new Set([2n]) }];
  const map = openMap(heap).setMany([1, 2], [a, b]);
  expect(new Map(map)).toEqual(new Map([a, b].map((value, index) => [index + 1, value])));
  expect([map.compareAndSet(1, b, a), map.compareAndSet(1, a, b), map.getOrInsert(1, a)]).toEqual([false, true, b]);
  map.update(1, (value) => ({ ...value, ...a }));
  expect(map.take(1)).toEqual({ ...b, ...a });
  const cell = heap.cell('c', { value: structured });
  cell.set(a);
  const ended = [];
  const ref = heap.refMap('r', { ...TYPES, init: () => b, uninit: (value) => ended.push(value) }).ref(1);
  expect([cell.get(), ref.value, ref.unref(), ended]).toEqual([a, b, true, [b]]);
});
