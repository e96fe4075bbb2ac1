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

const names = fc.constantFrom('a', 'b', '__proto__', '0', '1000', '4294967294', '', ',', ':"\\', 'é');
const blank = fc.constantFrom('', '', ' ', '\n');
/** JSON text rather than a value, so that it can have white space, and the same name twice. */
const { object: objectText } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 5 },
    fc.oneof(tricky, fc.constantFrom(null, true, 0, -1.5e-7, ',:')).map((atom) => JSON.stringify(atom)),
    fc.array(tie('value'), { maxLength: 4 }).map((elements) => `[${elements}]`),
    tie('object'),
  ),
  object: fc
    .array(fc.tuple(names, blank, tie('value')), { maxLength: 4 })
    .map((members) => `{${members.map(([name, gap, value]) => [JSON.stringify(name), ':', value, ''].join(gap))}}`),
}));
const inPieces = (text, pieceBytes, offsets = []) =>
  frame(Buffer.from(text), offsets, new Framer(2 ** 20, 32, JSON.parse, pieceBytes));

test('a message that is parsed in pieces is what JSON.parse makes of it', () => {
  const property = fc.property(objectText, fc.nat(20), cuts, (text, pieceBytes, offsets) => {
    const expected = JSON.parse(text);
    expect(JSON.stringify(inPieces(text + text, pieceBytes, offsets))).toBe(JSON.stringify([expected, expected]));
  });
  fc.assert(property, { seed, numRuns: 1500 });
});

test('a damaged message has the same outcome in pieces as whole', () => {
  const marks = fc.constantFrom('', ',', ':', '[', ']', '{', '}', '"', '\\', '0', ',,', ',]', ',}');
  const property = fc.property(objectText, fc.nat(), fc.nat(1), marks, fc.nat(8), (text, at, cut, mark, pieceBytes) => {
    const damaged = text.slice(0, at % text.length) + mark + text.slice((at % text.length) + cut);
    // In pieces, a mistake is found before the message has ended, so it is made to end, even inside a string.
    const outcome = (size) => JSON.stringify(inPieces(damaged + `\x01${'}'.repeat(40)}"`.repeat(2), size));
    expect(outcome(pieceBytes)).toBe(outcome(2 ** 20));
  });
  fc.assert(property, { seed, numRuns: 3000 });
});

test('a long message is parsed as it arrives, and its cost is counted until it ends', () => {
  const lengths = [];
  const framer = new Framer(2 ** 20, 32, (text) => lengths.push(text.length) && JSON.parse(text), 1000);
  expect([...framer.push(Buffer.from(`{"a":[${'{},'.repeat(10_000)}`))]).toEqual([]);
  expect(framer.cost).toBeGreaterThan(10_000 * 64);
  const [{ a }] = framer.push(Buffer.from('{}]}'));
  expect([a.length, framer.cost, framer.lastBytes]).toEqual([10_001, 0, 30_010]);
  expect(Math.max(...lengths)).toBeLessThan(1100);
});

test('a member’s name has a limit, and a value has none', () => {
  const outcome = (name) => frame(Buffer.from(JSON.stringify({ [name]: 'x'.repeat(20_000) })), [9000])[0];
  expect([typeof outcome('x'.repeat(16_000)), outcome('x'.repeat(16_001))]).toEqual(['object', 'refused']);
});
