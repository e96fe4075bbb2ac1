// The database's JSON parser: exact integers, the positions in its errors, and its agreement with `JSON.parse`.

import { expect, test, vi } from 'vitest';
import { formatJson, parseJson } from '../../../dist/ovsdb/values/json.js';
import { randomInts, seed } from '../../support/random.js';

test.each([
  ['9007199254740991', 9007199254740991],
  ['9007199254740993', 9007199254740993n],
  ['-9223372036854775808', -(2n ** 63n)],
  ['9223372036854775807.000', 2n ** 63n - 1n],
  ['9223372036854775808', 2 ** 63],
  ['90071992547409930e-1', 9007199254740993n],
  ['1e18', 10n ** 18n],
  ['1.0', 1],
  ['1e3', 1000],
  ['0.1234567890123456789', 0.12345678901234568],
  ['1.79769313486232e+308', Number.MAX_VALUE],
])('%s is read exactly', (text, value) => {
  expect([parseJson(text), parseJson(`{"a":[\r\n\t${text}]}`).a[0]]).toEqual([value, value]);
});

test.each([
  ['{\r\n  "a": 1,\r\n}', 'line 3, column 1: expected a name in double quotes'],
  ['[1 2]', 'line 1, column 4: expected "," or "]"'],
  ['\n["a\n"]', 'line 2, column 2: expected a string'],
  ['[1e999]', "a double's range"],
  ['', 'found the end'],
  [`${'['.repeat(100_000)}1e1`, 'at most 1000 levels'],
])('a fault is named with its place, %#', (text, message) => {
  expect(() => parseJson(text)).toThrow(message);
});

test('a stack overflow while a string is parsed is not reported as a syntax error', () => {
  const parse = vi.spyOn(JSON, 'parse').mockImplementationOnce(() => {
    throw new RangeError('Maximum call stack size exceeded');
  });
  try {
    // The exponent sends the text straight to the exact parser.
    expect(() => parseJson('[1e0,"a"]')).toThrow(RangeError);
  } finally {
    parse.mockRestore();
  }
});

test('__proto__ is an ordinary member on both paths', () => {
  for (const number of ['1', '1e0'])
    expect(formatJson(parseJson(`{"__proto__":{"a":${number}}}`))).toBe('{"__proto__":{"a":1}}');
});

test('the exact parser accepts and refuses what JSON.parse does', () => {
  const random = randomInts(seed);
  const sample = '{"a":[1,-2.5,3E2,true,false,null,{}],"b\\u00e9\\"":{"":[[],"x\\\\"]},"__proto__":0}';
  const marks = [...'{}[]",:\\ue0-+.1 \t\n\0tn\u00a0\ufeff'];
  const outcome = (parse, text) => {
    try {
      return JSON.stringify(parse(text), (_, value) => (typeof value === 'bigint' ? Number(value) : value));
    } catch (error) {
      return error.name;
    }
  };
  const seen = new Set();
  for (let round = 0; round < 20_000; round++) {
    const characters = [...sample];
    for (let edits = random(3); edits >= 0; edits--)
      characters.splice(random(characters.length), random(2), ...(random(2) ? [marks[random(marks.length)]] : []));
    const text = `[1e0,${characters.join('')}]`;
    const expected = outcome(JSON.parse, text);
    if (outcome(parseJson, text) !== expected) expect.fail(text);
    seen.add(expected);
  }
  expect(seen.size).toBeGreaterThan(100);
});
