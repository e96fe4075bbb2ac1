import { inspect, isDeepStrictEqual } from 'node:util';
import { expect, test } from 'vitest';
import { newHeap } from '../support/heaps.js';

test('console.log shows a map’s name, size and first entries', () => {
  const heap = newHeap();
  const users = heap.map('us\ners', { key: 'string', value: 'json' }).set('ada', { tags: ['x'] });
  expect(inspect(users)).toBe(`SharedMap "us\\ners" (size 1) { 'ada' => { tags: [ 'x' ] } }`);
  expect(inspect([[[users]]])).toContain('[SharedMap "us\\ners"]');
  const many = heap.map('many', { key: 'u32', value: 'u32' });
  expect([inspect(many), isDeepStrictEqual(many, heap.map('other', { key: 'u32', value: 'u32' }))]).toEqual([
    'SharedMap "many" (size 0) {}',
    false,
  ]);
  for (let n = 0; n < 5000; n++) many.set(n, n);
  expect(inspect(many)).toMatch(/^SharedMap "many" \(size 5000\) \{(\s+(\d+) => \2,?){10}\s+\} \.\.\. 4990 more$/);
});

test('it shows the other objects too, and never throws', () => {
  const heap = newHeap();
  const cell = heap.cell('c', { value: 'json' });
  cell.set([1]);
  const refs = heap.refMap('r', { key: 'u32', value: 'u32', init: () => 1 });
  const broken = heap.map('b', {
    key: 'u32',
    value: { name: 'b', encode: () => new Uint8Array(0), decode: expect.fail },
  });
  const objects = [cell, heap.atomic('a', 'u64', 5n), refs, broken.set(1, 1)];
  expect(objects.map((object) => inspect(object))).toEqual([
    'SharedCell "c" { [ 1 ] }',
    'SharedAtomic "a" (u64) { 5n }',
    'RefMap "r" (size 0)',
    'SharedMap "b" <unreadable>',
  ]);
  for (const object of objects) object.destroy();
  expect(objects.filter((object) => !inspect(object).endsWith('<closed>'))).toEqual([]);
});
