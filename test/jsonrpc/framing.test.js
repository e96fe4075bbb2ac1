import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Framer, ProtocolError } from '../../dist/bindings/jsonrpc/framing.js';
import { seed } from '../support/random.js';

const tricky = fc.string({ unit: fc.constantFrom('{', '}', '[', ']', '"', '\\', 'é', '😀', ' ', '\n') });
const message = fc.dictionary(tricky, fc.oneof(tricky, fc.jsonValue({ maxDepth: 3 })));
const cuts = fc.array(fc.nat(), { maxLength: 30 });

function frame(bytes, offsets, framer = new Framer(2 ** 20, 32)) {
  const ends = [0, ...offsets.map((offset) => offset % (bytes.length + 1)).sort((a, b) => a - b), bytes.length];
  const messages = [];
  try {
    for (let n = 1; n < ends.length; n++)
      for (const each of framer.push(bytes.subarray(ends[n - 1], ends[n]))) messages.push(each);
  } catch (error) {
    if (!(error instanceof ProtocolError)) throw error;
    messages.push('refused');
  }
  return messages;
}

test('messages are found wherever the stream is cut', () => {
  const property = fc.property(fc.array(message), fc.constantFrom('', ' \r\n\t'), cuts, (messages, gap, offsets) => {
    const texts = messages.map((each) => JSON.stringify(each));
    expect(frame(Buffer.from(texts.join(gap)), offsets).map((each) => JSON.stringify(each))).toEqual(texts);
  });
  fc.assert(property, { seed, numRuns: 2000 });
});

test('a damaged stream gives the same outcome however it is cut, and no other kind of error', () => {
  const damage = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 4 });
  const property = fc.property(fc.array(message, { minLength: 1 }), damage, cuts, (messages, changes, offsets) => {
    const bytes = Buffer.from(messages.map((each) => JSON.stringify(each)).join(''));
    for (const [at, byte] of changes) bytes[at % bytes.length] = byte;
    expect(JSON.stringify(frame(bytes, offsets))).toBe(JSON.stringify(frame(bytes, [])));
  });
  fc.assert(property, { seed, numRuns: 5000 });
});

test('size and depth have exact limits', () => {
  const outcome = (text) => frame(Buffer.from(text), [3], new Framer(12, 3)).at(-1);
  expect(['{"a":"1234"}', '{"a":"12345"}', '{"a":[[]]}', '{"a":[[['].map(outcome)).toEqual([
    { a: '1234' },
    'refused',
    { a: [[]] },
    'refused',
  ]);
  expect([outcome(' '.repeat(13)), outcome('[]')]).toEqual(['refused', 'refused']);
});
