/** Uses several key and value types first, as a real program does, so that nothing is measured in a monomorphic paradise. @param {import('shared-cuckoo').SharedHeap} heap */
export function warm(heap) {
  const subjects = [
    ['u32', 'u32', (n) => n, (n) => n],
    ['i32', 'f64', (n) => -n, (n) => n / 2],
    ['u64', 'i64', BigInt, BigInt],
    ['string', 'json', String, (n) => ({ n })],
    ['string', 'u32', String, (n) => n],
    ['bytes', 'string', (n) => Uint8Array.of(n, n >> 8), String],
  ];
  for (const [key, value, keyOf, valueFor] of subjects) {
    const map = heap.map(`warm ${heap.threadId}`, { key, value });
    for (let n = 0; n < 20_000; n++) {
      map.set(keyOf(n), valueFor(n)).get(keyOf(n >> 1));
      if (n % 3 === 0) map.delete(keyOf(n >> 2));
      if (typeof valueFor(n) === 'number') map.add(keyOf(n), 1);
    }
    map.getMany([...map.keys()]);
    map.destroy();
  }
}
