// What the threads or processes share. The first to call one of these creates the cache, and the others open it.

import type { SharedHeap } from 'shared-cuckoo';
import { cache, type SharedCache } from 'shared-cuckoo/cache';

/** HTML, by topic. */
export function openPages(heap: SharedHeap): SharedCache<string, string> {
  return cache(heap, 'pages', { key: 'string', value: 'string', maxBytes: 32 * 2 ** 20, ttl: 10 * 60_000 });
}

/** Requests in the current window, by client. */
export function openCounts(heap: SharedHeap): SharedCache<string, number> {
  return cache(heap, 'counts', { key: 'string', value: 'u32', max: 100_000 });
}
