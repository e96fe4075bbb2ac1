import { expect, test } from 'vitest';
import { formatInPieces, formatJson } from '../../../dist/ovsdb/values/json.js';
import { randomInts, seed } from '../../support/random.js';

const ATOMS = [null, false, 0, -1.5, 2n ** 63n - 1n, '', 'é"\n'];

test('the pieces of any JSON join to its whole text, and only the last is short', () => {
  const random = randomInts(seed);
  function make(depth) {
    const kind = depth > 3 ? 0 : random(3);
    if (kind === 0) return ATOMS[random(ATOMS.length)];
    const parts = Array.from({ length: random(4) }, () => make(depth + 1));
    return kind === 1 ? parts : Object.fromEntries(parts.map((part) => [['b', '', '__proto__', '1'][random(4)], part]));
  }
  for (let round = 0; round < 300; round++) {
    const [json, length] = [make(0), 1 + random(20)];
    const pieces = [...formatInPieces(json, length, formatJson)];
    expect(pieces.join('')).toBe(formatJson(json));
    expect(pieces.slice(0, -1).filter((piece) => piece.length < length)).toEqual([]);
  }
});
