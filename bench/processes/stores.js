// What the two sides of a pair work on: a heap, Redis or lmdb, each with its fastest settings.

import { SharedHeap } from 'shared-cuckoo';
import { cache } from 'shared-cuckoo/cache';
import { openHeap } from 'shared-cuckoo/processes';
import { openLmdbAt, openRedis } from '../peers/packages.js';
import { warm } from '../warm.js';

function inHeap(heap) {
  warm(heap);
  return {
    heap,
    numbers: heap.map('numbers', { key: 'u32', value: 'u32' }),
    pages: cache(heap, 'pages', { key: 'string', value: 'string', max: 100_000 }),
    counts: cache(heap, 'counts', { key: 'string', value: 'u32', max: 100_000 }),
  };
}

/** `place` is one of `{ handle }`, `{ name, directory, options? }`, `{ redis }` and `{ lmdb }`. */
export function openStore({ handle, name, directory, redis, lmdb, options }) {
  if (redis) return { redis: openRedis(redis) };
  if (lmdb) return { lmdb: openLmdbAt(lmdb) };
  return inHeap(handle ? SharedHeap.attach(handle) : openHeap(name, { directory, ...options }));
}
