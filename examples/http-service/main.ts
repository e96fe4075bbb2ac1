// An HTTP service whose workers share one page cache and one rate limit. The pages outlive a restart.
// Usage: npm run example:http -- [--port 8080] [--workers 4] [--limit 100] [--file build/pages.snapshot]

import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { Worker } from 'node:worker_threads';
import { SharedHeap } from 'shared-cuckoo';
import { loadFile, saveFile } from 'shared-cuckoo/snapshot';
import { openPages } from './caches.js';
import { createFront } from './front.js';
import { GRACE_MS, options } from './options.js';
import type { WorkerSettings } from './worker.js';

const { port, workers: workerCount, limit } = options;
const heap = SharedHeap.create();
const pages = openPages(heap);

try {
  console.log(`pages loaded: ${await loadFile(pages, options.file)}`);
} catch (error) {
  // The file is checked before anything is set, so a damaged one leaves the cache empty.
  const { code, message } = error as NodeJS.ErrnoException;
  if (code === 'ENOENT') console.log('no saved pages');
  else if (code === 'ERR_BAD_SNAPSHOT') console.warn(`ignoring the saved pages: ${message}`);
  else throw error;
}

const workerData: WorkerSettings = { handle: heap.handle, limit };
const workers = Array.from(
  { length: workerCount },
  () => new Worker(new URL('worker.js', import.meta.url), { workerData }),
);
const ports: number[] = await Promise.all(workers.map(async (worker) => (await once(worker, 'message'))[0]));
const front = createFront(ports).listen(port, '127.0.0.1');
await once(front, 'listening');

// The listeners stay, so that a second signal does not cut the save short: under npm, Ctrl-C sends two.
const signalled = new Promise((resolve) => process.on('SIGINT', resolve).on('SIGTERM', resolve));
console.log(`try http://127.0.0.1:${(front.address() as AddressInfo).port}/pages/cuckoo`);
await signalled;

setTimeout(() => front.closeAllConnections(), GRACE_MS).unref();
await once(front.close(), 'close');
await Promise.all(workers.map((worker) => worker.terminate()));
await saveFile(pages, options.file);
console.log(`pages saved: ${pages.size}`);
