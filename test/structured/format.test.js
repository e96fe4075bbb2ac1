// The self-contained form, which users keep in files.

import { crc32 } from 'node:zlib';
import { pack } from 'msgpackr';
import { structured } from 'shared-cuckoo/structured';
import { expect, test } from 'vitest';
import { nested, portrait } from './support.js';

function sealed(body, version = 1) {
  const bytes = Buffer.concat([Uint8Array.of(version), body, new Uint8Array(4)]);
  bytes.writeUInt32LE(crc32(bytes.subarray(0, -4)), bytes.length - 4);
  return bytes;
}

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const ascii = (text) => Buffer.from(text).toString('hex');
const cycle = { self: null };
cycle.self = cycle;

/** Each value's MessagePack, worked out from the manual's table. These may never change. */
const FIXED = [
  [undefined, 'd4 00 00'],
  [[null, true, 100, -1, 300, 0.5, 'é'], '98 ff c0 c3 64 ff cd012c cb3fe0000000000000 a2c3a9'],
  [{ b: 1n, a: false }, '95 fe a162 d30000000000000001 a161 c2'],
  [Object.assign(new Array(3), { 1: 7 }), '94 fd 03 a131 07'],
  [new Map([[1, new Set([2])]]), '93 fc 01 92 fb 02'],
  [new Date(1000), '92 fa cd03e8'],
  [new Date(Number.NaN), `92 fa 92 f5 a3${ascii('NaN')}`],
  [/a/gi, '93 f9 a161 a26769'],
  [Int16Array.of(1, -2), `93 f7 aa${ascii('Int16Array')} 92 f8 c404 0100feff`],
  [[cycle], `92 ff 93 fe a4${ascii('self')} 92 f6 01`],
  [-0, '92 f5 a22d30'],
  [-(2n ** 64n), `92 f4 b2${ascii('-10000000000000000')}`],
  ['\ud800', `92 f3 a8${ascii('"\\ud800"')}`],
];

test.each(FIXED)('fixed bytes %#', (value, body) => {
  expect(Buffer.from(structured.encode(value))).toEqual(sealed(hex(body)));
  expect(portrait(structured.decode(sealed(hex(body))))).toEqual(portrait(value));
});

test('any flipped bit, cut or addition is refused', () => {
  const bytes = structured.encode({ name: 'ada', born: new Date(0), scores: [1, 2.5] });
  const damaged = [Uint8Array.of(...bytes, 0)];
  for (let at = 0; at < bytes.length; at++) {
    damaged.push(bytes.subarray(0, at));
    for (let bit = 0; bit < 8; bit++) damaged.push(bytes.with(at, bytes[at] ^ (1 << bit)));
  }
  for (const each of damaged) expect(() => structured.decode(each)).toThrow(/cannot read the bytes/);
  expect(structured.decode(bytes).name).toBe('ada');
});

test.each([
  ['a later version', sealed(pack(1), 2)],
  ['a heap’s shape', sealed(pack([0, 1]))],
  ['an unknown tag', sealed(pack([-14, 'a']))],
  ['no tag', sealed(pack([]))],
  ['a key without a value', sealed(pack([-2, 'a']))],
  ['a key that is no string', sealed(pack([-2, 1, 1]))],
  ['a reference to nothing', sealed(pack([-1, [-10, 1]]))],
  ['a view of a type that is none', sealed(pack([-9, 'Array', [-8, Buffer.alloc(1)]]))],
  ['a view of a number', sealed(pack([-9, 'Uint8Array', 9]))],
  ['bare bytes', sealed(pack(Buffer.alloc(1)))],
  ['one of msgpackr’s own types', sealed(pack([-1, new Date(0)]))],
  ['an array that claims 4 billion members', sealed(hex('dd ffffffff ff'))],
  ['a string that runs past the end', sealed(hex('a5 61'))],
  ['a second value', sealed(hex('01 02'))],
  ['too much nesting', sealed(pack(nested(402, (inner) => [-1, inner])))],
  ['no bytes at all', 'text'],
])('refuses %s, though its sum is right', (_, bytes) => {
  expect(() => structured.decode(bytes)).toThrow(TypeError);
  expect(structured.decode(structured.encode({ a: [1] }))).toEqual({ a: [1] });
});

test('decodes from the middle of shared memory, and leaves its argument alone', () => {
  const bytes = structured.encode('é'.repeat(2000));
  const view = new Uint8Array(new SharedArrayBuffer(bytes.length + 3), 3);
  view.set(bytes);
  expect(structured.decode(Object.preventExtensions(view))).toBe('é'.repeat(2000));
});
