// Structured values, whose text conversions and stack are each runtime's own.

import { structured } from 'shared-cuckoo/structured';
import { codeOf, same } from './check.js';

const open = (heap) => heap.map('structured', { key: 'u32', value: structured });

function keepsDeepest(map) {
  let deep = 0;
  for (let n = 0; n < 400; n++) deep = n % 2 ? { deep } : new Map([[0, deep]]);
  same(map.set(1000, deep).compareAndSet(1000, map.get(1000), deep), true);
  return deep;
}

export function keepsStructuredValues({ heap }) {
  const map = open(heap);
  const texts = [1, 30, 70, 70_000].flatMap((n) => ['é', '\ufeff', '\ud800', '😀'].map((piece) => piece.repeat(n)));
  const value = { texts, at: new Date(5), big: 2n ** 70n, zero: -0, absent: undefined, words: Uint16Array.of(1, 2) };
  value.links = new Map([[/a/g, new Set([value])]]);
  // Often enough for a serialiser that compiles its readers to try.
  for (let n = 0; n < 10; n++) {
    for (const copy of [map.set(1, value).get(1), structured.decode(structured.encode(value))]) {
      const [[pattern, set]] = copy.links;
      same({ ...copy, links: 0 }, { ...value, links: 0 });
      same([copy.at.getTime(), Object.is(copy.zero, -0), String(pattern), set.has(copy)], [5, true, '/a/g', true]);
      same(map.compareAndSet(1, copy, value), true);
    }
  }

  const deep = keepsDeepest(map);
  const shared = new Uint8Array(new WebAssembly.Memory({ initial: 1, maximum: 1, shared: true }).buffer);
  const refused = [() => {}, Promise.resolve(), new URL('file:///'), new Error('e'), new WeakMap(), shared, deep];
  same(
    refused.map((each) => codeOf(() => map.set(3, [each]))),
    refused.map(() => 'TypeError'),
  );
}

/** Counts in objects of as many shapes as there are keys. */
export function countInShapes(heap, keys) {
  const map = open(heap);
  for (let n = 0; n < keys; n++) {
    for (let done = false; !done; ) {
      const seen = map.get(n);
      done = map.compareAndSet(n, seen, { [`key${n}`]: (seen?.[`key${n}`] ?? 0) + 1 });
    }
  }
  // A worker's stack may be smaller.
  keepsDeepest(map);
}

export const countsInShapes = (heap, keys) => Array.from({ length: keys }, (_, n) => open(heap).get(n)[`key${n}`]);
