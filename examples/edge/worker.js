// An edge worker that counts requests by path. It has one thread, and the map lasts as long as its isolate.

import { SharedHeap } from 'shared-cuckoo';

const MAX_PATHS = 10_000;
let hits;

export default {
  /** @param {Request} request */
  fetch(request) {
    // Within a request, where the runtime has secure randomness for the hash's seed.
    hits ??= SharedHeap.create({ maxBytes: 2 ** 24, maxThreads: 1 }).map('hits', { key: 'string', value: 'u32' });
    if (hits.size >= MAX_PATHS) hits.clear();
    const path = new URL(request.url).pathname.slice(0, 200);
    return Response.json({ path, hits: hits.add(path, 1) });
  },
};
