// Values that need escaping, and a reader of the escaping that docs/control.md describes.

import fc from 'fast-check';

const PIECES = ['\0', '\ud800', '\udc00', '\ufffd', '0000', 'd800', 'fffd', 'json', '\\', 'u', '"', '[', '}', '5e-324'];
export const trickyText = fc.array(fc.constantFrom(...PIECES), { maxLength: 6 }).map((pieces) => pieces.join(''));

const number = fc.oneof(
  fc.double({ min: -(2 ** -1021), max: 2 ** -1021, noNaN: true }),
  fc.double({ noNaN: true, noDefaultInfinity: true }),
);

export const trickyJson = fc.letrec((again) => ({
  value: fc.oneof(
    { maxDepth: 4 },
    trickyText,
    number,
    fc.constantFrom(null, true, false),
    fc.array(again('value'), { maxLength: 3 }),
    fc.dictionary(trickyText, again('value'), { maxKeys: 3 }),
  ),
})).value;

export const nested = (depth, inner = '') => `${'['.repeat(depth)}${inner}${']'.repeat(depth)}`;

const unescapeText = (text) =>
  text.replace(/\ufffd(0000|d[89a-f][\da-f]{2}|fffd)/g, (_, code) => String.fromCharCode(Number.parseInt(code, 16)));

export function unescapeValue(value) {
  if (typeof value === 'string')
    return value.startsWith('\ufffdjson') ? JSON.parse(unescapeText(value.slice(5))) : unescapeText(value);
  if (Array.isArray(value)) return value.map(unescapeValue);
  if (typeof value !== 'object' || value === null) return value;
  return Object.fromEntries(Object.entries(value).map(([name, each]) => [unescapeText(name), unescapeValue(each)]));
}
