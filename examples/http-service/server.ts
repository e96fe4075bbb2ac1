// One process of the service. Any number of them share one page cache and one rate limit, whoever starts them:
//   npm run example:cluster
//   pm2 start build/http-service/server.js -i 4 -- [--port 8080] [--limit 100] [--directory FOLDER]

import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { openHeap } from 'shared-cuckoo/processes';
import { createApp } from './app.js';
import { GRACE_MS, options } from './options.js';

// With the fallback it also runs on macOS and Windows, though each process then has a cache and a limit of its own.
const heap = openHeap('http-service', { maxBytes: 56 * 2 ** 20, directory: options.directory, fallback: true });
const server = createApp(heap, options.limit, process.pid).listen(options.port, '127.0.0.1');
await once(server, 'listening');

function stop(): void {
  setTimeout(() => server.closeAllConnections(), GRACE_MS).unref();
  server.close(() => process.exit());
}

process.on('SIGINT', stop).on('SIGTERM', stop);
console.log(`${process.pid}: try http://127.0.0.1:${(server.address() as AddressInfo).port}/pages/cuckoo`);
