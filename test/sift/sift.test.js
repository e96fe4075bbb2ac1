import { sift } from 'shared-cuckoo/sift';
import { expect, test } from 'vitest';
import { BUILDS, codeOf, expectSound, newHeap } from '../support/heaps.js';

test.each(BUILDS)('sift gives each value that passes once, while its test changes the map (%s build)', (build) => {
  const heap = newHeap(build);
  const map = heap.map('m', { key: 'u32', value: 'json' });
  for (let n = 0; n < 5000; n++) map.set(n, [n]);
  let extra = 5000;
  const endsIn7 = (bytes, _, end) => {
    if (extra < 9000) map.set(extra++, 'new');
    return bytes[end - 2] === 0x37;
  };
  expect([...sift(map, endsIn7)].flat(2).sort((a, b) => a - b)).toEqual(
    Array.from({ length: 500 }, (_, n) => 10 * n + 7),
  );
  expectSound(heap, build);
});

test('sift refuses other things by name, and leaves no read section open', () => {
  const heap = newHeap();
  const map = heap.map('m', { key: 'u32', value: 'string' }).set(1, 'é');
  expect(() => sift(new Map(), Boolean)).toThrow('a map from this copy');
  expect(() => sift(heap.map('n', { key: 'u32', value: 'u32' }), Boolean)).toThrow('these are u32');
  expect(() => [...sift(map, () => expect.fail('mine'))]).toThrow('mine');
  heap.rcu.synchronize();
  expect([...sift(map, (_, start, end) => end - start === 2)].flat()).toEqual(['é']);
  map.destroy();
  expect(codeOf(() => [...sift(map, Boolean)])).toBe('ERR_CLOSED');
});
