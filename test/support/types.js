// For each type: the nth of a run of distinct values, its awkward values, and values that it refuses.

const text = new TextEncoder();

export const pointCodec = {
  name: 'point',
  encode: ({ x, y }) => new Uint8Array(new Float64Array([x, y]).buffer),
  decode(bytes) {
    const [x, y] = new Float64Array(bytes.buffer);
    return { x, y };
  },
};

const notNumbers = ['7', 7n, null, undefined, {}, [7], true];
const notBigInts = ['7', 7, null, undefined];

export const KEY_TYPES = {
  u32: {
    nth: (n) => Math.imul(n, 0x9e3779b1) >>> 0,
    edges: [0, 1, 2 ** 31 - 1, 2 ** 31, 2 ** 32 - 1],
    wrongType: notNumbers,
    outOfRange: [-1, 1.5, 2 ** 32, Number.NaN, Number.POSITIVE_INFINITY],
  },
  i32: {
    nth: (n) => Math.imul(n, 0x9e3779b1),
    edges: [0, -1, -2, 2 ** 31 - 1, -(2 ** 31)],
    wrongType: notNumbers,
    outOfRange: [2 ** 31, -(2 ** 31) - 1, 0.5, Number.NaN],
  },
  f64: {
    nth: (n) => n * 1.25 - 1000.5,
    edges: [0, -1, 0.1, Number.NaN, Number.MIN_VALUE, Number.MAX_VALUE, Number.NEGATIVE_INFINITY],
    wrongType: notNumbers,
    outOfRange: [],
  },
  u64: {
    nth: (n) => BigInt.asUintN(64, BigInt(n) * 0x9e3779b97f4a7c15n),
    edges: [0n, 1n, 2n ** 32n, 2n ** 63n, 2n ** 64n - 1n],
    wrongType: notBigInts,
    outOfRange: [-1n, 2n ** 64n],
  },
  i64: {
    nth: (n) => BigInt.asIntN(64, BigInt(n) * 0x9e3779b97f4a7c15n),
    edges: [0n, -1n, 2n ** 32n, 2n ** 63n - 1n, -(2n ** 63n)],
    wrongType: notBigInts,
    outOfRange: [2n ** 63n, -(2n ** 63n) - 1n],
  },
  string: {
    nth: (n) => `${n}${['', '-é', '-日本語', '-😀', '-'.repeat(70)][n % 5]}`,
    edges: [
      '',
      '\0',
      '\0\0',
      'a\0',
      '\ud800',
      '\udc00',
      '\ufffd',
      '\udc00\ud800',
      '😀',
      '\ufeffbom',
      'é',
      'e\u0301',
    ].flatMap((edge) => [edge, edge + 'x'.repeat(100), 'ü'.repeat(5000) + edge]),
    wrongType: [7, null, undefined, ['a'], Object('a'), new Uint8Array(1)],
    outOfRange: [],
  },
  bytes: {
    nth: (n) => text.encode(`${n}${'.'.repeat(n % 40)}`),
    edges: [[], [0], [0, 0], [255], Array(8).fill(0), Array(9).fill(0), Array(3000).fill(200)].map((bytes) =>
      Uint8Array.from(bytes),
    ),
    wrongType: ['a', [1], null, undefined, new ArrayBuffer(1), new Uint16Array(1), new Uint8ClampedArray(1)],
    outOfRange: [],
  },
};

export const VALUE_TYPES = {
  ...KEY_TYPES,
  json: {
    nth: (n) => ({ n, tags: ['ä', n % 3] }),
    edges: [null, false, 0, '', '\ud800', [], { nested: { deep: [1, null] } }, 'y'.repeat(100_000)],
    wrongType: [undefined, () => 1, Symbol('s'), 1n, { big: 1n }],
    outOfRange: [],
  },
  codec: {
    type: pointCodec,
    nth: (n) => ({ x: n, y: -n - 0.5 }),
    edges: [{ x: Number.NaN, y: -0 }],
    wrongType: [undefined],
    outOfRange: [],
  },
};

/** Text that is equal exactly for equal keys or values. */
export const identity = (value) =>
  typeof value === 'object' && !(value instanceof Uint8Array) ? JSON.stringify(value) : String(value);

export const sorted = (items) => [...items].map(identity).sort();
export const sortedEntries = (entries) =>
  [...entries].map(([key, value]) => `${identity(key)} => ${identity(value)}`).sort();
