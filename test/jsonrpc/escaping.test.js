import fc from 'fast-check';
import { expect, test } from 'vitest';
import { escapeId, escapeJson, escapeText } from '../../dist/bindings/jsonrpc/escaping.js';
import { seed } from '../support/random.js';
import { nested, trickyJson, trickyText, unescapeValue } from './support.js';

const UNSENDABLE = /[\0\p{Surrogate}]/u;

test('text is escaped only where it has to be', () => {
  expect(['a\0b', '\ud800\ud800\udc00\udfff', '\ufffd0000', '\ufffdjson'].map(escapeText)).toEqual([
    'a\ufffd0000b',
    '\ufffdd800\ud800\udc00\ufffddfff',
    '\ufffdfffd0000',
    '\ufffdfffdjson',
  ]);
  const plain = JSON.stringify({ '\\u0000': ['caf\ufffd 😀\x01', '5e-324', '[', 2 ** -1022, -Number.MAX_VALUE, 0] });
  expect(escapeJson(plain, 1)).toBe(plain);
});

test('every value can be told from its escaped form', () => {
  const property = fc.property(trickyText, trickyJson, fc.integer({ min: 997, max: 1000 }), (text, value, depth) => {
    expect(escapeText(text)).not.toMatch(UNSENDABLE);
    expect(unescapeValue(escapeText(text))).toBe(text);
    const json = JSON.stringify(value);
    for (const enclosing of [1, depth])
      expect(JSON.stringify(unescapeValue(JSON.parse(escapeJson(json, enclosing))))).toBe(json);
  });
  fc.assert(property, { seed, numRuns: 3000 });
});

test('numbers that only raw JSON can hold are escaped too', () => {
  expect(escapeJson('[1e999,-1E+400,0e99999999999,-0]', 1)).toBe('["\ufffdjson1e999","\ufffdjson-1E+400",0,-0]');
});

test('nesting is cut at exactly 1,000 levels', () => {
  expect(escapeJson(nested(999), 1)).toBe(nested(999));
  expect(escapeJson(`${nested(1000, '"]"')},[]`, 1)).toBe(`${nested(999, '"\ufffdjson[\\"]\\"]"')},[]`);
});

test('a long string does not overflow the stack', () => {
  const json = JSON.stringify('\n\0'.repeat(2 ** 21));
  expect(JSON.parse(escapeJson(json, 1)).length).toBe(6 * 2 ** 21);
});

test('an id that can be sent is left alone', () => {
  expect([7, '\ufffd0000', ['\0'], Number.POSITIVE_INFINITY].map(escapeId)).toEqual([
    '7',
    '"\ufffd0000"',
    '["\ufffd0000"]',
    '"\ufffdjson1e999"',
  ]);
});
